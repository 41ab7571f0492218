//! Services whose endpoints are peers. Like the index, it does no I/O.

mod export;
mod labels;
pub mod selector;
mod slices;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::{ObjectReference, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::{Resource, ResourceExt};
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::PeerNode;
use lanyard_crds::labels::PEER_SELECTOR;

use crate::events::Notice;
use crate::replacement::Replacement;
use export::Export;
pub use labels::MANAGED_BY;
use labels::service_key;

/// Every Node hears of every slice, so one Service's changes are gathered for this long after each write.
const WRITE_INTERVAL: Duration = Duration::from_millis(250);

/// A change from one of the two watches that feed the exports.
#[derive(Debug)]
pub enum Input {
    Service(Box<Change<Service>>),
    Slice(Box<Change<EndpointSlice>>),
}

/// The writes and the Events that one Service needs.
#[derive(Debug)]
pub struct SliceChanges {
    /// The Service's `<namespace>/<name>`.
    key: String,
    pub service: ObjectReference,
    /// The slices to create or replace. Those that exist have their resource version.
    pub put: Vec<EndpointSlice>,
    pub delete: Vec<EndpointSlice>,
    pub notices: Vec<Notice>,
}

/// The state of a Service that may need a write.
#[derive(Debug, Default)]
struct QueueEntry {
    /// Whether anything has changed since the Service was last reconciled.
    is_dirty: bool,
    is_in_flight: bool,
    not_before: Option<Instant>,
}

/// Every annotated Service, and Lanyard's EndpointSlices. All keys are `<namespace>/<name>`.
#[derive(Debug, Default)]
pub struct Exports {
    exports: HashMap<String, Export>,
    services_are_synced: bool,
    slices: Mirror<EndpointSlice>,
    queue: HashMap<String, QueueEntry>,
}

impl Exports {
    /// Takes in a change from a watch. A Service that is new or changed selects its members from `peers`.
    pub fn observe<'a>(&mut self, input: Input, peers: impl Iterator<Item = &'a Arc<PeerNode>>) {
        let affected = match input {
            Input::Service(change) => self.observe_service(*change, peers),
            Input::Slice(change) => self.observe_slice(*change),
        };
        for key in affected {
            self.queue.entry(key).or_default().is_dirty = true;
        }
    }

    /// Takes in a change to one PeerNode.
    pub fn replace(&mut self, Replacement { old, new }: &Replacement) {
        for (key, export) in &mut self.exports {
            let mut is_affected = false;
            if let Some(old) = old {
                is_affected |= export.remove(old);
            }
            if let Some(new) = new {
                is_affected |= export.add_if_selected(new);
            }
            if is_affected {
                self.queue.entry(key.clone()).or_default().is_dirty = true;
            }
        }
    }

    /// When [`poll`](Self::poll) may next have work.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if !self.is_synced() {
            return None;
        }
        self.waiting().map(|(_, entry)| entry.not_before.unwrap_or(now)).min()
    }

    /// One Service's changes. Their result must be given to [`finish`](Self::finish).
    pub fn poll(&mut self, now: Instant) -> Option<Box<SliceChanges>> {
        if !self.is_synced() {
            return None;
        }
        loop {
            let (key, _) = self.waiting().find(|(_, entry)| entry.not_before.is_none_or(|at| at <= now))?;
            let key = key.clone();
            self.queue.remove(&key);
            if let Some(changes) = self.reconcile(&key) {
                self.queue.insert(key, QueueEntry { is_in_flight: true, ..QueueEntry::default() });
                return Some(Box::new(changes));
            }
        }
    }

    /// Takes the result of a write. The Service is reconciled again either way, which after a success finds nothing
    /// to do.
    pub fn finish(&mut self, changes: &SliceChanges, succeeded: bool, retry_at: Instant) {
        let entry = QueueEntry { is_dirty: true, is_in_flight: false, not_before: Some(retry_at + WRITE_INTERVAL) };
        self.queue.insert(changes.key.clone(), entry);
        if succeeded && let Some(export) = self.exports.get_mut(&changes.key) {
            export.recorded_notes.extend(changes.notices.iter().map(|notice| notice.note.clone()));
        }
    }

    fn is_synced(&self) -> bool {
        self.services_are_synced && self.slices.is_synced
    }

    /// The Services that have changed, and have no write in flight.
    fn waiting(&self) -> impl Iterator<Item = (&String, &QueueEntry)> {
        self.queue.iter().filter(|(_, entry)| entry.is_dirty && !entry.is_in_flight)
    }

    /// Returns the keys of the Services that the change affects.
    fn observe_service<'a>(
        &mut self,
        change: Change<Service>,
        peers: impl Iterator<Item = &'a Arc<PeerNode>>,
    ) -> Vec<String> {
        match change {
            Change::Applied(service) if service.annotations().contains_key(PEER_SELECTOR) => {
                let key = Change::<Service>::key(&service.metadata);
                let mut export = Export::new(service);
                if let Some(old) = self.exports.remove(&key)
                    && old.service.uid() == export.service.uid()
                {
                    export.recorded_notes = old.recorded_notes;
                }
                for peer in peers {
                    export.add_if_selected(peer);
                }
                self.exports.insert(key.clone(), export);
                vec![key]
            }
            Change::Applied(Service { metadata, .. }) | Change::Deleted(metadata) => {
                let key = Change::<Service>::key(&metadata);
                let was_exported = self.exports.remove(&key).is_some();
                if was_exported { vec![key] } else { Vec::new() }
            }
            Change::Listed(keys) => {
                self.services_are_synced = true;
                self.exports.extract_if(|key, _| !keys.contains(key)).map(|(key, _)| key).collect()
            }
            Change::Failed(_) => Vec::new(),
        }
    }

    /// Returns the keys of the Services that the change affects.
    fn observe_slice(&mut self, change: Change<EndpointSlice>) -> Vec<String> {
        let affected = match &change {
            Change::Applied(EndpointSlice { metadata, .. }) | Change::Deleted(metadata) => vec![service_key(metadata)],
            Change::Listed(_) => self.exports.keys().cloned().collect(),
            Change::Failed(_) => Vec::new(),
        };
        self.slices.apply(change);
        affected
    }

    /// Compares a Service's slices with what they should be. One that is not exported should have none.
    fn reconcile(&mut self, key: &str) -> Option<SliceChanges> {
        // A slice's name starts with its Service's.
        let candidates = self.slices.objects.range(key.to_owned()..).take_while(|(name, _)| name.starts_with(key));
        let owned = candidates.map(|(_, slice)| slice).filter(|slice| service_key(&slice.metadata) == key);
        let mut existing: BTreeMap<String, &EndpointSlice> = owned.map(|slice| (slice.name_any(), slice)).collect();

        let namespace = key.split_once('/').map(|(namespace, _)| namespace.to_owned());
        let service = ObjectReference { namespace, ..ObjectReference::default() };
        let mut changes = SliceChanges { key: key.to_owned(), service, put: vec![], delete: vec![], notices: vec![] };
        if let Some(export) = self.exports.get_mut(key) {
            let (desired, mut notices) = export.desired();
            match desired {
                Some(desired) => changes.put = slices_to_put(desired, &mut existing),
                // A mistyped selector must not take away a Service's endpoints, so no slice is deleted.
                None => existing.clear(),
            }
            let current_notes: HashSet<&String> = notices.iter().map(|notice| &notice.note).collect();
            export.recorded_notes.retain(|note| current_notes.contains(note));
            notices.retain(|notice| !export.recorded_notes.contains(&notice.note));
            changes.notices = notices;
            changes.service = export.service.object_ref(&());
        }
        changes.delete = existing.into_values().cloned().collect();
        let is_up_to_date = changes.put.is_empty() && changes.delete.is_empty() && changes.notices.is_empty();
        if is_up_to_date { None } else { Some(changes) }
    }
}

/// The desired slices that are missing or differ. Every desired slice is taken out of `existing`, which leaves there
/// those that are not wanted.
fn slices_to_put(desired: Vec<EndpointSlice>, existing: &mut BTreeMap<String, &EndpointSlice>) -> Vec<EndpointSlice> {
    let ports = |slice: &EndpointSlice| slice.ports.clone().unwrap_or_default();
    let mut put = Vec::new();
    for slice in desired {
        match existing.remove(&slice.name_any()) {
            None => put.push(slice),
            Some(old) if old.endpoints == slice.endpoints && ports(old) == ports(&slice) => {}
            // The metadata is kept, so that other people's labels and annotations stay.
            Some(old) => put.push(EndpointSlice { metadata: old.metadata.clone(), ..slice }),
        }
    }
    put
}
