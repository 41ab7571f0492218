//! DNS-SD over multicast DNS (RFC 6762 and 6763): an [`Engine`] that browses, and a [`Responder`] that advertises.

mod advertisement;
mod browse;
mod cache;
mod compose;
mod describe;
mod dropped;
mod engine;
mod hosts;
mod identity;
mod instance;
mod lifetime;
mod one_shot;
mod questions;
mod responder;
mod response;
mod service_type;
mod sockets;
mod wire;

use std::net::{Ipv4Addr, Ipv6Addr};

pub use advertisement::Advertisement;
pub use dropped::Dropped;
pub use engine::{Config, Engine};
pub use instance::LOST_AFTER;
pub use responder::Responder;
pub use service_type::{InvalidServiceType, MEDIA_TYPES, ServiceType};

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "mdns";
/// The attribute that holds the SRV record's target.
pub const HOST_ATTRIBUTE: &str = "lanyard.dev/host";
/// A TXT key that says that the same program also speaks the announce protocol, under the name in its value.
pub const ANNOUNCED_KEY: &str = "lanyard-announced";
/// The port that queries are sent from and to.
pub const PORT: u16 = 5353;
/// The IPv4 group.
pub const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
/// The IPv6 group.
pub const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// The longest message that RFC 6762 allows.
pub const MAX_DATAGRAM: usize = 9000;
