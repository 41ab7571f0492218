//! The program behind a peer: what tells it from others, and when it last spoke.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// Tells apart the programs that may speak under one [`PeerId`](crate::PeerId).
///
/// It is the address that a program is at, and the port that it offers, or 0. It does not hold the port that the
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

    /// The address that the program is at.
    pub fn address(self) -> IpAddr {
        self.address
    }
}

impl fmt::Display for SenderKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.port == 0 { self.address.fmt(f) } else { SocketAddr::new(self.address, self.port).fmt(f) }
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
    /// A sign of life that `sender` gave at `heard`.
    pub fn new(sender: SenderKey, heard: Instant, timeout: Duration) -> Self {
        Self { sender, heard, timeout }
    }

    /// When the peer's silence will have lasted too long.
    pub fn expires(&self) -> Instant {
        self.heard + self.timeout
    }
}

/// The latest sign of life. A datagram that may have waited in a socket during a pause counts from the pause's start.
///
/// A peer shares it with its engine's table, so it stays current although a keepalive is no event. It is no part of
/// what a peer says, so any two compare as equal.
#[derive(Clone, Debug, Default)]
pub struct LastHeard(Option<Arc<Mutex<Liveness>>>);

impl LastHeard {
    /// For a peer that has given its first sign of life.
    pub fn new(liveness: Liveness) -> Self {
        Self(Some(Arc::new(Mutex::new(liveness))))
    }

    /// `None` for a peer that no engine keeps.
    pub fn get(&self) -> Option<Liveness> {
        let shared = self.0.as_ref()?;
        Some(*shared.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Notes a sign of life, for every copy.
    pub fn set(&self, liveness: Liveness) {
        if let Some(shared) = &self.0 {
            *shared.lock().unwrap_or_else(PoisonError::into_inner) = liveness;
        }
    }
}

impl PartialEq for LastHeard {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for LastHeard {}
