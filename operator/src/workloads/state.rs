//! The tables of PeerWorkloads and their Deployments, and how a change from a watch updates them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::Deployment;
use kube::ResourceExt;
use kube::core::SelectorExt;
use lanyard_cluster::{Change, Schedule};
use lanyard_crds::{PeerNode, PeerWorkload, labels};

use super::assign::{Assignment, Member, Name};
use super::deployment::Stored;
use super::settings::Settings;
use crate::replacement::Replacement;

/// The longest that a peer which matches a Device waits for that Device's label.
const WAIT_FOR_DEVICE: Duration = Duration::from_secs(5);
/// An assignment goes through all of a workload's peers, so changes are gathered for this long for each that it has.
const GATHERING_PER_PEER: Duration = Duration::from_micros(100);

/// A change from one of the watches that only PeerWorkloads need.
#[derive(Debug)]
pub enum Input {
    Workload(Box<Change<PeerWorkload>>),
    /// From the watch of the namespace with this name.
    Deployment(Name, Box<Change<Deployment>>),
}

/// What is known of the Deployments of a namespace in which PeerWorkloads may run.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Listing {
    Pending,
    Done,
    /// The words say why they cannot be listed.
    Failed(String),
}

/// A write of a Deployment that the API server has refused.
#[derive(Debug)]
pub(super) struct Refusal {
    pub is_of_create: bool,
    pub message: String,
}

/// One PeerWorkload.
#[derive(Debug)]
pub(super) struct Record {
    pub object: PeerWorkload,
    /// An error says what is wrong with the spec.
    pub settings: Result<Settings, String>,
    pub members: BTreeMap<Name, Member>,
    pub assignment: Assignment,
    pub assigned_at: Option<Instant>,
    /// By Deployment.
    pub refusals: BTreeMap<Name, Refusal>,
    /// Whether a write has been left for later because so many others are refused.
    pub is_holding_back: bool,
}

/// Every PeerWorkload. All keys are `<namespace>/<name>`.
#[derive(Debug, Default)]
pub struct Workloads {
    pub(super) namespaces: BTreeMap<Name, Listing>,
    pub(super) records: HashMap<Name, Record>,
    /// The Deployments of each workload, by their names. They may be known before their workload is.
    pub(super) stored: HashMap<Name, BTreeMap<Name, Stored>>,
    /// Whether the index has listed every peer. Until then, peers would seem to be away.
    pub peers_are_synced: bool,
    /// From when the index's view of the peers can be trusted, after the last outage.
    pub trusted_from: Option<Instant>,
    /// When each workload's Deployments are next to be assigned.
    pub(super) unassigned: Schedule,
    pub(super) deployment_schedule: Schedule,
    pub(super) status_schedule: Schedule,
}

impl Workloads {
    /// It makes Deployments only in these namespaces.
    pub fn new(namespaces: &[String]) -> Self {
        let names = namespaces.iter().map(|name| name.trim().to_lowercase()).filter(|name| !name.is_empty());
        Self { namespaces: names.map(|name| (name.into(), Listing::Pending)).collect(), ..Self::default() }
    }

    /// The namespaces whose Deployments it must be told of.
    pub fn namespaces(&self) -> impl Iterator<Item = &Name> {
        self.namespaces.keys()
    }

    /// Takes in a change from a watch. A PeerWorkload that is new or changed selects its members from `peers`.
    pub fn observe<'a>(
        &mut self,
        now: Instant,
        input: Input,
        peers: impl Iterator<Item = (&'a Name, &'a Arc<PeerNode>)>,
    ) {
        match input {
            Input::Workload(change) => match *change {
                Change::Applied(workload) => self.apply(now, workload, peers),
                Change::Deleted(metadata) => drop(self.records.remove(Change::<PeerWorkload>::key(&metadata).as_str())),
                Change::Listed(keys) => self.records.retain(|key, _| keys.contains(&**key)),
                Change::Failed(_) => {}
            },
            Input::Deployment(namespace, change) => self.observe_deployment(now, &namespace, *change),
        }
    }

    /// Takes in a change to one PeerNode. `matches_device` says whether it may be about to get a Device's label.
    pub fn replace(&mut self, now: Instant, Replacement { name, new, .. }: &Replacement, matches_device: bool) {
        let awaits_device =
            matches_device && new.as_ref().is_some_and(|new| !new.labels().contains_key(labels::DEVICE));
        for (key, record) in &mut self.records {
            let old = record.members.remove(name);
            let new = new.as_ref().filter(|new| record.selects(new));
            if let Some(object) = new.cloned() {
                let waited_until = old.as_ref().and_then(|old| old.awaits_device_until);
                let until = waited_until.unwrap_or(now + WAIT_FOR_DEVICE);
                record
                    .members
                    .insert(name.clone(), Member { object, awaits_device_until: awaits_device.then_some(until) });
            }
            if old.is_some() || new.is_some() {
                self.unassigned.add(key, record.next_assignment(now));
            }
        }
    }

    /// Gives every peer that is away its whole grace period anew. Call it on taking the lead.
    pub fn restart_periods(&mut self, now: Instant) {
        for (key, record) in &mut self.records {
            record.assignment = Assignment::default();
            self.unassigned.add(key, now);
        }
    }

    fn apply<'a>(
        &mut self,
        now: Instant,
        object: PeerWorkload,
        peers: impl Iterator<Item = (&'a Name, &'a Arc<PeerNode>)>,
    ) {
        let key: Name = Change::<PeerWorkload>::key(&object.metadata).into();
        self.status_schedule.add(&key, now);
        let old = self.records.remove(&key).filter(|old| old.object.uid() == object.uid());
        let record = match old {
            Some(old) if old.object.metadata.generation == object.metadata.generation => Record { object, ..old },
            old => {
                let mut record = Record::new(object, peers);
                record.assignment.away_since = old.map(|old| old.assignment.away_since).unwrap_or_default();
                self.unassigned.add(&key, now);
                record
            }
        };
        self.records.insert(key, record);
    }

    fn observe_deployment(&mut self, now: Instant, namespace: &Name, change: Change<Deployment>) {
        match change {
            Change::Applied(deployment) => {
                let name: Name = deployment.name_any().into();
                self.remove_deployment(now, namespace, &name);
                if let Some((workload, stored)) = Stored::of(deployment) {
                    let key: Name = format!("{namespace}/{workload}").into();
                    self.note_deployment_change(now, &key, namespace, &name);
                    self.stored.entry(key).or_default().insert(name, stored);
                }
            }
            Change::Deleted(metadata) => self.remove_deployment(now, namespace, &metadata.name.unwrap_or_default()),
            Change::Listed(listed) => {
                let of_namespace = self.stored.iter().filter(|(key, _)| namespace_of(key) == &**namespace);
                let names = of_namespace.flat_map(|(_, deployments)| deployments.keys());
                let gone: Vec<Name> =
                    names.filter(|name| !listed.contains(&format!("{namespace}/{name}"))).cloned().collect();
                for name in gone {
                    self.remove_deployment(now, namespace, &name);
                }
                self.set_listing(now, namespace, Listing::Done);
            }
            // A watch that has listed resumes where it was, so what is known stays good.
            Change::Failed(_) if self.namespaces.get(namespace) == Some(&Listing::Done) => {}
            Change::Failed(error) => self.set_listing(now, namespace, Listing::Failed(error.to_string())),
        }
    }

    fn set_listing(&mut self, now: Instant, namespace: &Name, listing: Listing) {
        self.namespaces.insert(namespace.clone(), listing);
        for key in self.records.keys().filter(|key| namespace_of(key) == &**namespace) {
            self.unassigned.add(key, now);
        }
    }

    fn remove_deployment(&mut self, now: Instant, namespace: &str, name: &str) {
        let mut of_namespace = self.stored.iter_mut().filter(|(key, _)| namespace_of(key) == namespace);
        let removed = of_namespace.find_map(|(key, all)| all.remove(name).map(|_| (key.clone(), all.is_empty())));
        let Some((key, was_last)) = removed else { return };
        if was_last {
            self.stored.remove(&key);
        }
        self.note_deployment_change(now, &key, namespace, name);
    }

    fn note_deployment_change(&mut self, now: Instant, workload: &Name, namespace: &str, name: &str) {
        let Some(record) = self.records.get(workload) else { return };
        self.unassigned.add(workload, record.next_assignment(now));
        self.deployment_schedule.add(&format!("{namespace}/{name}").into(), now);
    }
}

impl Record {
    fn new<'a>(object: PeerWorkload, peers: impl Iterator<Item = (&'a Name, &'a Arc<PeerNode>)>) -> Self {
        let mut record = Self {
            settings: Settings::of(&object.spec),
            object,
            members: BTreeMap::new(),
            assignment: Assignment::default(),
            assigned_at: None,
            refusals: BTreeMap::new(),
            is_holding_back: false,
        };
        for (name, peer) in peers {
            if record.selects(peer) {
                record.members.insert(name.clone(), Member { object: peer.clone(), awaits_device_until: None });
            }
        }
        record
    }

    fn selects(&self, peer: &PeerNode) -> bool {
        peer.is_ready() && self.settings.as_ref().is_ok_and(|settings| settings.selector.matches(peer.labels()))
    }

    /// When a change that comes now is to be taken into an assignment.
    fn next_assignment(&self, now: Instant) -> Instant {
        let size = self.members.len() + self.assignment.away_since.len();
        let gathering = GATHERING_PER_PEER * u32::try_from(size).unwrap_or(u32::MAX);
        self.assigned_at.map_or(now, |last| now.max(last + gathering))
    }
}

/// The namespace in a key.
pub(super) fn namespace_of(key: &str) -> &str {
    key.split_once('/').map_or(key, |(namespace, _)| namespace)
}
