//! Timers, by name.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

type Name = Arc<str>;

/// Which objects to look at, and when. Each is in it once, at the earliest time asked for.
#[derive(Debug, Default)]
pub struct Schedule {
    by_time: BTreeSet<(Instant, Name)>,
    by_name: HashMap<Name, Instant>,
}

impl Schedule {
    pub fn add(&mut self, name: &Name, at: Instant) {
        if self.by_name.get(name).is_none_or(|&earlier| at < earlier) {
            self.remove(name);
            self.by_name.insert(name.clone(), at);
            self.by_time.insert((at, name.clone()));
        }
    }

    pub fn remove(&mut self, name: &Name) {
        if let Some(at) = self.by_name.remove(name) {
            self.by_time.remove(&(at, name.clone()));
        }
    }

    pub fn waiting(&self) -> usize {
        self.by_name.len()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Name> {
        let name = self.by_time.first().filter(|(at, _)| *at <= now)?.1.clone();
        self.remove(&name);
        Some(name)
    }
}
