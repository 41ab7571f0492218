//! Objects with versions, and watches of them that lag, stall and expire.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_cluster::Change;

pub struct Store<K> {
    pub objects: BTreeMap<String, K>,
    /// Each change, and whether it is a deletion. A version is a place in it, from 1.
    log: Vec<(Instant, K, bool)>,
}

/// How far a client has read. Without a place, it must list.
#[derive(Default)]
pub struct Watch(pub Option<usize>);

impl<K: ResourceExt + Clone> Store<K> {
    pub fn new() -> Self {
        Self { objects: BTreeMap::new(), log: Vec::new() }
    }

    pub fn put(&mut self, now: Instant, mut object: K) -> K {
        object.meta_mut().resource_version = Some((self.log.len() + 1).to_string());
        self.objects.insert(object.name_any(), object.clone());
        self.log.push((now, object.clone(), false));
        object
    }

    pub fn delete(&mut self, now: Instant, name: &str) {
        let Some(mut object) = self.objects.remove(name) else { return };
        object.meta_mut().resource_version = Some((self.log.len() + 1).to_string());
        self.log.push((now, object, true));
    }

    pub fn deadline(&self, watch: &Watch, now: Instant, lag: Duration) -> Option<Instant> {
        watch.0.map_or(Some(now), |place| self.log.get(place).map(|(at, ..)| *at + lag))
    }

    pub fn read(&self, watch: &mut Watch, now: Instant, lag: Duration) -> Vec<Change<K>> {
        let Some(place) = watch.0 else {
            watch.0 = Some(self.log.len());
            let listed = Change::Listed(self.objects.keys().cloned().collect());
            return self.objects.values().cloned().map(Change::Applied).chain([listed]).collect();
        };
        let change = |(_, object, is_gone): &(_, K, bool)| match is_gone {
            true => Change::Deleted(object.meta().clone()),
            false => Change::Applied(object.clone()),
        };
        let changes: Vec<_> = self.log[place..].iter().take_while(|(at, ..)| *at + lag <= now).map(change).collect();
        watch.0 = Some(place + changes.len());
        changes
    }
}

/// A daemon's way to the objects.
pub struct Connection {
    /// When it was last made, or will be again.
    pub up_from: Instant,
    pub lag: Duration,
    /// When a request last failed, or the lag was last long.
    pub troubled: Instant,
}

impl Connection {
    pub fn new(now: Instant) -> Self {
        Self { up_from: now, lag: Duration::from_millis(2), troubled: now }
    }

    pub fn is_up(&self, now: Instant) -> bool {
        self.up_from <= now
    }

    /// For how long nothing has been wrong with it.
    pub fn sound_for(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.up_from.max(self.troubled))
    }
}
