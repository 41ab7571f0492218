//! Krill: the beacons of its servers and apps, its PIN tokens, and the nodes that a server shares.
//!
//! The HTTPS handshake is its driver's. [`EventStream`] and [`Nodes`] read what that brings.

mod beacon;
mod describe;
mod dropped;
mod engine;
mod events;
mod nodes;
mod pin;
mod probes;
mod state;

use std::net::Ipv4Addr;

pub use beacon::InstallId;
pub use dropped::Dropped;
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
