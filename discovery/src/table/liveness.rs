//! Who speaks for a peer, and for how long that keeps it alive.

use std::time::{Duration, Instant};

use crate::SenderKey;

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
