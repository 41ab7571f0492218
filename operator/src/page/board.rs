//! The page's view of the PeerNodes. It shares the index's objects, and costs a map entry for each.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_crds::{PeerNode, Presence};
use serde::Serialize;
use tokio::sync::broadcast;

use crate::replacement::Replacement;

const MAX_RECENT: usize = 50;
/// A viewer that falls this many changes behind gets everything again.
const BACKLOG: usize = 4096;

/// An arrival or a loss.
#[derive(Clone, Debug, Serialize)]
pub struct Notice {
    time: Timestamp,
    key: String,
    name: String,
    what: &'static str,
}

#[derive(Debug, Default)]
struct State {
    peers: HashMap<Arc<str>, Arc<PeerNode>>,
    /// Newest first.
    recent: VecDeque<Notice>,
    is_open: bool,
}

#[derive(Clone, Debug)]
pub struct Board {
    state: Arc<Mutex<State>>,
    /// The names of the objects that change.
    changes: broadcast::Sender<Arc<str>>,
}

impl Default for Board {
    fn default() -> Self {
        Self { state: Arc::default(), changes: broadcast::Sender::new(BACKLOG) }
    }
}

impl Board {
    pub fn replace(&self, Replacement { old, new }: &Replacement) {
        let Some(object) = new.as_ref().or(old.as_ref()) else { return };
        let (key, mut state): (Arc<str>, _) = (object.name_any().into(), self.lock());
        let [was_ready, is_ready] = [old, new].map(|object| object.as_ref().is_some_and(|object| object.is_ready()));
        if state.is_open && was_ready != is_ready {
            let what = match new.as_ref().map(|new| new.spec.presence) {
                _ if is_ready => "arrived",
                Some(Presence::Departed) => "left",
                Some(_) => "lost",
                None => "deleted",
            };
            state.recent.push_front(Notice {
                time: Timestamp::now(),
                key: key.to_string(),
                name: object.spec.name.clone(),
                what,
            });
            state.recent.truncate(MAX_RECENT);
        }
        match new {
            Some(new) => state.peers.insert(key.clone(), new.clone()),
            None => state.peers.remove(&key),
        };
        // It fails only when nobody is looking.
        let _ = self.changes.send(key);
    }

    /// The first list is in, so what comes from now on is news.
    pub fn open(&self) {
        if !std::mem::replace(&mut self.lock().is_open, true) {
            let _ = self.changes.send("".into());
        }
    }

    pub fn is_open(&self) -> bool {
        self.lock().is_open
    }

    pub fn get(&self, key: &str) -> Option<Arc<PeerNode>> {
        self.lock().peers.get(key).cloned()
    }

    pub fn recent(&self) -> Vec<Notice> {
        self.lock().recent.iter().cloned().collect()
    }

    /// Every object's name, and the names of those that change after that.
    pub fn follow(&self) -> (Vec<Arc<str>>, broadcast::Receiver<Arc<str>>) {
        let state = self.lock();
        (state.peers.keys().cloned().collect(), self.changes.subscribe())
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
