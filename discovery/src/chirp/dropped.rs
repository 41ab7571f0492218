//! The reasons for dropping a datagram.

use crate::DropReason;
use crate::table::TableFull;

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// It is no beacon.
    #[error("it is not a valid CHIRP beacon")]
    Malformed,
    /// It is for a group that was not asked for. Not a fault.
    #[error("it is for a group that was not asked for")]
    Group,
    /// There is no room for its host, or for another service of that host.
    #[error("the peer table is full")]
    TableFull,
}

impl Dropped {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Group => "other_group",
            Self::TableFull => "table_full",
        }
    }
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        Self::label(self)
    }

    fn is_routine(self) -> bool {
        self == Self::Group
    }

    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Malformed => "update the sender, or give it a hand-written PeerNode",
            Self::Group => "add chirp to --protocols, and the group's name to --chirp-groups, as its hosts spell it",
            Self::TableFull => TableFull::REMEDY,
        })
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
