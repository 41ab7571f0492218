//! The announce protocol: small binary frames on the mDNS group. `docs/announce.md` has the wire format.

mod engine;
mod message;
mod relays;
mod replies;
mod roster;
mod senders;
mod signature;
mod voice;
pub mod wire;

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::time::Duration;

pub use engine::{Config, Engine, Transmit, Via};
pub use message::{Announcement, Extension, InvalidAnnouncement, MAX_HOPS};
pub use signature::{Key, ShortKey};

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "announce";
/// Where announcements are sent.
pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 251), 5353);
/// How often a node announces, unless it says otherwise.
pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
/// The intervals that a node may state. Others are read as the nearest bound.
pub const INTERVALS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(600);
/// A peer is lost after this many silent intervals.
pub const TIMEOUT_INTERVALS: u32 = 3;

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Dropped {
    /// Real mDNS, which shares the port. Not a fault.
    #[error("it is an mDNS message")]
    Mdns,
    /// Neither an announcement nor mDNS.
    #[error("it is not an announcement")]
    Foreign,
    /// It ends before its header or one of its fields says.
    #[error("it is shorter than its header or a field says")]
    Truncated,
    /// It is longer than [`wire::MAX_DATAGRAM`].
    #[error("it is longer than {} bytes", wire::MAX_DATAGRAM)]
    Oversized,
    /// A field holds what it may not.
    #[error("a field is invalid")]
    Malformed,
    /// Its `protocol_version` is neither 1 nor 2.
    #[error("its protocol version is neither 1 nor 2")]
    Version,
    /// No peer on this link can have its source address.
    #[error("its source address is not on this link")]
    Source,
    /// A key is set, and it has no signature.
    #[error("a key is set, and it is not signed")]
    Unsigned,
    /// Its signature is not the key's.
    #[error("it was signed with another key, altered, or resent from another address")]
    Forged,
    /// It was heard before.
    #[error("it was heard before")]
    Replayed,
    /// Its timestamp is too far from this clock.
    #[error("its timestamp is over 30 s from this clock: it is an old recording, or a clock is wrong")]
    Stale,
    /// There is no room for another peer, or for another sender of this name.
    #[error("the peer table is full")]
    TableFull,
}

impl Dropped {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Mdns => "mdns",
            Self::Foreign => "foreign",
            Self::Truncated => "truncated",
            Self::Oversized => "oversized",
            Self::Malformed => "malformed",
            Self::Version => "version",
            Self::Source => "source",
            Self::Unsigned => "unsigned",
            Self::Forged => "forged",
            Self::Replayed => "replayed",
            Self::Stale => "stale",
            Self::TableFull => "table_full",
        }
    }
}
