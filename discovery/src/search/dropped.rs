//! The reasons for dropping a datagram.

use crate::DropReason;
use crate::table::TableFull;

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// It is from a printer or a PC, which use WS-Discovery too. Not a fault.
    #[error("it is from a device of another kind")]
    Foreign,
    /// It cannot be read, or names no device.
    #[error("it is not a message that names a device")]
    Malformed,
    /// Nothing could connect to its source.
    #[error("its source is not an address that can be reached")]
    Source,
    /// There is no room for another device.
    #[error("the peer table is full")]
    TableFull,
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        match self {
            Self::Foreign => "foreign",
            Self::Malformed => "malformed",
            Self::Source => "source",
            Self::TableFull => "table_full",
        }
    }

    fn is_routine(self) -> bool {
        self == Self::Foreign
    }

    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Foreign => "if it is a camera, turn ONVIF on in its settings",
            Self::Malformed => "update the device's firmware, or give it a hand-written PeerNode",
            Self::Source => "give the device an address in this subnet",
            Self::TableFull => TableFull::REMEDY,
        })
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
