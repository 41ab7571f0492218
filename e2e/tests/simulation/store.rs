//! Objects with versions, and watches of them that lag, stall and expire.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_cluster::Change;

/// The API server's objects of one kind, by name.
pub struct Store<K> {
    pub objects: BTreeMap<String, K>,
    /// Every change: its time, the object, and whether it is a deletion. A resource version is a position in this log,
    /// counted from 1.
    log: Vec<(Instant, K, bool)>,
}

/// How many changes a client has read. It is `None` if the watch is new or has expired, so that the client must list.
#[derive(Default)]
pub struct Watch(pub Option<usize>);

impl<K: ResourceExt + Clone> Store<K> {
    pub fn new() -> Self {
        Self { objects: BTreeMap::new(), log: Vec::new() }
    }

    /// Creates or replaces an object, and returns it with its new resource version.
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

    /// When the watch next has something to deliver, if each change takes `lag` to arrive.
    pub fn deadline(&self, watch: &Watch, now: Instant, lag: Duration) -> Option<Instant> {
        let Some(position) = watch.0 else { return Some(now) };
        let (changed_at, ..) = self.log.get(position)?;
        Some(*changed_at + lag)
    }

    /// The changes that have reached the watch by `now`, or a whole list if it needs one.
    pub fn read(&self, watch: &mut Watch, now: Instant, lag: Duration) -> Vec<Change<K>> {
        let Some(position) = watch.0 else {
            watch.0 = Some(self.log.len());
            let listed = Change::Listed(self.objects.keys().cloned().collect());
            return self.objects.values().cloned().map(Change::Applied).chain([listed]).collect();
        };
        let change = |(_, object, is_deleted): &(_, K, bool)| {
            if *is_deleted { Change::Deleted(object.meta().clone()) } else { Change::Applied(object.clone()) }
        };
        let changes: Vec<_> = self.log[position..].iter().take_while(|(at, ..)| *at + lag <= now).map(change).collect();
        watch.0 = Some(position + changes.len());
        changes
    }
}

/// A daemon's connection to the API server.
pub struct Connection {
    /// When it last came up. While it is down, this is when it will come up again.
    pub up_from: Instant,
    /// How long a request or a watch event takes to arrive.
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
    pub fn healthy_for(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.up_from.max(self.troubled))
    }
}
