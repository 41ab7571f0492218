//! How long a TXT or an address record is kept.

use std::time::{Duration, Instant};

/// Records are renewed along with the SRV record, so they must last for a few of its rounds.
const SHORTEST_TTL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub(super) struct Lifetime {
    pub heard: Instant,
    pub ends: Instant,
}

impl Lifetime {
    pub fn new(now: Instant, ttl: Duration) -> Self {
        Self { heard: now, ends: now + ttl.max(SHORTEST_TTL) }
    }

    /// Whether half of it has passed, so that the record should be asked for again.
    pub fn is_half_over(&self, now: Instant) -> bool {
        now > self.heard + (self.ends - self.heard) / 2
    }
}
