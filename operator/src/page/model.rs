//! The page's view of the PeerNodes. It shares the index's objects, and costs a map entry for each.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_crds::{PeerNode, Presence};
use serde::Serialize;
use tokio::sync::broadcast;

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

#[derive(Debug, Default)]
struct State {
    peers: HashMap<Arc<str>, Arc<PeerNode>>,
    /// The latest transitions, newest first.
    recent: VecDeque<Transition>,
    is_synced: bool,
}

/// What the page shows. The controller changes it, and each viewer reads it through a clone.
#[derive(Clone, Debug)]
pub struct PageModel {
    state: Arc<Mutex<State>>,
    /// The names of the objects that change.
    changes: broadcast::Sender<Arc<str>>,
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
        self.notify(key);
    }

    /// Notes that the first list is complete. Only later changes count as arrivals and losses.
    pub fn set_synced(&self) {
        let mut state = self.lock();
        if state.is_synced {
            return;
        }
        state.is_synced = true;
        drop(state);
        // No object has the empty name. It only wakes the viewers, so that they learn that the list is complete.
        self.notify("".into());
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

    /// Every object's name, and the names of those that change after that.
    pub fn subscribe(&self) -> (Vec<Arc<str>>, broadcast::Receiver<Arc<str>>) {
        let state = self.lock();
        (state.peers.keys().cloned().collect(), self.changes.subscribe())
    }

    fn notify(&self, key: Arc<str>) {
        // Sending fails only when there is no viewer.
        let _ = self.changes.send(key);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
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
