//! Services whose endpoints are peers. Like the index, it does no I/O.

pub mod selector;
mod slices;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::{ObjectReference, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::core::{Selector, SelectorExt};
use kube::{Resource, ResourceExt};
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::PeerNode;
use lanyard_crds::labels::PEER_SELECTOR;

use crate::events::Notice;
use crate::replacement::Replacement;

/// The label that marks a slice as Lanyard's.
pub const MANAGED_BY: (&str, &str) = ("endpointslice.kubernetes.io/managed-by", "operator.lanyard.dev");
const SERVICE_NAME: &str = "kubernetes.io/service-name";
/// Every Node hears of every slice, so one Service's changes are gathered for this long after each write.
const GAP: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub enum Input {
    Service(Box<Change<Service>>),
    Slice(Box<Change<EndpointSlice>>),
}

/// What one Service needs.
#[derive(Debug)]
pub struct SliceChanges {
    key: String,
    pub service: ObjectReference,
    /// Those that exist have their resource version.
    pub put: Vec<EndpointSlice>,
    pub delete: Vec<EndpointSlice>,
    pub notices: Vec<Notice>,
}

#[derive(Debug)]
struct Export {
    service: Service,
    selector: Result<Selector, String>,
    members: BTreeMap<String, Arc<PeerNode>>,
    /// The notes that have been recorded as Events, and still hold.
    told: HashSet<String>,
}

/// A Service that may need a write.
#[derive(Debug, Default)]
struct Turn {
    is_dirty: bool,
    is_in_flight: bool,
    not_before: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Exports {
    /// Only annotated Services are kept. Keys are `<namespace>/<name>`.
    exports: HashMap<String, Export>,
    services_are_synced: bool,
    slices: Mirror<EndpointSlice>,
    turns: HashMap<String, Turn>,
}

impl Exports {
    pub fn observe<'a>(&mut self, input: Input, peers: impl Iterator<Item = &'a Arc<PeerNode>>) {
        match input {
            Input::Service(change) => self.observe_service(*change, peers),
            Input::Slice(change) => {
                let owners: Vec<String> = match &*change {
                    Change::Applied(EndpointSlice { metadata, .. }) | Change::Deleted(metadata) => {
                        vec![owner_key(metadata)]
                    }
                    Change::Listed(_) => self.exports.keys().cloned().collect(),
                    Change::Failed(_) => Vec::new(),
                };
                self.slices.apply(*change);
                owners.into_iter().for_each(|key| self.turns.entry(key).or_default().is_dirty = true);
            }
        }
    }

    pub fn replace(&mut self, Replacement { old, new }: &Replacement) {
        for (key, export) in &mut self.exports {
            let was_member = old.as_ref().is_some_and(|old| export.members.remove(&old.name_any()).is_some());
            if new.as_ref().is_some_and(|new| export.admit(new)) || was_member {
                self.turns.entry(key.clone()).or_default().is_dirty = true;
            }
        }
    }

    /// When [`poll`](Self::poll) may next have work.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.waiting().map(|(_, turn)| turn.not_before.unwrap_or(now)).min()
    }

    /// One Service's changes. Their result must be given to [`finish`](Self::finish).
    pub fn poll(&mut self, now: Instant) -> Option<Box<SliceChanges>> {
        loop {
            let key = self.waiting().find(|(_, turn)| turn.not_before.is_none_or(|at| at <= now))?.0.clone();
            self.turns.remove(&key);
            if let Some(changes) = self.reconcile(&key) {
                self.turns.insert(key, Turn { is_in_flight: true, ..Turn::default() });
                return Some(Box::new(changes));
            }
        }
    }

    /// The Service gets another turn either way, which after a success finds nothing to do.
    pub fn finish(&mut self, changes: &SliceChanges, succeeded: bool, retry_at: Instant) {
        self.turns.insert(
            changes.key.clone(),
            Turn { is_dirty: true, is_in_flight: false, not_before: Some(retry_at + GAP) },
        );
        if let Some(export) = self.exports.get_mut(&changes.key).filter(|_| succeeded) {
            export.told.extend(changes.notices.iter().map(|notice| notice.note.clone()));
        }
    }

    fn waiting(&self) -> impl Iterator<Item = (&String, &Turn)> {
        let is_synced = self.services_are_synced && self.slices.is_synced;
        self.turns.iter().filter(move |(_, turn)| is_synced && turn.is_dirty && !turn.is_in_flight)
    }

    fn observe_service<'a>(&mut self, change: Change<Service>, peers: impl Iterator<Item = &'a Arc<PeerNode>>) {
        let changed: Vec<String> = match change {
            Change::Applied(service) if service.annotations().contains_key(PEER_SELECTOR) => {
                let key = Change::<Service>::key(&service.metadata);
                let told =
                    self.exports.remove(&key).filter(|old| old.service.uid() == service.uid()).map(|old| old.told);
                let selector = selector::parse(&service.annotations()[PEER_SELECTOR]);
                let mut export = Export { service, selector, members: BTreeMap::new(), told: told.unwrap_or_default() };
                peers.for_each(|peer| _ = export.admit(peer));
                self.exports.insert(key.clone(), export);
                vec![key]
            }
            Change::Applied(Service { metadata, .. }) | Change::Deleted(metadata) => {
                self.exports.remove_entry(&Change::<Service>::key(&metadata)).map(|(key, _)| key).into_iter().collect()
            }
            Change::Listed(keys) => {
                self.services_are_synced = true;
                self.exports.extract_if(|key, _| !keys.contains(key)).map(|(key, _)| key).collect()
            }
            Change::Failed(_) => Vec::new(),
        };
        changed.into_iter().for_each(|key| self.turns.entry(key).or_default().is_dirty = true);
    }

    fn reconcile(&mut self, key: &str) -> Option<SliceChanges> {
        // A slice's name starts with its Service's.
        let candidates = self.slices.objects.range(key.to_owned()..).take_while(|(name, _)| name.starts_with(key));
        let owned = candidates.map(|(_, slice)| slice).filter(|slice| owner_key(&slice.metadata) == key);
        let mut existing: BTreeMap<String, &EndpointSlice> = owned.map(|slice| (slice.name_any(), slice)).collect();

        let namespace = key.split_once('/').map(|(namespace, _)| namespace.to_owned());
        let service = ObjectReference { namespace, ..ObjectReference::default() };
        let mut changes = SliceChanges { key: key.to_owned(), service, put: vec![], delete: vec![], notices: vec![] };
        if let Some(export) = self.exports.get_mut(key) {
            let (desired, notices) = export.desired();
            // A mistyped selector must not take a Service off the air.
            if desired.is_none() {
                existing.clear();
            }
            let changed = |slice: EndpointSlice| updated(existing.remove(&slice.name_any()), slice);
            changes.put = desired.into_iter().flatten().filter_map(changed).collect();
            let current: HashSet<&String> = notices.iter().map(|notice| &notice.note).collect();
            export.told.retain(|note| current.contains(note));
            changes.notices = notices.into_iter().filter(|notice| !export.told.contains(&notice.note)).collect();
            changes.service = export.service.object_ref(&());
        }
        changes.delete = existing.into_values().cloned().collect();
        (changes.put.len() + changes.delete.len() + changes.notices.len() > 0).then_some(changes)
    }
}

impl Export {
    /// Makes the peer a member if it should be one, and says whether it is.
    fn admit(&mut self, peer: &Arc<PeerNode>) -> bool {
        let is_member = peer.is_ready() && self.selector.as_ref().is_ok_and(|selector| selector.matches(peer.labels()));
        if is_member {
            self.members.insert(peer.name_any(), peer.clone());
        }
        is_member
    }

    /// `None` leaves the slices as they are.
    fn desired(&self) -> (Option<Vec<EndpointSlice>>, Vec<Notice>) {
        let has_own_endpoints = self.service.spec.as_ref().is_some_and(|spec| {
            spec.selector.as_ref().is_some_and(|selector| !selector.is_empty()) || spec.external_name.is_some()
        });
        match &self.selector {
            _ if has_own_endpoints => {
                let note =
                    format!("{PEER_SELECTOR} is ignored, because the Service has a selector or an external name.");
                (Some(Vec::new()), vec![Notice::warning("NotSelectorless", note)])
            }
            Err(problem) => {
                let note = format!("{PEER_SELECTOR} is invalid, so the endpoints stay as they are: {problem}.");
                (None, vec![Notice::warning("InvalidPeerSelector", note)])
            }
            Ok(_) => {
                let (slices, notices) = slices::desired(&self.service, self.members.values().map(Arc::as_ref));
                (Some(slices), notices)
            }
        }
    }
}

/// The slice to write, unless the existing one says the same. Other people's labels and annotations stay.
fn updated(existing: Option<&EndpointSlice>, desired: EndpointSlice) -> Option<EndpointSlice> {
    let Some(existing) = existing else { return Some(desired) };
    let ports = |slice: &EndpointSlice| slice.ports.clone().unwrap_or_default();
    let differs = existing.endpoints != desired.endpoints || ports(existing) != ports(&desired);
    differs.then(|| EndpointSlice { metadata: existing.metadata.clone(), ..desired })
}

fn owner_key(slice: &kube::api::ObjectMeta) -> String {
    let service = slice.labels.as_ref().and_then(|labels| labels.get(SERVICE_NAME));
    format!("{}/{}", slice.namespace.as_deref().unwrap_or_default(), service.map_or("", String::as_str))
}
