//! Limits how often an engine sends one kind of datagram.

use std::time::{Duration, Instant};

/// A token bucket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RateLimit {
    /// It gains one token in this time.
    refill: Duration,
    /// It holds this many.
    burst: u32,
    /// When it will be full again.
    full_at: Option<Instant>,
}

impl RateLimit {
    /// The limit on questions that are sent straight to a quiet peer.
    ///
    /// The kernel holds a datagram for a dead host for 3 s, while it looks for the host's MAC address, and counts it
    /// against the socket's buffer. Without a limit, a rack that is switched off would silence the socket for everyone.
    pub const DIRECT_QUESTIONS: Self = Self::new(Duration::from_millis(25), 64);

    pub const fn new(refill: Duration, burst: u32) -> Self {
        Self { refill, burst, full_at: None }
    }

    /// Takes a token, and says whether there was one.
    pub fn take(&mut self, now: Instant) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + self.refill;
        if full_at > now + self.refill * self.burst {
            return false;
        }
        self.full_at = Some(full_at);
        true
    }
}
