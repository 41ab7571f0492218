//! The index's tables, and how a change from a watch updates them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use kube::core::PartialObjectMeta;
use lanyard_cluster::{Change, Mirror, Schedule};
use lanyard_crds::assignment::Placement;
use lanyard_crds::identity::identity;
use lanyard_crds::{PeerNode, Presence, labels, names};

use super::Name;
use super::claims::{Claims, Seniority};
use super::counts::{PeerCounts, counted_as};
use super::input::Input;
use super::leases::Leases;
use super::seniority;
use super::sites::Sites;
use crate::dns::ZoneName;
use crate::phase::Periods;
use crate::replacement::Replacement;

/// Changes to Sites are gathered, so that every peer is placed again no more often than this.
const PLACEMENT_INTERVAL: Duration = Duration::from_millis(250);

/// One PeerNode, and what the index has worked out about it.
#[derive(Debug)]
pub(super) struct Record {
    pub object: Arc<PeerNode>,
    /// When this replica first saw the current spec.
    pub spec_seen: Instant,
    pub placement: Placement,
    /// The DNS name that the peer asks for, relative to the zone.
    pub wanted_name: Name,
    pub seniority: Seniority,
}

impl Record {
    /// Whether both records ask for the same DNS name, with the same rank, for the same peer.
    fn has_same_claim(&self, other: &Self) -> bool {
        self.wanted_name == other.wanted_name
            && self.seniority == other.seniority
            && seniority::recorded(&self.object) == seniority::recorded(&other.object)
            && identity(&self.object) == identity(&other.object)
    }
}

/// Every PeerNode, with the Sites, Nodes and Leases that decide its status.
#[derive(Debug)]
pub struct Index {
    pub(super) zone: ZoneName,
    pub(super) periods: Periods,
    pub(super) peers: HashMap<Name, Record>,
    /// The peers that are observed from each Node.
    by_node: HashMap<String, HashSet<Name>>,
    peers_are_synced: bool,
    /// How many records have been made. It numbers the claims in the order of their arrival.
    arrivals: u64,
    nodes: Mirror<PartialObjectMeta<Node>>,
    pub(super) sites: Sites,
    pub(super) leases: Leases,
    pub(super) claims: Claims,
    pub(super) counts: PeerCounts,
    /// When each peer is next to be reconciled.
    pub(super) schedule: Schedule,
    /// When every peer is to be placed again, if the Sites or the list of Nodes have changed since the last time.
    pub(super) placement_due: Option<Instant>,
    last_placement: Option<Instant>,
}

impl Index {
    /// An empty index, which gives out names in `zone`.
    pub fn new(zone: ZoneName, periods: Periods) -> Self {
        Self {
            zone,
            periods,
            peers: HashMap::new(),
            by_node: HashMap::new(),
            peers_are_synced: false,
            arrivals: 0,
            nodes: Mirror::default(),
            sites: Sites::default(),
            leases: Leases::default(),
            claims: Claims::default(),
            counts: PeerCounts::default(),
            schedule: Schedule::default(),
            placement_due: None,
            last_placement: None,
        }
    }

    /// Whether every watch has delivered its first list.
    pub fn is_synced(&self) -> bool {
        self.peers_are_synced && self.nodes.is_synced && self.sites.is_synced && self.leases.is_synced
    }

    /// Every PeerNode with its name, in no particular order.
    pub fn peers(&self) -> impl Iterator<Item = (&Name, &Arc<PeerNode>)> {
        self.peers.iter().map(|(name, record)| (name, &record.object))
    }

    /// How many PeerNodes there are in each phase and at each site.
    pub fn counts(&self) -> &PeerCounts {
        &self.counts
    }

    /// What the Leases say of the sidecars and of the API server.
    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    /// Takes in a change from a watch, and returns the PeerNodes that it created, changed or deleted.
    pub fn observe(&mut self, now: Instant, input: Input) -> Vec<Replacement> {
        match input {
            Input::Peer(change) => return self.observe_peer(now, *change),
            Input::Site(change) => {
                let peers_may_move = self.sites.observe(now, *change);
                if peers_may_move {
                    self.place_all_soon(now);
                }
            }
            Input::Node(change) => self.observe_node(now, *change),
            Input::Lease(change) => {
                let peers = self.leases.observe(now, *change);
                self.enqueue(now, &peers);
            }
        }
        Vec::new()
    }

    /// Looks at what changes with time alone. Call it about once a second.
    pub fn do_chores(&mut self, now: Instant) {
        let peers = self.leases.sweep();
        self.enqueue(now, &peers);
    }

    /// Places every peer again, if that is due.
    pub(super) fn place_all_if_due(&mut self, now: Instant) {
        if self.placement_due.take_if(|due| *due <= now).is_some() {
            self.last_placement = Some(now);
            self.place_again(now, self.peers.keys().cloned().collect());
        }
    }

    fn place_all_soon(&mut self, now: Instant) {
        let earliest = self.last_placement.map_or(now, |last| last + PLACEMENT_INTERVAL);
        self.placement_due.get_or_insert(earliest.max(now));
    }

    fn observe_peer(&mut self, now: Instant, change: Change<PeerNode>) -> Vec<Replacement> {
        match change {
            Change::Applied(mut object) => {
                drop_stream_details(&mut object);
                let name = object.name_any();
                // A relist repeats nearly every object as it was.
                if self.peers.get(name.as_str()).is_some_and(|old| *old.object == object) {
                    return Vec::new();
                }
                // A copy saves memory, because it has none of the spare capacity that decoding leaves.
                let copy = Arc::new(object.clone());
                vec![self.replace(now, name.into(), Some(copy))]
            }
            Change::Deleted(metadata) => vec![self.replace(now, metadata.name.unwrap_or_default().into(), None)],
            Change::Listed(listed) => {
                self.peers_are_synced = true;
                let gone: Vec<Name> = self.peers.keys().filter(|name| !listed.contains(&***name)).cloned().collect();
                gone.into_iter().map(|name| self.replace(now, name, None)).collect()
            }
            Change::Failed(_) => Vec::new(),
        }
    }

    fn observe_node(&mut self, now: Instant, mut change: Change<PartialObjectMeta<Node>>) {
        let changed_node = match &mut change {
            Change::Applied(node) => {
                // Only a Node's labels have a bearing on where its peers belong.
                node.metadata.annotations = None;
                if self.nodes.objects.get(&node.name_any()).is_some_and(|known| known.labels() == node.labels()) {
                    return;
                }
                node.metadata.name.clone()
            }
            Change::Deleted(metadata) => metadata.name.clone(),
            Change::Listed(_) => None,
            Change::Failed(_) => return,
        };
        self.nodes.apply(change);
        match changed_node {
            Some(node) if self.nodes.is_synced => {
                self.place_again(now, self.by_node.get(&node).into_iter().flatten().cloned().collect());
            }
            Some(_) => {}
            None => self.place_all_soon(now),
        }
    }

    /// The site that a peer belongs to. A Node that has been removed counts as one of the site that the peer is at, so
    /// that the peer keeps its name. After a restore, only the peer's label says which that is.
    fn place(&self, object: &PeerNode) -> Placement {
        let node_labels = observer_node(object).and_then(|node| match self.nodes.objects.get(node) {
            Some(node) => Some(node.labels()),
            None if object.status.is_some() => self.sites.map.selector_of(object.site()),
            None => self.sites.map.selector_of(object.labels().get(labels::SITE)?),
        });
        self.sites.map.place(&object.spec, node_labels)
    }

    /// Moves these peers to the sites where they belong.
    fn place_again(&mut self, now: Instant, names: Vec<Name>) {
        for name in names {
            if let Some(record) = self.peers.get(&name)
                && self.place(&record.object) != record.placement
            {
                self.replace(now, name, Some(record.object.clone()));
            }
        }
    }

    /// Adds, changes or removes a record. Nothing else does, so that every table stays in step with the records.
    fn replace(&mut self, now: Instant, name: Name, object: Option<Arc<PeerNode>>) -> Replacement {
        // The stored key is used again, so that the tables go on sharing one copy of the name.
        let (name, old) = match self.peers.remove_entry(&name) {
            Some((stored_name, old)) => (stored_name, Some(old)),
            None => (name, None),
        };
        let new = object.map(|object| self.new_record(now, object, old.as_ref()));
        let is_same_claim = matches!((&old, &new), (Some(old), Some(new)) if old.has_same_claim(new));

        self.schedule.remove(&name);
        if let Some(old) = &old {
            self.remove_from_tables(&name, &old.object);
            if !is_same_claim {
                let affected = self.claims.remove(&old.wanted_name, old.seniority);
                self.enqueue(now, &affected);
            }
        }
        let mut replacement = Replacement { name: name.clone(), old: old.map(|old| old.object), new: None };
        if let Some(new) = new {
            self.add_to_tables(now, &name, &new.object);
            if !is_same_claim {
                let affected = self.claims.add(&new.wanted_name, new.seniority, &name);
                self.enqueue(now, &affected);
            }
            self.schedule.add(&name, now);
            replacement.new = Some(new.object.clone());
            self.peers.insert(name, new);
        }
        self.note_change(now, &replacement);
        replacement
    }

    /// Tells the Sites and the Leases what a change to a peer means for them.
    fn note_change(&mut self, now: Instant, Replacement { old, new, .. }: &Replacement) {
        let counted = [old, new].map(|object| counted_as(object.as_ref()?));
        if counted[0] != counted[1] {
            for (site, _) in counted.into_iter().flatten() {
                self.sites.count_changed(now, site);
            }
        }
        let is_present = new.as_ref().is_some_and(|new| new.spec.presence == Presence::Present);
        if let Some(old) = old.as_ref().filter(|old| old.spec.presence == Presence::Lost && old.is_ready())
            && let Some(observer) = &old.spec.observer
            && is_present
        {
            self.leases.note_rescue(now, &observer.name);
        }
    }

    /// Counts a peer, and lists it under its observer and its observer's Node.
    fn add_to_tables(&mut self, now: Instant, name: &Name, object: &PeerNode) {
        self.counts.add(object);
        if let Some(observer) = &object.spec.observer {
            self.leases.add_peer(now, &observer.name, name);
        }
        if let Some(node) = observer_node(object) {
            self.by_node.entry(node.clone()).or_default().insert(name.clone());
        }
    }

    /// Undoes [`add_to_tables`](Self::add_to_tables).
    fn remove_from_tables(&mut self, name: &Name, object: &PeerNode) {
        self.counts.remove(object);
        if let Some(observer) = &object.spec.observer {
            self.leases.remove_peer(&observer.name, name);
        }
        if let Some(node) = observer_node(object)
            && let Some(names) = self.by_node.get_mut(node)
        {
            names.remove(name);
            if names.is_empty() {
                self.by_node.remove(node);
            }
        }
    }

    /// The record for `object`, which keeps whatever still holds of the `old` one.
    fn new_record(&mut self, now: Instant, object: Arc<PeerNode>, old: Option<&Record>) -> Record {
        // An object that was deleted and created again inherits nothing.
        let old = old.filter(|old| old.object.metadata.uid == object.metadata.uid);
        let placement = self.place(&object);
        let wanted_name: Name = names::peer_name(&object.spec.name, &placement.name).into();
        self.arrivals += 1;
        let seniority = match old {
            Some(old) if old.wanted_name == wanted_name => {
                Seniority { since: seniority::since(&object), ..old.seniority }
            }
            _ => self.seniority_of_new_claim(&object, &wanted_name),
        };
        let spec_seen = match old {
            Some(old) if old.object.metadata.generation == object.metadata.generation => old.spec_seen,
            _ => now,
        };
        Record { object, spec_seen, placement, wanted_name, seniority }
    }

    fn seniority_of_new_claim(&self, object: &PeerNode, wanted_name: &str) -> Seniority {
        let has_name = object.status.as_ref().is_some_and(|status| status.dns_name == self.zone.qualify(wanted_name));
        Seniority { since: seniority::since(object), is_challenger: !has_name, arrival: self.arrivals }
    }

    /// Schedules these peers to be reconciled at once.
    fn enqueue(&mut self, now: Instant, names: &[Name]) {
        for name in names {
            self.schedule.add(name, now);
        }
    }
}

/// The name of the Node that the peer's observer runs on.
fn observer_node(object: &PeerNode) -> Option<&String> {
    object.spec.observer.as_ref()?.node.as_ref()
}

/// Keeps only each stream's name and URL. The operator never writes a spec, and the rest would double its memory. An
/// SDP is left empty, which still shows that there is one.
fn drop_stream_details(object: &mut PeerNode) {
    for stream in &mut object.spec.streams {
        stream.attributes.clear();
        if let Some(sdp) = &mut stream.sdp {
            sdp.clear();
        }
    }
}
