//! Finds the hosts that have something in common, without going through them all.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddrV4;
use std::sync::Arc;

use super::requests::Channel;
use super::wire::ServiceId;
use crate::PeerId;

/// How a generation of Constellation writes a name before it hashes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Spelling {
    /// As 1.0 does.
    LowerCase,
    /// As 0.4 to 0.6 do.
    AsGiven,
}

/// What a host can be found by.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    /// It was heard on this channel.
    Channel(Channel),
    /// Its first service is at this endpoint, in this group, and its hashes are of this spelling.
    Endpoint(Arc<str>, SocketAddrV4, Spelling),
    /// Only its answers to REQUESTs for this service show that it is alive.
    Polled(Channel, ServiceId),
}

#[derive(Debug, Default)]
pub(super) struct Index {
    hosts: HashMap<Key, BTreeSet<PeerId>>,
    keys: HashMap<PeerId, Vec<Key>>,
}

impl Index {
    pub fn contains(&self, key: &Key) -> bool {
        self.hosts.contains_key(key)
    }

    pub fn get(&self, key: &Key) -> impl Iterator<Item = &PeerId> + use<'_> {
        self.hosts.get(key).into_iter().flatten()
    }

    /// Replaces the keys that a host is found by.
    pub fn set(&mut self, id: &PeerId, keys: Vec<Key>) {
        if self.keys.get(id) == Some(&keys) {
            return;
        }
        self.remove(id);
        for key in &keys {
            self.hosts.entry(key.clone()).or_default().insert(id.clone());
        }
        self.keys.insert(id.clone(), keys);
    }

    pub fn remove(&mut self, id: &PeerId) {
        for key in self.keys.remove(id).unwrap_or_default() {
            let Some(hosts) = self.hosts.get_mut(&key) else { continue };
            hosts.remove(id);
            if hosts.is_empty() {
                self.hosts.remove(&key);
            }
        }
    }
}
