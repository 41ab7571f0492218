//! The writes that wait, and the order in which they are made.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_cluster::{RetryLimit, Schedule};
use lanyard_pacing::FairQueue;

/// A create that has had no answer for this long stops holding up the next.
const SLOW_CREATE: Duration = Duration::from_secs(2);

type Name = Arc<str>;

/// The kinds of writes, the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// A claim to a peer that its observer has lost, and that is still served. The peer leaves DNS if it comes late.
    Rescue,
    /// Any other change to a PeerNode.
    Update,
    Create,
    /// A write for an object whose last write has failed.
    Retry,
}

/// The names of the PeerNodes that need a write.
#[derive(Debug, Default)]
pub struct WriteQueue {
    /// The writes that are not yet due.
    pub timers: Schedule,
    /// The writes that are due.
    pub due: FairQueue<Lane, Name>,
    /// When each create that is in flight began.
    creating: HashMap<Name, Instant>,
    retry_limit: RetryLimit,
}

impl WriteQueue {
    /// How many writes are waiting.
    pub fn waiting(&self) -> usize {
        self.timers.waiting() + self.due.waiting()
    }

    /// When a write may next start. `max_creates` says how many creates may be in flight, counting that of a name.
    pub fn deadline(&self, now: Instant, max_creates: impl Fn(&Name) -> usize) -> Option<Instant> {
        let openings = self.due.heads().filter_map(|(lane, name)| self.open_at(now, lane, || max_creates(name)));
        openings.chain(self.timers.deadline()).min()
    }

    /// The lanes whose first write may start now.
    pub fn open_lanes(&self, now: Instant, max_creates: impl Fn(&Name) -> usize) -> Vec<Lane> {
        let is_open = |(lane, name): &(Lane, &Name)| self.open_at(now, *lane, || max_creates(name)) == Some(now);
        self.due.heads().filter(is_open).map(|(lane, _)| lane).collect()
    }

    /// Notes that a write from this lane has started.
    pub fn started(&mut self, now: Instant, lane: Lane, name: &Name) {
        match lane {
            Lane::Create => {
                self.creating.insert(name.clone(), now);
            }
            Lane::Retry => self.retry_limit.started(),
            Lane::Rescue | Lane::Update => {}
        }
    }

    /// Notes that a write from this lane has finished.
    pub fn finished(&mut self, now: Instant, lane: Lane, name: &Name, has_failed: bool) {
        match lane {
            Lane::Create => {
                self.creating.remove(name);
            }
            Lane::Retry => self.retry_limit.finished(now, has_failed),
            Lane::Rescue | Lane::Update => {}
        }
    }

    /// When a lane's next write may start, or `None` if that is not before another has finished.
    fn open_at(&self, now: Instant, lane: Lane, max_creates: impl Fn() -> usize) -> Option<Instant> {
        match lane {
            Lane::Rescue | Lane::Update => Some(now),
            Lane::Create => self.next_create(now, max_creates()),
            Lane::Retry => self.retry_limit.open_at(now),
        }
    }

    /// When another create may start. Each one that is slow makes room for two, so that objects on which a webhook
    /// hangs are soon worked through.
    fn next_create(&self, now: Instant, max_creates: usize) -> Option<Instant> {
        let slow_from = self.creating.values().map(|&began| began + SLOW_CREATE);
        let slow = slow_from.clone().filter(|&at| at <= now).count();
        if self.creating.len() < max_creates + 2 * slow {
            return Some(now);
        }
        slow_from.filter(|&at| at > now).min()
    }
}
