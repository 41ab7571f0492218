//! What the operator knows of the cluster, and the writes that would make it right.
//!
//! It does no I/O and reads no clock. Watches go in by [`Index::observe`], which schedules only the PeerNodes that a
//! change can affect; [`Index::poll`] then compares each with what it should be. A follower never polls, so its
//! schedule is complete on the day that it takes the lead.

mod census;
mod claims;
mod leases;
mod plan;
mod sites;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use kube::core::PartialObjectMeta;
use lanyard_cluster::{Change, Error, Mirror, Schedule};
use lanyard_crds::assignment::Placement;
use lanyard_crds::{PeerNode, Site, names};

use crate::dns::ZoneName;
use crate::identity::identity;
use crate::phase::Periods;
use crate::replacement::Replacement;
use census::Census;
use claims::{Claims, Seniority};
use leases::Leases;
use sites::Sites;

type Name = Arc<str>;

#[derive(Debug)]
pub enum Input {
    Peer(Box<Change<PeerNode>>),
    Site(Box<Change<Site>>),
    Node(Box<Change<PartialObjectMeta<Node>>>),
    Lease(Box<Change<Lease>>),
}

impl Input {
    pub fn failure(&self) -> Option<&Error> {
        match self {
            Self::Peer(change) => change.failure(),
            Self::Site(change) => change.failure(),
            Self::Node(change) => change.failure(),
            Self::Lease(change) => change.failure(),
        }
    }
}

#[derive(Debug)]
struct Record {
    object: Arc<PeerNode>,
    spec_seen: Instant,
    placement: Placement,
    /// The name inside the zone that it asks for.
    wanted: Name,
    seniority: Seniority,
    /// A write was planned from this version. Nothing more is, until the watch brings the next.
    is_outdated: bool,
}

#[derive(Debug)]
pub struct Index {
    zone: ZoneName,
    periods: Periods,
    peers: HashMap<Name, Record>,
    /// The peers that are observed from each Node.
    by_node: HashMap<String, HashSet<Name>>,
    peers_are_synced: bool,
    arrivals: u64,
    nodes: Mirror<PartialObjectMeta<Node>>,
    sites: Sites,
    leases: Leases,
    claims: Claims,
    census: Census,
    schedule: Schedule,
}

impl Index {
    pub fn new(zone: ZoneName, periods: Periods) -> Self {
        let (peers, by_node, nodes, sites, leases, claims, census, schedule) = Default::default();
        Self {
            zone,
            periods,
            peers,
            by_node,
            peers_are_synced: false,
            arrivals: 0,
            nodes,
            sites,
            leases,
            claims,
            census,
            schedule,
        }
    }

    pub fn is_synced(&self) -> bool {
        self.peers_are_synced && self.nodes.is_synced && self.sites.is_synced() && self.leases.is_synced
    }

    pub fn peers(&self) -> impl Iterator<Item = &Arc<PeerNode>> {
        self.peers.values().map(|record| &record.object)
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    pub fn observe(&mut self, now: Instant, input: Input) -> Vec<Replacement> {
        match input {
            Input::Peer(change) => return self.observe_peer(now, *change),
            Input::Site(change) => {
                if self.sites.observe(*change) {
                    self.place_again(now, None);
                }
            }
            Input::Node(change) => self.observe_node(now, *change),
            Input::Lease(change) => {
                let peers = self.leases.observe(now, *change);
                self.touch(now, peers);
            }
        }
        Vec::new()
    }

    /// Looks at what changes with time alone. Call it about once a second.
    pub fn do_chores(&mut self, now: Instant) {
        let peers = self.leases.sweep();
        self.touch(now, peers);
        self.sites.review();
    }

    fn observe_peer(&mut self, now: Instant, change: Change<PeerNode>) -> Vec<Replacement> {
        match change {
            // A relist repeats nearly everything.
            Change::Applied(object) if self.peers.get(&*object.name_any()).is_some_and(|old| *old.object == object) => {
                Vec::new()
            }
            // A copy has none of the spare room that decoding leaves.
            Change::Applied(object) => {
                vec![self.replace(now, object.name_any().into(), Some(Arc::new(object.clone())))]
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
        let node = match &mut change {
            Change::Applied(node) => {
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
        if self.nodes.is_synced {
            self.place_again(now, node.as_ref());
        }
    }

    fn place(&self, object: &PeerNode) -> Placement {
        let node = observer_node(object).and_then(|node| self.nodes.objects.get(node));
        self.sites.map.place(&object.spec, node.map(ResourceExt::labels))
    }

    /// Moves the peers that are observed from `node`, or else any peer, to where they now belong.
    fn place_again(&mut self, now: Instant, node: Option<&String>) {
        let names: Vec<&Name> = match node {
            Some(node) => self.by_node.get(node).into_iter().flatten().collect(),
            None => self.peers.keys().collect(),
        };
        let moved = |name: &Name| {
            let record = self.peers.get(name).filter(|record| self.place(&record.object) != record.placement)?;
            Some((name.clone(), record.object.clone()))
        };
        for (name, object) in names.into_iter().filter_map(moved).collect::<Vec<_>>() {
            self.replace(now, name, Some(object));
        }
    }

    /// The one place where a record comes, changes or goes, so that every table follows it.
    fn replace(&mut self, now: Instant, name: Name, object: Option<Arc<PeerNode>>) -> Replacement {
        // The tables go on sharing one copy of the name.
        let (name, old) = self.peers.remove_entry(&name).map_or((name, None), |(name, old)| (name, Some(old)));
        let new = object.map(|object| self.record(now, object, old.as_ref()));
        let claim = |record: &Record| (record.wanted.clone(), record.seniority, identity(&record.object).1.to_owned());
        let is_same_claim = old.as_ref().map(claim) == new.as_ref().map(claim);

        self.schedule.remove(&name);
        if let Some(Record { object, wanted, seniority, .. }) = &old {
            self.census.count(object, -1);
            object.spec.observer.iter().for_each(|observer| self.leases.remove_peer(&observer.name, &name));
            if let Some(node) = observer_node(object)
                && self.by_node.get_mut(node).is_some_and(|names| names.remove(&name) && names.is_empty())
            {
                self.by_node.remove(node);
            }
            if !is_same_claim {
                let rivals = self.claims.remove(wanted, *seniority);
                self.touch(now, rivals);
            }
        }
        if let Some(Record { object, wanted, seniority, .. }) = &new {
            self.census.count(object, 1);
            object.spec.observer.iter().for_each(|observer| self.leases.add_peer(now, &observer.name, &name));
            if let Some(node) = observer_node(object) {
                self.by_node.entry(node.clone()).or_default().insert(name.clone());
            }
            if !is_same_claim {
                let rivals = self.claims.add(wanted, *seniority, &name);
                self.touch(now, rivals);
            }
            self.schedule.add(&name, now);
        }
        let replacement =
            Replacement { old: old.map(|old| old.object), new: new.as_ref().map(|new| new.object.clone()) };
        self.peers.extend(new.map(|record| (name, record)));
        replacement
    }

    fn record(&mut self, now: Instant, object: Arc<PeerNode>, old: Option<&Record>) -> Record {
        let old = old.filter(|old| old.object.metadata.uid == object.metadata.uid);
        let placement = self.place(&object);
        let wanted: Name = names::peer_name(&object.spec.name, &placement.name).into();
        self.arrivals += 1;
        let seniority = old.filter(|old| old.wanted == wanted).map_or_else(
            || Seniority {
                created: object.creation_timestamp().map_or(0, |time| time.0.as_second()),
                is_challenger: object
                    .status
                    .as_ref()
                    .is_none_or(|status| status.dns_name != self.zone.qualify(&wanted)),
                arrival: self.arrivals,
            },
            |old| old.seniority,
        );
        let same_spec = old.filter(|old| old.object.metadata.generation == object.metadata.generation);
        Record {
            spec_seen: same_spec.map_or(now, |old| old.spec_seen),
            is_outdated: old.is_some_and(|old| old.is_outdated && Arc::ptr_eq(&old.object, &object)),
            object,
            placement,
            wanted,
            seniority,
        }
    }

    fn touch(&mut self, now: Instant, names: Vec<Name>) {
        names.iter().for_each(|name| self.schedule.add(name, now));
    }
}

fn observer_node(object: &PeerNode) -> Option<&String> {
    object.spec.observer.as_ref()?.node.as_ref()
}
