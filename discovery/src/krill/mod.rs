//! Krill: the beacons of its servers and apps, its PIN tokens, and the nodes that a server shares.
//!
//! The HTTPS handshake is its driver's. [`EventStream`] and [`Nodes`] read what that brings.

mod beacon;
mod engine;
mod events;
mod nodes;
mod pin;

use std::net::Ipv4Addr;

pub use beacon::InstallId;
pub use engine::{Config, Engine};
pub use events::{EventStream, Oversized};
pub use nodes::{Node, Nodes, NodesError};
pub use pin::{Pin, Pins};

/// The value of `spec.protocol`, and the name of a server's service.
pub const PROTOCOL: &str = "krill";
/// The port of every beacon.
pub const PORT: u16 = 45317;
/// The group of every beacon.
pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 0, 69);
/// The longest beacon.
pub const MAX_DATAGRAM: usize = 2048;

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
