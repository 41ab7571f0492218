//! The table itself: peers by their ids.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use super::deadlines::DeadlineQueue;
use super::entry::{Due, Ending, Entry, EntryMut, Totals};
use super::liveness::Liveness;
use super::memory::MemoryLimit;
use super::refusals::Refusals;
use crate::{PeerEvent, PeerId};

/// There is no room for a newcomer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TableFull;

/// The peers of one protocol on one network. `S` is whatever else the protocol must remember of each.
#[derive(Debug)]
pub(crate) struct PeerTable<S> {
    /// The entries are boxed, because up to half of a hash map's slots are empty.
    entries: HashMap<PeerId, Box<Entry<S>>>,
    capacity: usize,
    totals: Totals,
    pub refusals: Refusals,
}

impl<S> PeerTable<S> {
    /// A table for up to `capacity` peers.
    pub fn new(capacity: usize) -> Self {
        let totals = Totals {
            deadlines: DeadlineQueue::default(),
            memory: MemoryLimit::for_peers(capacity),
            events: VecDeque::new(),
        };
        Self { entries: HashMap::new(), capacity, totals, refusals: Refusals::default() }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, id: &str) -> bool {
        self.entries.contains_key(id)
    }

    pub fn state(&self, id: &str) -> Option<&S> {
        self.entries.get(id).map(|entry| &entry.state)
    }

    pub fn liveness(&self, id: &str) -> Option<Liveness> {
        self.entries.get(id).map(|entry| entry.liveness)
    }

    pub fn get_mut(&mut self, id: &str) -> Option<EntryMut<'_, S>> {
        let entry = self.entries.get_mut(id)?;
        Some(EntryMut { entry, totals: &mut self.totals })
    }

    /// Every peer's state, in no order. It is for a change of settings, and not for what happens often.
    pub fn states_mut(&mut self) -> impl Iterator<Item = &mut S> {
        self.entries.values_mut().map(|entry| &mut entry.state)
    }

    /// A known peer's entry as it is, or else a new one with `liveness` and the state that `new` makes.
    pub fn get_or_insert(
        &mut self,
        id: &str,
        liveness: Liveness,
        new: impl FnOnce() -> S,
    ) -> Result<EntryMut<'_, S>, TableFull> {
        if self.contains(id) {
            return self.get_mut(id).ok_or(TableFull);
        }
        if self.entries.len() >= self.capacity || self.totals.memory.is_reached() {
            return Err(TableFull);
        }
        let id = PeerId::new(id);
        let entry = self.entries.entry(id.clone()).or_insert(Box::new(Entry::new(id, liveness, new())));
        let mut entry = EntryMut { entry, totals: &mut self.totals };
        entry.renew(liveness);
        Ok(entry)
    }

    /// Forgets a peer, and reports its end if it was reported as present.
    pub fn remove(&mut self, id: &str, ending: Ending) -> Option<S> {
        let mut removed = self.entries.remove(id)?;
        let mut entry = EntryMut { entry: &mut removed, totals: &mut self.totals };
        entry.end(ending);
        entry.release();
        Some(removed.state)
    }

    /// When the next peer is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.totals.deadlines.first()
    }

    /// The next peer that is due, and why. Call it until there is none.
    pub fn pop_due(&mut self, now: Instant) -> Option<(PeerId, Due)> {
        let id = self.due_by(now).next()?.clone();
        let due = self.get_mut(id.as_str())?.take_due(now);
        Some((id, due))
    }

    /// The peers that will be due by `time`, the earliest first.
    pub fn due_by(&self, time: Instant) -> impl Iterator<Item = &PeerId> {
        self.totals.deadlines.due_by(time)
    }

    /// The next change in the table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.totals.events.pop_front()
    }
}
