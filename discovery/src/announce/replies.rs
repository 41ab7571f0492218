//! Paces replies to newcomers.
//!
//! If each of n nodes that start together answered every other, they would send n² datagrams. A node therefore has
//! a small budget of unicast replies. Past it, one early multicast announcement answers everybody.

use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

use super::wire::Form;
use crate::rate_limit::RateLimit;

/// The budget holds 16 unicast replies, and gains four a second.
const BUDGET: RateLimit = RateLimit::new(Duration::from_millis(250), 16);
/// Each known peer widens the random delay, so that a newcomer's socket is not hit by all replies at once.
const SPREAD_PER_PEER: Duration = Duration::from_micros(250);
const MAX_SPREAD: Duration = Duration::from_millis(250);
/// The early multicast announcement waits for this long, and at random for up to as long again.
const MULTICAST_DELAY: Duration = Duration::from_millis(500);

/// Who gets a unicast reply, and in which form and version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reply {
    pub to: SocketAddrV4,
    pub form: Form,
    pub version_2: bool,
}

/// The replies that a node has yet to send.
#[derive(Debug)]
pub(super) struct Replies {
    /// The unicast replies, each with the time at which it is due.
    waiting: Vec<(Instant, Reply)>,
    budget: RateLimit,
    /// When the early multicast announcement is due, if one is planned.
    multicast: Option<Instant>,
}

impl Default for Replies {
    fn default() -> Self {
        Self { waiting: Vec::new(), budget: BUDGET, multicast: None }
    }
}

impl Replies {
    /// Plans a unicast reply, or a multicast one if the budget is spent. `peers` is how many peers the node knows.
    pub fn request(&mut self, now: Instant, reply: Reply, peers: usize, rng: &mut fastrand::Rng) {
        if self.multicast.is_some() || self.waiting.iter().any(|(_, waiting)| *waiting == reply) {
            return;
        }
        if !self.budget.take(now) {
            self.request_multicast(now, rng);
            return;
        }
        let spread = (SPREAD_PER_PEER * peers.saturating_sub(1) as u32).min(MAX_SPREAD);
        self.waiting.push((now + spread.mul_f32(rng.f32()), reply));
    }

    /// Plans one early multicast announcement in place of all the unicast replies.
    pub fn request_multicast(&mut self, now: Instant, rng: &mut fastrand::Rng) {
        self.waiting.clear();
        if self.multicast.is_none() {
            self.multicast = Some(now + MULTICAST_DELAY.mul_f32(1.0 + rng.f32()));
        }
    }

    /// Notes that a multicast announcement was sent, which answers everyone who was waiting for one.
    pub fn multicast_sent(&mut self) {
        self.multicast = None;
    }

    pub fn multicast_is_due(&self, now: Instant) -> bool {
        self.multicast.is_some_and(|due| due <= now)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Reply> {
        let index = self.waiting.iter().position(|(due, _)| *due <= now)?;
        let (_, reply) = self.waiting.remove(index);
        Some(reply)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.iter().map(|(due, _)| *due).chain(self.multicast).min()
    }
}
