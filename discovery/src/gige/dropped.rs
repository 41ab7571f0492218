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
    #[error("the camera's address is not in this subnet; give it one that is")]
    Source,
    /// Two cameras claim one identity. The one that was heard first keeps it.
    #[error("a camera at another address is answering with the same identity")]
    Duplicate,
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
            Self::Duplicate => "duplicate",
            Self::TableFull => "table_full",
        }
    }

    fn is_routine(self) -> bool {
        false
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
