//! What the ledger knows of one network as a whole.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::digest::Digest;
use super::rules::Creation;

#[derive(Debug, Default)]
pub struct Network {
    pub is_listed: bool,
    pub attached: Option<Instant>,
    pub others_created: Option<Creation>,
    /// The sum of each object's [`size`].
    pub objects: usize,
    /// How many peers each live sidecar vouches for.
    pub observers: HashMap<Arc<str>, usize>,
}

pub fn size(object: Option<&Digest>) -> usize {
    object.map_or(0, |object| object.content.size)
}

impl Network {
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
            }
        }
    }
}
