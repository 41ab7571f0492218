//! CHIRP, by which the programs of the Constellation framework find each other, and their heartbeats.
//!
//! An OFFER is never repeated, so a host is known to be alive by its heartbeats, or by its answers to REQUESTs. The
//! [`Engine`] says which heartbeat services to subscribe to; its driver makes the connections.

mod asking;
mod engine;
mod heartbeat;
mod host;
pub mod wire;

use std::net::Ipv4Addr;

pub use engine::{Config, Engine};
pub use heartbeat::Heartbeat;
pub use host::Witness;
pub use wire::ServiceId;

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "chirp";
/// The port of every beacon.
pub const PORT: u16 = 7123;
/// The group that [`Medium::Multicast`] uses.
pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 192, 7, 123);
/// The attribute that holds a host's state.
pub const STATE_ATTRIBUTE: &str = "state";

/// How a beacon travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Medium {
    /// To [`GROUP`], as in Constellation 1.0, which hashes names in lower case.
    Multicast,
    /// To the subnet, as in Constellation 0.4, which hashes names as they are.
    Broadcast,
}

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// It is no beacon.
    #[error("it is not a valid CHIRP beacon")]
    Malformed,
    /// It is for a group that was not asked for. Not a fault.
    #[error("it is for another group")]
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
