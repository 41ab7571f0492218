//! The reasons for dropping a datagram.

use crate::DropReason;
use crate::table::TableFull;

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// It is something else, or it reports an error.
    #[error("it is not a successful answer to GigE Vision discovery")]
    Malformed,
    /// It ends before the serial number does.
    #[error("it is too short to describe a camera")]
    Truncated,
    /// Its camera cannot be reached on this network.
    #[error("the camera's address is not in this subnet")]
    Source,
    /// There is no room for another camera.
    #[error("the peer table is full")]
    TableFull,
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Truncated => "truncated",
            Self::Source => "source",
            Self::TableFull => "table_full",
        }
    }

    fn is_routine(self) -> bool {
        false
    }

    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Malformed | Self::Truncated => "update the camera's firmware, or give it a hand-written PeerNode",
            Self::Source => "give the camera an address in this subnet, or give this host one in the camera's",
            Self::TableFull => TableFull::REMEDY,
        })
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
