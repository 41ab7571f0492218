//! The reasons for dropping a datagram.

use crate::DropReason;
use crate::table::TableFull;

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// It is no beacon.
    #[error("it is not a valid Krill beacon")]
    Malformed,
    /// Its peer's earlier beacons had a valid token.
    #[error("it has no valid PIN token, though its installId had one before")]
    Forged,
    /// There is no room for a new peer.
    #[error("the peer table is full")]
    TableFull,
}

impl Dropped {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Forged => "forged",
            Self::TableFull => "table_full",
        }
    }
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        Self::label(self)
    }

    fn is_routine(self) -> bool {
        false
    }

    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Malformed => "update the sender, or give it a hand-written PeerNode",
            Self::Forged => "give the sender the PIN that the sidecars have; if it is not yours, find out whose it is",
            Self::TableFull => TableFull::REMEDY,
        })
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
