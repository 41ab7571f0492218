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
    /// A multicast response from another port is not mDNS, and may have been forged by an unprivileged program. A
    /// unicast one from another subnet may come from anywhere.
    #[error("it is a response that does not come from port 5353, or not from this link")]
    Source,
    /// There is no room for an instance that it names. Its other records were taken.
    #[error("the peer table is full")]
    TableFull,
    /// A part of it cannot be read. The rest was taken.
    #[error("a part of it is damaged, and only the rest was read")]
    Damaged,
    /// It names a service type that is not browsed. Not a fault, and never the result of a datagram.
    #[error("its service type is not browsed")]
    TypeOff,
    /// It named an instance whose SRV record never came. It is never the result of a datagram.
    #[error("it names an instance, but never gives its port and address")]
    Incomplete,
}

impl Dropped {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Announce => "announce",
            Self::Malformed => "malformed",
            Self::Source => "source",
            Self::TableFull => "table_full",
            Self::Damaged => "damaged",
            Self::TypeOff => "type_off",
            Self::Incomplete => "incomplete",
        }
    }
}

impl DropReason for Dropped {
    fn label(self) -> &'static str {
        Self::label(self)
    }

    fn is_routine(self) -> bool {
        matches!(self, Self::Announce | Self::TypeOff)
    }

    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Announce => "add announce to --protocols",
            Self::Malformed | Self::Incomplete => "update the device's firmware, or give it a hand-written PeerNode",
            Self::Damaged => "if the device is missing or lacks attributes, update its firmware",
            Self::Source => "give the device an address in this subnet, and have it answer from port 5353",
            Self::TableFull => TableFull::REMEDY,
            Self::TypeOff => "add the type to --mdns-types, or to the chart's sidecar.mdnsTypes",
        })
    }
}

impl From<TableFull> for Dropped {
    fn from(_: TableFull) -> Self {
        Self::TableFull
    }
}
