//! DNS-SD over multicast DNS (RFC 6762 and 6763): an [`Engine`] that browses, and a [`Responder`] that advertises.

mod advertisement;
mod browse;
mod cache;
mod compose;
mod engine;
mod instance;
mod responder;
mod service_type;
mod wire;

use std::net::{Ipv4Addr, Ipv6Addr};

pub use advertisement::Advertisement;
pub use engine::{Config, Engine};
pub use responder::Responder;
pub use service_type::{InvalidServiceType, MEDIA_TYPES, ServiceType};

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "mdns";
/// The attribute that holds the SRV record's target.
pub const HOST_ATTRIBUTE: &str = "lanyard.dev/host";
/// The port that queries are sent from and to.
pub const PORT: u16 = 5353;
/// The IPv4 group.
pub const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
/// The IPv6 group.
pub const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// The longest message that RFC 6762 allows.
pub const MAX_DATAGRAM: usize = 9000;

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
