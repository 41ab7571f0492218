//! Paces replies to newcomers.
//!
//! If each of n nodes that start together answered every other, they would send n² datagrams. A node therefore has
//! a small budget of unicast replies. Past it, one early multicast announcement answers everybody.

use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

use super::wire::Form;

const BURST: u32 = 16;
const REFILL: Duration = Duration::from_millis(250);
/// Each known peer widens the random delay, so that a newcomer's socket is not hit by all replies at once.
const SPREAD_PER_PEER: Duration = Duration::from_micros(250);
const MAX_SPREAD: Duration = Duration::from_millis(250);
const MULTICAST_DELAY: Duration = Duration::from_millis(500);

/// Who gets a unicast reply, and in which dialect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reply {
    pub to: SocketAddrV4,
    pub form: Form,
    pub version_2: bool,
}

#[derive(Debug, Default)]
pub(super) struct Replies {
    waiting: Vec<(Instant, Reply)>,
    /// When the budget will be whole again.
    restored: Option<Instant>,
    multicast: Option<Instant>,
}

impl Replies {
    pub fn request(&mut self, now: Instant, reply: Reply, peers: usize, rng: &mut fastrand::Rng) {
        if self.multicast.is_some() || self.waiting.iter().any(|(_, waiting)| *waiting == reply) {
            return;
        }
        let restored = self.restored.map_or(now, |restored| restored.max(now)) + REFILL;
        if restored > now + REFILL * BURST {
            return self.request_multicast(now, rng);
        }
        self.restored = Some(restored);
        let spread = (SPREAD_PER_PEER * peers.saturating_sub(1) as u32).min(MAX_SPREAD);
        self.waiting.push((now + spread.mul_f32(rng.f32()), reply));
    }

    pub fn request_multicast(&mut self, now: Instant, rng: &mut fastrand::Rng) {
        self.waiting.clear();
        self.multicast.get_or_insert_with(|| now + MULTICAST_DELAY.mul_f32(1.0 + rng.f32()));
    }

    /// A multicast announcement answers everyone who was waiting for one.
    pub fn multicast_sent(&mut self) {
        self.multicast = None;
    }

    pub fn multicast_is_due(&self, now: Instant) -> bool {
        self.multicast.is_some_and(|due| due <= now)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Reply> {
        let index = self.waiting.iter().position(|(due, _)| *due <= now)?;
        Some(self.waiting.remove(index).1)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.iter().map(|(due, _)| *due).chain(self.multicast).min()
    }
}
