//! The changes that one WebSocket has still to send.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::Subscription;
use crate::store::Change;

/// Enough for a large plant to lose power at once. Feeds share what they hold, so it is not multiplied by their number.
const MAX_BACKLOG: usize = 32 << 20;
const ENTRY_COST: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Deleted,
    Behind,
}

#[derive(Debug)]
pub struct Feed {
    pub subscription: Arc<Subscription>,
    backlog: Mutex<Result<Backlog, End>>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct Backlog {
    changes: Vec<Change>,
    bytes: usize,
}

impl Feed {
    pub fn new(subscription: Arc<Subscription>) -> Self {
        Self { subscription, backlog: Mutex::new(Ok(Backlog::default())), changed: Notify::new() }
    }

    pub fn push(&self, change: &Change) {
        let mut state = self.lock();
        let Ok(backlog) = &mut *state else { return };
        // What a change has replaced is kept alive by feeds alone. What it has made is the store's to count.
        backlog.bytes += ENTRY_COST + change.pre.as_ref().map_or(0, |old| old.text().len());
        backlog.changes.push(change.clone());
        if backlog.bytes > MAX_BACKLOG {
            *state = Err(End::Behind);
        }
        self.changed.notify_one();
    }

    pub fn end(&self, why: End) {
        *self.lock() = Err(why);
        self.changed.notify_one();
    }

    /// Waits for changes, and takes them all. Safe to cancel.
    pub async fn next(&self) -> Result<Vec<Change>, End> {
        loop {
            let changes = std::mem::take(self.lock().as_mut().map_err(|end| *end)?).changes;
            if !changes.is_empty() {
                return Ok(changes);
            }
            self.changed.notified().await;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Result<Backlog, End>> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
