//! A queue of deadlines, so that nothing has to go through a whole table to find what is due.

use std::collections::BTreeSet;
use std::time::Instant;

/// Keys in the order of their deadlines. Its owner remembers each key's deadline, and names it to move the key.
#[derive(Debug)]
pub(crate) struct DeadlineQueue<K>(BTreeSet<(Instant, K)>);

impl<K> Default for DeadlineQueue<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Clone + Ord> DeadlineQueue<K> {
    /// Moves a key from one deadline to another. `None` means that it is not in the queue.
    pub fn reschedule(&mut self, key: &K, old: Option<Instant>, new: Option<Instant>) {
        if old == new {
            return;
        }
        if let Some(old) = old {
            self.0.remove(&(old, key.clone()));
        }
        if let Some(new) = new {
            self.0.insert((new, key.clone()));
        }
    }

    /// The earliest deadline.
    pub fn first(&self) -> Option<Instant> {
        self.0.first().map(|(deadline, _)| *deadline)
    }

    /// The keys whose deadline is no later than `time`, the earliest first.
    pub fn due_by(&self, time: Instant) -> impl Iterator<Item = &K> {
        self.0.iter().take_while(move |(deadline, _)| *deadline <= time).map(|(_, key)| key)
    }
}
