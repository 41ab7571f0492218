//! Which Deployment belongs to which peer: a pure function of one PeerWorkload's peers and Deployments.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use kube::ResourceExt;
use lanyard_cluster::internals::{Machine, machines};
use lanyard_crds::{PeerNode, PeerWorkload, names};

use super::binding::{Binding, Identity, first_url, identity_of};
use super::deployment::Stored;
use super::settings::Settings;

/// An object's name. Each table has its own keys: a PeerNode's or a Deployment's name, or `<namespace>/<name>`.
pub type Name = Arc<str>;

/// A Ready peer that the PeerWorkload selects.
#[derive(Debug)]
pub struct Member {
    pub object: Arc<PeerNode>,
    /// Until when it gets no Deployment of its own, because it may be about to join a Device that has one.
    pub awaits_device_until: Option<Instant>,
}

/// What to do with a Deployment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Put(Box<Binding>),
    /// Delete it. The words say why.
    Delete(&'static str),
}

pub struct Inputs<'a> {
    pub workload: &'a PeerWorkload,
    pub settings: &'a Settings,
    pub members: &'a BTreeMap<Name, Member>,
    pub stored: &'a BTreeMap<Name, Stored>,
    /// The last assignment.
    pub last: &'a Assignment,
    /// No absence counts from before this, because the operator was out of touch.
    pub trusted_from: Option<Instant>,
    pub now: Instant,
}

#[derive(Debug, Default)]
pub struct Assignment {
    /// By Deployment. Those that are as they should be have none.
    pub actions: BTreeMap<Name, Action>,
    /// By Deployment, since when its peer has been away.
    pub away_since: HashMap<Name, Instant>,
    /// How many machines match.
    pub machines: usize,
    /// How many of them have a Ready pod of the current template.
    pub served: usize,
    /// How many of them have no Deployment because of `maxPeers`.
    pub left_out: usize,
    /// When time alone next changes it.
    pub review_at: Option<Instant>,
}

/// The members that stand for one machine, and the Deployments that lead to them.
struct Group<'a> {
    machine: Machine<'a>,
    peers: Vec<&'a PeerNode>,
    /// The first is the one to keep.
    deployments: Vec<(&'a Name, &'a Stored)>,
}

pub fn assign(inputs: &Inputs<'_>) -> Assignment {
    let peers = inputs.members.values().map(|member| &*member.object);
    let new_group = |(machine, peers)| Group { machine, peers, deployments: Vec::new() };
    let mut groups: Vec<Group<'_>> = machines(peers).into_iter().map(new_group).collect();
    let mut assignment = Assignment { machines: groups.len(), ..Assignment::default() };
    for (name, stored) in distribute(inputs.stored, &mut groups) {
        if assignment.has_grace_ended(inputs, name) {
            assignment.actions.insert(name.clone(), Action::Delete("its peer has been away for the grace period"));
        } else {
            assignment.put(inputs, name, stored, stored.binding.clone());
        }
    }
    let (newcomers, known): (Vec<_>, Vec<_>) = groups.iter().partition(|group| group.deployments.is_empty());
    for group in known {
        assignment.update(inputs, group);
    }
    assignment.create(inputs, newcomers);
    assignment
}

/// Gives each Deployment to its Device's group, or else to its peer's. It returns those that have none.
fn distribute<'a>(stored: &'a BTreeMap<Name, Stored>, groups: &mut [Group<'a>]) -> Vec<(&'a Name, &'a Stored)> {
    let mut by_device = HashMap::new();
    let mut by_object = HashMap::new();
    let mut by_identity = HashMap::new();
    for (n, group) in groups.iter().enumerate() {
        by_device.extend(group.device().map(|device| (device, n)));
        for &peer in &group.peers {
            by_object.insert(peer.metadata.name.as_deref(), n);
            by_identity.insert(identity_of(peer), n);
        }
    }
    let mut unmatched = Vec::new();
    for (name, deployment) in stored {
        let binding = &deployment.binding;
        let of_device = binding.device.as_deref().and_then(|device| by_device.get(device));
        let of_object = by_object.get(&Some(binding.object.as_str()));
        match of_device.or(of_object).or(by_identity.get(&binding.identity())) {
            Some(&n) => groups[n].deployments.push((name, deployment)),
            None => unmatched.push((name, deployment)),
        }
    }
    for group in groups {
        let device = group.device();
        group.deployments.sort_by_key(|&(_, stored)| {
            let is_of_device = stored.binding.device.as_deref() == device;
            (stored.is_being_deleted(), !is_of_device, stored.binding.url.is_empty())
        });
    }
    unmatched
}

impl<'a> Group<'a> {
    fn device(&self) -> Option<&'a str> {
        if let Machine::Device(name) = self.machine { Some(name) } else { None }
    }

    /// The peer that a pod has most use for: one with a stream, and as few gateways away as may be.
    fn best_peer(&self) -> Option<&'a PeerNode> {
        self.peers.iter().copied().min_by_key(|peer| (first_url(peer).is_none(), peer.spec.via.len()))
    }

    /// A name for a new Deployment. It follows from the machine, so that two leaders cannot make two.
    fn deployment_name(&self, inputs: &Inputs<'_>) -> Name {
        let workload = inputs.workload.name_any();
        let (readable, machine) = match self.machine {
            Machine::Device(name) => (name, String::new()),
            Machine::Peer { site, protocol, id } => (id, names::short_hash(&[site, protocol, id])),
        };
        let mut name = names::object_name(&workload, &machine, &format!("{workload}-{readable}"));
        // A Deployment keeps its name when its Device gets another camera.
        while inputs.stored.contains_key(name.as_str()) {
            name = names::object_name(&workload, &name, &format!("{workload}-{readable}"));
        }
        name.into()
    }
}

impl Assignment {
    /// Brings a group's first Deployment up to date, once any others have gone.
    fn update(&mut self, inputs: &Inputs<'_>, group: &Group<'_>) {
        let Some((&(name, stored), duplicates)) = group.deployments.split_first() else { return };
        for &(duplicate, _) in duplicates {
            self.actions.insert(duplicate.clone(), Action::Delete("its peer has another Deployment"));
        }
        let Some(best) = group.best_peer().filter(|_| duplicates.is_empty()) else { return };
        let old = &stored.binding;
        let bound = group.peers.iter().copied().find(|peer| peer.metadata.name.as_ref() == Some(&old.object));
        let is_same_machine = |peer: &&PeerNode| old.is_at_address_of(peer) || identity_of(peer) == old.identity();
        let peer = match bound {
            Some(bound) if !old.url.is_empty() || first_url(best).is_none() || first_url(bound).is_some() => bound,
            // A camera that reboots is heard by one protocol before it is heard by the other.
            None if group.peers.iter().any(is_same_machine) && !self.has_grace_ended(inputs, name) => {
                self.served += usize::from(stored.is_ready);
                return self.put(inputs, name, stored, old.clone());
            }
            _ => best,
        };
        self.put(inputs, name, stored, Binding::to(peer, group.device(), Some(old)));
        self.served += usize::from(stored.is_ready && !self.actions.contains_key(name));
    }

    fn put(&mut self, inputs: &Inputs<'_>, name: &Name, stored: &Stored, binding: Binding) {
        if !stored.is_being_deleted() && !stored.is_current(inputs.workload, &inputs.settings.template, &binding) {
            self.actions.insert(name.clone(), Action::Put(binding.into()));
        }
    }

    /// Gives Deployments to the groups that have none, as far as `maxPeers` allows.
    fn create(&mut self, inputs: &Inputs<'_>, newcomers: Vec<&Group<'_>>) {
        let room = inputs.settings.max_peers.saturating_sub(inputs.stored.len());
        self.left_out = newcomers.len().saturating_sub(room);
        // Those that were chosen before may be on their way already, so they keep their places. Then the oldest come.
        let chosen_before: HashSet<Identity<'_>> = inputs.last.actions.values().filter_map(Action::identity).collect();
        let mut newcomers: Vec<_> =
            newcomers.into_iter().filter_map(|group| Some((group, group.best_peer()?))).collect();
        newcomers.sort_by_cached_key(|(group, best)| {
            let was_chosen = group.peers.iter().any(|peer| chosen_before.contains(&identity_of(peer)));
            (!was_chosen, best.creation_timestamp().map(|time| time.0))
        });

        let in_use = identities_in_use(inputs.stored);
        for (group, best) in newcomers.into_iter().take(room) {
            let member = best.metadata.name.as_deref().and_then(|name| inputs.members.get(name));
            let awaits_device_until = member.and_then(|member| member.awaits_device_until);
            if let Some(until) = awaits_device_until.filter(|&until| inputs.now < until) {
                self.review_by(until);
            } else if !group.peers.iter().any(|peer| in_use.contains(&identity_of(peer))) {
                let binding = Binding::to(best, group.device(), None);
                self.actions.insert(group.deployment_name(inputs), Action::Put(binding.into()));
            }
        }
    }

    /// Notes that a Deployment's peer is away, and says whether it has been for the grace period.
    fn has_grace_ended(&mut self, inputs: &Inputs<'_>, name: &Name) -> bool {
        let since = inputs.last.away_since.get(name).copied().unwrap_or(inputs.now);
        self.away_since.insert(name.clone(), since);
        let end = since.max(inputs.trusted_from.unwrap_or(since)) + inputs.settings.grace_period;
        if inputs.now < end {
            self.review_by(end);
        }
        inputs.now >= end
    }

    fn review_by(&mut self, at: Instant) {
        self.review_at = Some(self.review_at.map_or(at, |earlier| earlier.min(at)));
    }
}

impl Action {
    fn identity(&self) -> Option<Identity<'_>> {
        if let Self::Put(binding) = self { Some(binding.identity()) } else { None }
    }
}

/// The peers that a pod of one of these Deployments may be using.
fn identities_in_use(stored: &BTreeMap<Name, Stored>) -> HashSet<Identity<'_>> {
    let mut identities = HashSet::new();
    for Stored { binding, is_rolling, .. } in stored.values() {
        identities.insert(binding.identity());
        if let Some(previous) = &binding.previous
            && *is_rolling
        {
            identities.insert(previous.each_ref().map(String::as_str));
        }
    }
    identities
}
