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
    /// Schedules `name` for `at`, unless it is scheduled for an earlier time already.
    pub fn add(&mut self, name: &Name, at: Instant) {
        if self.by_name.get(name).is_none_or(|&earlier| at < earlier) {
            self.remove(name);
            self.by_name.insert(name.clone(), at);
            self.by_time.insert((at, name.clone()));
        }
    }

    /// Cancels the timer of `name`, if it has one.
    pub fn remove(&mut self, name: &Name) {
        if let Some(at) = self.by_name.remove(name) {
            self.by_time.remove(&(at, name.clone()));
        }
    }

    /// How many names are scheduled.
    pub fn waiting(&self) -> usize {
        self.by_name.len()
    }

    /// The earliest scheduled time.
    pub fn deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    /// Removes and returns the earliest name, if its time has come.
    pub fn pop_due(&mut self, now: Instant) -> Option<Name> {
        let (at, name) = self.by_time.first()?;
        if *at > now {
            return None;
        }
        let name = name.clone();
        self.remove(&name);
        Some(name)
    }
}
