//! Services whose endpoints are peers. Like the index, it does no I/O.

mod endpoints;
mod export;
mod hostnames;
mod labels;
mod packing;
mod slice;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use k8s_openapi::api::core::v1::{ObjectReference, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::{Resource, ResourceExt};
use lanyard_cluster::{Change, Schedule};
use lanyard_crds::PeerNode;
use lanyard_crds::labels::PEER_SELECTOR;

use crate::events::Notice;
use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::replacement::Replacement;
use crate::time::Now;
use export::Export;
pub use labels::MANAGED_BY;
use labels::service_key;
use slice::StoredSlice;

/// A change from one of the two watches that feed the exports.
#[derive(Debug)]
pub enum Input {
    Service(Box<Change<Service>>),
    Slice(Box<Change<EndpointSlice>>),
}

/// Every annotated Service, and Lanyard's EndpointSlices. All keys are `<namespace>/<name>`.
#[derive(Debug, Default)]
pub struct Exports {
    exports: HashMap<Arc<str>, Export>,
    slices: BTreeMap<String, StoredSlice>,
    services_are_synced: bool,
    slices_are_synced: bool,
    /// Whether the index has listed every peer. Until then, the slices would leave out peers that exist.
    pub peers_are_synced: bool,
    schedule: Schedule,
    /// The warnings that have yet to be recorded, each with its Service.
    notices: Vec<(ObjectReference, Notice)>,
}

impl Exports {
    /// Takes in a change from a watch. A Service that is new or changed selects its members from `peers`.
    pub fn observe<'a>(
        &mut self,
        now: Instant,
        input: Input,
        peers: impl Iterator<Item = (&'a Arc<str>, &'a Arc<PeerNode>)>,
    ) {
        let affected = match input {
            Input::Service(change) => self.observe_service(*change, peers),
            Input::Slice(change) => self.observe_slice(*change),
        };
        for key in affected {
            self.schedule.add(&key, now);
        }
    }

    /// Takes in a change to one PeerNode.
    pub fn replace(&mut self, now: Instant, Replacement { name, old, new }: &Replacement) {
        let is_same_endpoint = matches!((old, new), (Some(old), Some(new)) if is_same_to_services(old, new));
        for (key, export) in &mut self.exports {
            if export.replace_peer(name, new.as_ref()) && !is_same_endpoint {
                // A comparison goes through all the members, so a crowd's changes are gathered.
                let earliest = export.last_planned.map_or(now, |last| last + packing::WRITE_INTERVAL);
                self.schedule.add(key, earliest.max(now));
            }
        }
    }

    fn is_synced(&self) -> bool {
        self.services_are_synced && self.slices_are_synced && self.peers_are_synced
    }

    /// Returns the keys of the Services that the change affects.
    fn observe_service<'a>(
        &mut self,
        change: Change<Service>,
        peers: impl Iterator<Item = (&'a Arc<str>, &'a Arc<PeerNode>)>,
    ) -> Vec<Arc<str>> {
        match change {
            Change::Applied(service) if service.annotations().contains_key(PEER_SELECTOR) => {
                let key: Arc<str> = Change::<Service>::key(&service.metadata).into();
                let mut export = Export::new(service);
                if let Some(old) = self.exports.remove(&key)
                    && old.service.uid() == export.service.uid()
                {
                    export.recorded_notes = old.recorded_notes;
                }
                for (name, peer) in peers {
                    export.replace_peer(name, Some(peer));
                }
                self.exports.insert(key.clone(), export);
                vec![key]
            }
            Change::Applied(Service { metadata, .. }) | Change::Deleted(metadata) => {
                let removed = self.exports.remove_entry(Change::<Service>::key(&metadata).as_str());
                removed.map(|(key, _)| key).into_iter().collect()
            }
            Change::Listed(keys) => {
                self.services_are_synced = true;
                self.exports.extract_if(|key, _| !keys.contains(&**key)).map(|(key, _)| key).collect()
            }
            Change::Failed(_) => Vec::new(),
        }
    }

    /// Returns the keys of the Services that the change affects.
    fn observe_slice(&mut self, change: Change<EndpointSlice>) -> Vec<Arc<str>> {
        let owner = |slice: &StoredSlice| service_key(&slice.metadata).into();
        match change {
            Change::Applied(slice) => {
                let slice = StoredSlice::of(slice);
                let new_owner = owner(&slice);
                let old = self.slices.insert(Change::<EndpointSlice>::key(&slice.metadata), slice);
                old.iter().map(owner).chain([new_owner]).collect()
            }
            Change::Deleted(metadata) => {
                self.slices.remove(&Change::<EndpointSlice>::key(&metadata)).iter().map(owner).collect()
            }
            Change::Listed(keys) => {
                self.slices_are_synced = true;
                self.slices.extract_if(.., |key, _| !keys.contains(key)).map(|(_, slice)| owner(&slice)).collect()
            }
            Change::Failed(_) => Vec::new(),
        }
    }
}

impl Reconciler for Exports {
    fn deadline(&self) -> Option<Instant> {
        if self.is_synced() { self.schedule.deadline() } else { None }
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        if !self.is_synced() {
            return None;
        }
        let name = self.schedule.pop_due(now)?;
        Some((Key { kind: Kind::Service, name }, Lane::Endpoints))
    }

    fn plan(&mut self, now: Now, Key { kind, name }: &Key) -> Vec<Write> {
        if *kind != Kind::Service {
            return Vec::new();
        }
        // A slice's name starts with its Service's.
        let prefix = format!("{name}-");
        let candidates = self.slices.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
        let stored: Vec<&StoredSlice> =
            candidates.map(|(_, slice)| slice).filter(|slice| service_key(&slice.metadata) == **name).collect();
        let Some(export) = self.exports.get_mut(name) else { return packing::delete(&stored) };
        let (writes, notices) = export.plan(now.instant, &stored);
        self.notices.extend(notices.into_iter().map(|notice| (export.service.object_ref(&()), notice)));
        writes
    }

    fn take_notices(&mut self) -> Vec<(ObjectReference, Notice)> {
        std::mem::take(&mut self.notices)
    }
}

/// Whether a change to a PeerNode leaves every Service as it is. A handover between sidecars does.
fn is_same_to_services(old: &PeerNode, new: &PeerNode) -> bool {
    old.is_ready() == new.is_ready()
        && old.labels() == new.labels()
        && old.spec.addresses == new.spec.addresses
        && old.spec.services == new.spec.services
        && old.metadata.uid == new.metadata.uid
        && old.dns_name() == new.dns_name()
}
