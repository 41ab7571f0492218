//! What the ledger knows of one network as a whole.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::digest::Digest;
use super::rules::Creation;

/// The state that the entries of one network share.
#[derive(Debug, Default)]
pub struct Network {
    /// Whether its watch has listed all its PeerNodes. Nothing is written before that.
    pub is_listed: bool,
    /// Since when its interface has been up, if it is up.
    pub attached: Option<Instant>,
    /// The last time that another sidecar created a PeerNode on it.
    pub others_created: Option<Creation>,
    /// The sum of each object's [`size`].
    pub objects: usize,
    /// How many peers each live sidecar vouches for.
    pub observers: HashMap<Arc<str>, usize>,
    /// The observers that were found to be listening when this sidecar had lost one of their peers, and when.
    pub found_listening: HashMap<Arc<str>, Instant>,
}

/// How many objects a PeerNode counts as, against a network's limit.
pub fn size(object: Option<&Digest>) -> usize {
    object.map_or(0, |object| object.content.size)
}

impl Network {
    /// Has a digest use the copy of its observer's name that the network's other digests use.
    pub fn share_observer_name(&self, digest: &mut Digest) {
        if let Some(observer) = &mut digest.observer
            && let Some((shared, _)) = self.observers.get_key_value(observer)
        {
            *observer = shared.clone();
        }
    }

    /// Notes that an observer is listening, and so will itself record the losses that have happened until now.
    pub fn note_listening(&mut self, now: Instant, observer: &Arc<str>) {
        if self.observers.contains_key(observer) {
            self.found_listening.insert(observer.clone(), now);
        }
    }

    /// Updates the counts for an object that was created, changed or deleted.
    pub fn replace(&mut self, old: Option<&Digest>, new: Option<&Digest>) {
        self.objects = self.objects + size(new) - size(old);
        if let Some(observer) = new.and_then(Digest::active_observer) {
            *self.observers.entry(observer.clone()).or_default() += 1;
        }
        if let Some(observer) = old.and_then(Digest::active_observer)
            && let Some(count) = self.observers.get_mut(observer)
        {
            *count -= 1;
            if *count == 0 {
                self.observers.remove(observer);
                self.found_listening.remove(observer);
            }
        }
    }
}
