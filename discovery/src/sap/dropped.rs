//! The reasons for dropping a datagram.

use crate::DropReason;
use crate::table::TableFull;

/// Why a datagram had no effect, or only some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// It is not SAP, or its SDP names no address and port.
    #[error("it is not a SAP announcement of a stream")]
    Malformed,
    /// It is encrypted, or holds something other than SDP.
    #[error("it is encrypted, or holds no SDP")]
    Unsupported,
    /// Its SDP is longer than a PeerNode holds. The session is listed without it.
    #[error("its SDP is over 8 KiB, so the session is listed without it")]
    Oversized,
    /// Its source is no host's address.
    #[error("its source is not an address that can be reached")]
    Source,
    /// There is no room for another session.
    #[error("the peer table is full")]
    TableFull,
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Unsupported => "unsupported",
            Self::Oversized => "oversized",
            Self::Source => "source",
            Self::TableFull => "table_full",
        }
    }

    fn is_routine(self) -> bool {
        false
    }

    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Malformed | Self::Oversized => "update the sender's firmware, or give it a hand-written PeerNode",
            Self::Unsupported => "have the sender announce plain SDP",
            Self::Source => "give the sender an address",
            Self::TableFull => TableFull::REMEDY,
        })
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
