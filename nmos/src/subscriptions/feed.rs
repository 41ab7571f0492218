//! The changes that one WebSocket has still to send.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::subscription::Subscription;
use crate::store::Change;

/// A feed ends when its backlog grows past this, which is enough for a large plant to lose power at once. Feeds share
/// the resources that they hold, so the memory is not multiplied by their number.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// What each queued change is counted as, apart from the text of its old resource.
const ENTRY_BYTES: usize = 256;

/// Why a feed has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FeedEnd {
    /// Its subscription was deleted.
    Deleted,
    /// Its subscriber did not keep up with the changes.
    Behind,
}

/// The queue of changes between the store and one WebSocket's task.
#[derive(Debug)]
pub struct Feed {
    pub subscription: Arc<Subscription>,
    /// The queued changes, or the reason why the feed has ended.
    backlog: Mutex<Result<Backlog, FeedEnd>>,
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

    /// Queues a change, and ends the feed if that makes its backlog too large.
    pub fn push(&self, change: &Change) {
        let mut state = self.lock();
        let Ok(backlog) = &mut *state else { return };
        // Only feeds keep the old resource alive, so it counts here. The store counts the new one.
        backlog.bytes += ENTRY_BYTES + change.pre.as_ref().map_or(0, |old| old.text().len());
        backlog.changes.push(change.clone());
        if backlog.bytes > MAX_BACKLOG_BYTES {
            *state = Err(FeedEnd::Behind);
        }
        self.changed.notify_one();
    }

    /// Ends the feed, and drops its backlog.
    pub fn end(&self, reason: FeedEnd) {
        *self.lock() = Err(reason);
        self.changed.notify_one();
    }

    /// Waits for changes, and takes them all. No change is lost if the future is cancelled.
    pub async fn next(&self) -> Result<Vec<Change>, FeedEnd> {
        loop {
            let changes = match &mut *self.lock() {
                Ok(backlog) => std::mem::take(backlog).changes,
                Err(end) => return Err(*end),
            };
            if !changes.is_empty() {
                return Ok(changes);
            }
            self.changed.notified().await;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Result<Backlog, FeedEnd>> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
