//! The reasons for dropping a datagram.

use crate::DropReason;
use crate::table::TableFull;

/// Why a datagram had no effect, or only some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// The announce protocol, which shares the port. Not a fault.
    #[error("it is an announce frame")]
    Announce,
    /// It cannot be read as mDNS.
    #[error("it is not a valid mDNS message")]
    Malformed,
    /// A response from another port is not mDNS, and may have been forged by an unprivileged program.
    #[error("it is a response that does not come from port 5353")]
    Source,
    /// There is no room for an instance that it names. Its other records were taken.
    #[error("the peer table is full")]
    TableFull,
}

impl Dropped {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Announce => "announce",
            Self::Malformed => "malformed",
            Self::Source => "source",
            Self::TableFull => "table_full",
        }
    }
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        Self::label(self)
    }

    fn is_routine(self) -> bool {
        self == Self::Announce
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
