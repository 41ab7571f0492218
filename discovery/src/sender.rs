//! The program behind a peer: what tells it from others, and when it last spoke.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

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

/// When a peer last gave a sign of life.
///
/// A peer shares it with its engine's table, so it stays current although a keepalive is no event. It is no part of
/// what a peer says, so any two compare as equal.
#[derive(Clone, Debug, Default)]
pub struct LastHeard(Option<Arc<Mutex<Instant>>>);

impl LastHeard {
    /// For a peer that has given a sign of life at `heard`.
    pub fn new(heard: Instant) -> Self {
        Self(Some(Arc::new(Mutex::new(heard))))
    }

    /// `None` for a peer that no engine keeps.
    pub fn get(&self) -> Option<Instant> {
        let heard = self.0.as_ref()?;
        Some(*heard.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Notes a sign of life, for every copy.
    pub fn set(&self, heard: Instant) {
        if let Some(shared) = &self.0 {
            *shared.lock().unwrap_or_else(PoisonError::into_inner) = heard;
        }
    }
}

impl PartialEq for LastHeard {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for LastHeard {}
