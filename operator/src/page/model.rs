//! The page's view of the cluster. It shares the reconcilers' objects, and costs a map entry for each.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_cluster::Change;
use lanyard_crds::{Device, PeerNode, PeerWorkload, Presence, Site, SiteLink};
use serde::Serialize;
use serde_json::Value;
use tokio::sync::broadcast;

use super::rows;
use crate::replacement::Replacement;

/// How many arrivals and losses the page lists.
const MAX_RECENT: usize = 50;
/// A viewer that falls this many changes behind gets everything again.
const BACKLOG: usize = 4096;

/// An arrival or a loss, as the page's script reads it.
#[derive(Clone, Debug, Serialize)]
pub struct Transition {
    time: Timestamp,
    /// The PeerNode's name.
    key: String,
    /// The peer's own name.
    name: String,
    what: &'static str,
}

/// Something that a viewer is told of, in the order in which they are sent.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Sites,
    Links,
    Workloads,
    Device(Arc<str>),
    Peer(Arc<str>),
}

#[derive(Debug, Default)]
struct State {
    /// Each Device, and whether its name is served.
    devices: HashMap<Arc<str>, (Arc<Device>, bool)>,
    sites: BTreeMap<String, Value>,
    links: Vec<Value>,
    workloads: BTreeMap<String, Value>,
    /// When all this was last known to be current.
    verified: Option<Instant>,
    peers: HashMap<Arc<str>, Arc<PeerNode>>,
    /// The latest transitions, newest first.
    recent: VecDeque<Transition>,
    is_synced: bool,
}

/// What the page shows. The controller changes it, and each viewer reads it through a clone.
#[derive(Clone, Debug)]
pub struct PageModel {
    state: Arc<Mutex<State>>,
    changes: broadcast::Sender<Topic>,
}

impl Default for PageModel {
    fn default() -> Self {
        Self { state: Arc::default(), changes: broadcast::Sender::new(BACKLOG) }
    }
}

impl PageModel {
    /// Applies a change to one PeerNode, and tells the viewers.
    pub fn replace(&self, replacement: &Replacement) {
        let Replacement { old, new, .. } = replacement;
        let Some(object) = new.as_ref().or(old.as_ref()) else { return };
        let key: Arc<str> = object.name_any().into();
        let mut state = self.lock();
        if state.is_synced
            && let Some(what) = what_happened(replacement)
        {
            let name = object.spec.name.clone();
            state.recent.push_front(Transition { time: Timestamp::now(), key: key.to_string(), name, what });
            state.recent.truncate(MAX_RECENT);
        }
        match new {
            Some(new) => state.peers.insert(key.clone(), new.clone()),
            None => state.peers.remove(&key),
        };
        self.notify(Topic::Peer(key));
    }

    /// Adds, changes or with `None` removes a Device.
    pub fn set_device(&self, name: &Arc<str>, device: Option<&Arc<Device>>, is_served: bool) {
        let new = device.map(|device| (device.clone(), is_served));
        let old = match new.clone() {
            Some(new) => self.lock().devices.insert(name.clone(), new),
            None => self.lock().devices.remove(name),
        };
        if old != new {
            self.notify(Topic::Device(name.clone()));
        }
    }

    /// Takes in a change from the watch of Sites.
    pub fn observe_site(&self, change: &Change<Site>) {
        // Most changes are to a Site's counts, which the page makes itself.
        if update_rows(&mut self.lock().sites, change, rows::site) {
            self.notify(Topic::Sites);
        }
    }

    /// Takes in a change from the watch of PeerWorkloads.
    pub fn observe_workload(&self, change: &Change<PeerWorkload>) {
        if update_rows(&mut self.lock().workloads, change, rows::workload) {
            self.notify(Topic::Workloads);
        }
    }

    pub fn set_links<'a>(&self, links: impl Iterator<Item = &'a SiteLink>) {
        let links: Vec<Value> = links.map(rows::link).collect();
        if std::mem::replace(&mut self.lock().links, links.clone()) != links {
            self.notify(Topic::Links);
        }
    }

    /// Notes when the cluster was last known to be as the model has it.
    pub fn set_verified(&self, verified: Option<Instant>) {
        self.lock().verified = verified;
    }

    pub fn verified(&self) -> Option<Instant> {
        self.lock().verified
    }

    /// A Device's row, a peer's row, or a whole list. It is `None` for an object that is gone.
    pub fn describe(&self, topic: &Topic) -> Option<Value> {
        let state = self.lock();
        match topic {
            Topic::Sites => Some(state.sites.values().cloned().collect()),
            Topic::Links => Some(state.links.clone().into()),
            Topic::Workloads => Some(state.workloads.values().cloned().collect()),
            Topic::Device(name) => state.devices.get(name).map(|(device, is_served)| rows::device(device, *is_served)),
            Topic::Peer(name) => {
                // The controller must not wait while a large row is made.
                let object = state.peers.get(name)?.clone();
                drop(state);
                Some(rows::peer(&object))
            }
        }
    }

    /// Notes that the first list is complete. Only later changes count as arrivals and losses.
    pub fn set_synced(&self) {
        let mut state = self.lock();
        if state.is_synced {
            return;
        }
        state.is_synced = true;
        drop(state);
        // Any topic wakes the viewers, so that they learn that the list is complete.
        self.notify(Topic::Sites);
    }

    /// Whether the first list is complete.
    pub fn is_synced(&self) -> bool {
        self.lock().is_synced
    }

    /// The PeerNode with this name.
    pub fn get(&self, key: &str) -> Option<Arc<PeerNode>> {
        self.lock().peers.get(key).cloned()
    }

    /// The latest arrivals and losses, newest first.
    pub fn recent(&self) -> Vec<Transition> {
        self.lock().recent.iter().cloned().collect()
    }

    /// Every topic, and those that change after that.
    pub fn subscribe(&self) -> (Vec<Topic>, broadcast::Receiver<Topic>) {
        let state = self.lock();
        let mut all = vec![Topic::Sites, Topic::Links, Topic::Workloads];
        all.extend(state.devices.keys().cloned().map(Topic::Device));
        all.extend(state.peers.keys().cloned().map(Topic::Peer));
        (all, self.changes.subscribe())
    }

    fn notify(&self, topic: Topic) {
        // Sending fails only when there is no viewer.
        let _ = self.changes.send(topic);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Applies a change to the rows of one kind, and says whether they may have changed.
fn update_rows<K: ResourceExt>(rows: &mut BTreeMap<String, Value>, change: &Change<K>, row: fn(&K) -> Value) -> bool {
    match change {
        Change::Applied(object) => {
            let row = row(object);
            return rows.insert(Change::<K>::key(object.meta()), row.clone()) != Some(row);
        }
        Change::Deleted(metadata) => drop(rows.remove(&Change::<K>::key(metadata))),
        Change::Listed(keys) => rows.retain(|key, _| keys.contains(key)),
        Change::Failed(_) => return false,
    }
    true
}

/// The page's word for a change, if the peer became Ready or stopped being Ready.
fn what_happened(Replacement { old, new, .. }: &Replacement) -> Option<&'static str> {
    let was_ready = old.as_ref().is_some_and(|old| old.is_ready());
    let is_ready = new.as_ref().is_some_and(|new| new.is_ready());
    if was_ready == is_ready {
        return None;
    }
    Some(match new {
        Some(_) if is_ready => "arrived",
        Some(new) if new.spec.presence == Presence::Departed => "left",
        Some(_) => "lost",
        None => "deleted",
    })
}
