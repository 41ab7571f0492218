//! Lets a pod be scheduled once the peers that it is to be near are there.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use k8s_openapi::api::core::v1::{ObjectReference, Pod};
use kube::api::Patch;
use kube::core::{Selector, SelectorExt};
use kube::{Resource, ResourceExt};
use lanyard_cluster::internals::{Needs, selector_of};
use lanyard_cluster::{Change, Schedule};
use lanyard_crds::PeerNode;
use lanyard_crds::labels::{NEAR, WAITING};
use serde_json::json;

use super::pod::{GATE, set_required_affinity};
use crate::events::Notice;
use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::replacement::Replacement;
use crate::time::Now;

#[derive(Debug)]
struct WaitingPod {
    pod: Pod,
    /// `None` if someone has removed the annotation. An error says what is wrong with it.
    selector: Option<Result<Selector, String>>,
    /// The Ready peers that match.
    peers: BTreeMap<Arc<str>, Arc<PeerNode>>,
    /// Whether an Event says why it waits.
    is_explained: bool,
}

/// The pods that the webhook has given a scheduling gate, by `<namespace>/<name>`.
#[derive(Debug, Default)]
pub struct WaitingPods {
    pods: HashMap<Arc<str>, WaitingPod>,
    /// Whether the index has listed every peer. Until then, a pod might be placed near only some of its peers.
    pub peers_are_synced: bool,
    schedule: Schedule,
    notices: Vec<(ObjectReference, Notice)>,
}

impl WaitingPods {
    /// Takes in a change from the watch of waiting pods. A pod that is new or changed selects from `peers`.
    pub fn observe<'a>(
        &mut self,
        now: Instant,
        change: Change<Pod>,
        peers: impl Iterator<Item = (&'a Arc<str>, &'a Arc<PeerNode>)>,
    ) {
        match change {
            Change::Applied(pod) => {
                let key: Arc<str> = Change::<Pod>::key(&pod.metadata).into();
                let selector = selector_of(&pod.metadata);
                let is_explained = self.pods.get(&key).is_some_and(|old| old.is_explained && old.selector == selector);
                let mut waiting = WaitingPod { pod, selector, peers: BTreeMap::new(), is_explained };
                for (name, peer) in peers {
                    waiting.replace_peer(name, Some(peer));
                }
                self.schedule.add(&key, now);
                self.pods.insert(key, waiting);
            }
            Change::Deleted(metadata) => {
                let key = Change::<Pod>::key(&metadata).into();
                self.pods.remove(&key);
                self.schedule.remove(&key);
            }
            Change::Listed(keys) => self.pods.retain(|key, _| keys.contains(&**key)),
            Change::Failed(_) => {}
        }
    }

    /// Takes in a change to one PeerNode.
    pub fn replace(&mut self, now: Instant, Replacement { name, new, .. }: &Replacement) {
        for (key, waiting) in &mut self.pods {
            waiting.replace_peer(name, new.as_ref());
            if waiting.peers.contains_key(name) {
                self.schedule.add(key, now);
            }
        }
    }
}

impl WaitingPod {
    fn replace_peer(&mut self, name: &Arc<str>, peer: Option<&Arc<PeerNode>>) {
        match (&self.selector, peer) {
            (Some(Ok(selector)), Some(peer)) if peer.is_ready() && selector.matches(peer.labels()) => {
                self.peers.insert(name.clone(), peer.clone())
            }
            _ => self.peers.remove(name),
        };
    }

    /// What its Node needs. An error says why it must go on waiting.
    fn needs(&self) -> Result<Needs, String> {
        let mut gates = self.pod.spec.iter().flat_map(|spec| spec.scheduling_gates.iter().flatten());
        match &self.selector {
            Some(selector) if gates.any(|gate| gate.name == GATE) => {
                let selector = selector.as_ref().map_err(String::clone)?;
                let needs = Needs::of(self.peers.values().map(Arc::as_ref));
                needs.ok_or_else(|| format!("no Ready peer matches {NEAR}: {selector}"))
            }
            // Someone has taken away the annotation or the gate, and so has let the pod go anywhere.
            _ => Ok(Needs::default()),
        }
    }

    /// The write that gives the pod its affinity, and removes the gate.
    fn release(&self, needs: &Needs) -> Write {
        let spec = self.pod.spec.as_ref();
        let gates = spec.into_iter().flat_map(|spec| spec.scheduling_gates.iter().flatten());
        let other_gates: Vec<_> = gates.filter(|gate| gate.name != GATE).collect();
        let mut patch = json!({"metadata": {"labels": {WAITING: null}}, "spec": {"schedulingGates": other_gates}});
        let node_affinity = spec.and_then(|spec| spec.affinity.as_ref()?.node_affinity.as_ref());
        let own = node_affinity.and_then(|it| it.required_during_scheduling_ignored_during_execution.as_ref());
        let affinity = needs.affinity_of_existing_pod(own);
        let note = match affinity {
            Some(_) => format!("The pod's peers are Ready. Its Node needs the label {}.", needs.describe()),
            None => "The pod may run on any Node, because no peer of it names a network.".to_owned(),
        };
        set_required_affinity(&mut patch, affinity);
        let fields = vec!["spec.schedulingGates".to_owned()];
        let write = Write::patch("pod_placement", &self.pod, Patch::Merge, patch, fields);
        Write { notices: vec![Notice::normal("Placed", note)], ..write }
    }
}

impl Reconciler for WaitingPods {
    fn deadline(&self) -> Option<Instant> {
        if self.peers_are_synced { self.schedule.deadline() } else { None }
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        self.deadline()?;
        let name = self.schedule.pop_due(now)?;
        Some((Key { kind: Kind::Pod, name }, Lane::Upkeep))
    }

    fn plan(&mut self, _: Now, Key { kind, name }: &Key) -> Vec<Write> {
        if *kind != Kind::Pod {
            return Vec::new();
        }
        let Some(waiting) = self.pods.get_mut(name) else { return Vec::new() };
        match waiting.needs() {
            Ok(needs) => return vec![waiting.release(&needs)],
            Err(reason) if !waiting.is_explained => {
                waiting.is_explained = true;
                let notice = Notice::warning("WaitingForPeers", format!("The pod is not scheduled yet: {reason}"));
                self.notices.push((waiting.pod.object_ref(&()), notice));
            }
            Err(_) => {}
        }
        Vec::new()
    }

    fn take_notices(&mut self) -> Vec<(ObjectReference, Notice)> {
        std::mem::take(&mut self.notices)
    }
}
