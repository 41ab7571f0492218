//! Who speaks for a peer, and for how long that keeps it alive.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// Tells apart the programs that may speak under one [`PeerId`](crate::PeerId).
///
/// It is the address that a program speaks from, and the port that it offers, or 0. It does not hold the port that the
/// program sends from, which many draw anew at each start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SenderKey {
    address: IpAddr,
    port: u16,
}

impl SenderKey {
    /// The key of a program at `address` that offers `port`.
    pub fn new(address: impl Into<IpAddr>, port: u16) -> Self {
        Self { address: address.into(), port }
    }

    /// The address that the program speaks from.
    pub fn address(self) -> IpAddr {
        self.address
    }
}

impl fmt::Display for SenderKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.address, self.port).fmt(f)
    }
}

/// The latest sign of life from a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Liveness {
    /// Who gave it.
    pub sender: SenderKey,
    /// When it came.
    pub heard: Instant,
    /// How long this peer may stay silent afterwards.
    pub timeout: Duration,
}

impl Liveness {
    /// When the peer's silence will have lasted too long.
    pub fn expires(&self) -> Instant {
        self.heard + self.timeout
    }
}
