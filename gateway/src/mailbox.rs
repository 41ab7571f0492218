use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use lanyard_discovery::PeerId;
use lanyard_discovery::announce::Announcement;
use tokio::sync::Notify;

/// A peer's latest announcement, or `None` once it is gone.
pub type News = Option<Arc<Announcement>>;

/// Changes that wait for one reader. A newer change to a peer replaces an older, so a slow reader costs no more than
/// one entry for each peer.
#[derive(Debug, Default)]
pub struct Mailbox {
    waiting: Mutex<BTreeMap<PeerId, News>>,
    arrived: Notify,
}

impl Mailbox {
    /// Waits for changes, and takes them all. Safe to cancel.
    pub async fn take(&self) -> BTreeMap<PeerId, News> {
        loop {
            let waiting = std::mem::take(&mut *lock(&self.waiting));
            if !waiting.is_empty() {
                return waiting;
            }
            self.arrived.notified().await;
        }
    }

    fn put(&self, id: PeerId, news: News) {
        lock(&self.waiting).insert(id, news);
        self.arrived.notify_one();
    }
}

/// The mailboxes that are still read.
#[derive(Debug, Default)]
pub(crate) struct Readers(Vec<Weak<Mailbox>>);

impl Readers {
    /// A mailbox that starts with the `current` announcements.
    pub fn add(&mut self, current: impl Iterator<Item = (PeerId, Arc<Announcement>)>) -> Arc<Mailbox> {
        let mailbox = Arc::new(Mailbox::default());
        current.for_each(|(id, announcement)| mailbox.put(id, Some(announcement)));
        self.0.retain(|reader| reader.strong_count() > 0);
        self.0.push(Arc::downgrade(&mailbox));
        mailbox
    }

    pub fn tell(&self, id: &PeerId, news: &News) {
        self.0.iter().filter_map(Weak::upgrade).for_each(|mailbox| mailbox.put(id.clone(), news.clone()));
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
