//! Pairs what this sidecar hears with what the cluster has, and queues the writes that [`super::rules`] call for.
//!
//! It does no I/O and reads no clock. Each input touches one entry, except for a snapshot or a full list.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_cluster::{Change, Schedule, TokenBucket, version_of};
use lanyard_crds::names::object_name;
use lanyard_crds::{PeerNode, PeerNodeSpec, Presence};

use super::Identity;
use super::digest::{Content, Digest, hash};
use super::network::{Network, size};
use super::rules::{self, Action, Creation, Local, Situation};
use crate::peers::{Sighting, spec};

/// Slows a flapping peer. Every sidecar charges it for every change that it sees, so more sidecars allow no more.
const OBJECT_BUDGET: TokenBucket = TokenBucket::new(Duration::from_secs(2), 10);
const RETRY_REFUSED: Duration = Duration::from_secs(60);
const RETRY_FULL: Duration = Duration::from_secs(10);

type Name = Arc<str>;

/// One request to make. Its [`Outcome`] must be given to [`Ledger::finish`].
#[derive(Debug)]
pub struct Write {
    pub name: Name,
    pub action: Action,
    /// What this sidecar hears, or last heard.
    pub spec: Option<PeerNodeSpec>,
    /// The resource version that the decision rests on.
    pub version: u64,
    pub has_annotations: bool,
    pub trace: Option<String>,
}

#[derive(Debug)]
pub enum Outcome {
    Written(Box<PeerNode>),
    /// Someone else was first, and this is the object now.
    Raced(Option<Box<PeerNode>>),
    /// The API server would refuse it again.
    Refused,
    Failed,
}

#[derive(Debug)]
struct Entry {
    network: Name,
    local: Option<Local>,
    object: Option<Digest>,
    version: u64,
    has_annotations: bool,
    since: Instant,
    not_before: Instant,
    budget: TokenBucket,
    /// The version at which the write in flight began.
    flight: Option<u64>,
}

#[derive(Debug)]
pub struct Ledger {
    me: Identity,
    entries: HashMap<Name, Entry>,
    networks: HashMap<Name, Network>,
    timers: Schedule,
    /// Due writes. Known peers go before new ones, in an order of this sidecar's own, so that sidecars with the same
    /// backlog do not race for each object.
    queue: BTreeSet<(bool, u64, Name)>,
    /// The creates in flight.
    creating: HashSet<Name>,
    is_closing: bool,
}

impl Ledger {
    pub fn new(me: Identity) -> Self {
        let (entries, networks, timers, queue, creating) = Default::default();
        Self { me, entries, networks, timers, queue, creating, is_closing: false }
    }

    /// How many present peers this sidecar vouches for.
    pub fn observed(&self) -> usize {
        self.networks.values().filter_map(|network| network.observers.get(self.me.observer.name.as_str())).sum()
    }

    /// How many writes are waiting.
    pub fn backlog(&self) -> usize {
        self.timers.waiting() + self.queue.len()
    }

    pub fn is_listed(&self) -> bool {
        self.networks.values().all(|network| network.is_listed)
    }

    /// From now on, only record losses and goodbyes.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    pub fn attach(&mut self, network: &str, since: Option<Instant>) {
        if std::mem::replace(&mut self.networks.entry(network.into()).or_default().attached, since) != since {
            self.names(|entry| *entry.network == *network).iter().for_each(|name| self.plan(name));
        }
    }

    /// Forgets a network, unless this sidecar still vouches for a peer on it.
    pub fn try_forget(&mut self, network: &str) -> bool {
        let me = self.me.observer.name.as_str();
        if self.networks.get(network).is_some_and(|network| network.observers.contains_key(me)) {
            return false;
        }
        self.networks.remove(network);
        self.entries.retain(|_, entry| *entry.network != *network);
        true
    }

    pub fn hear(&mut self, now: Instant, network: &str, sighting: Sighting) -> Name {
        let Sighting { peer, presence, trace, .. } = sighting;
        let name = object_name(peer.protocol, network, peer.id.as_str()).into();
        let content = Content::of(spec::describe(&peer, network));
        let entry = self.entry(now, network, &name);
        if entry.local.as_ref().is_none_or(|known| (known.presence, known.content) != (presence, content)) {
            (entry.local, entry.since) = (Some(Local { peer, presence, content, since: now, trace }), now);
            self.plan(&name);
        }
        name
    }

    /// Takes in the whole table. Peers that are missing from it were lost.
    pub fn hear_all(&mut self, now: Instant, sightings: impl Iterator<Item = (String, Sighting)>) {
        let heard: HashSet<Name> = sightings.map(|(network, sighting)| self.hear(now, &network, sighting)).collect();
        for name in self.names(|entry| entry.local.as_ref().is_some_and(|local| local.presence == Presence::Present)) {
            let Some(entry) = self.entries.get_mut(&name).filter(|_| !heard.contains(&name)) else { continue };
            entry.since = now;
            entry.local =
                entry.local.take().map(|local| Local { presence: Presence::Lost, since: now, trace: None, ..local });
            self.plan(&name);
        }
    }

    /// Takes in a change from `network`'s watch.
    pub fn observe(&mut self, now: Instant, network: &str, change: Change<PeerNode>) {
        match change {
            Change::Applied(object) => {
                let name = Change::<PeerNode>::key(&object.metadata).into();
                self.entry(now, network, &name);
                self.record(now, &name, version_of(&object.metadata), Some(object));
            }
            Change::Deleted(metadata) => {
                self.record(now, &Change::<PeerNode>::key(&metadata).into(), version_of(&metadata), None);
            }
            Change::Listed(listed) => {
                self.networks.entry(network.into()).or_default().is_listed = true;
                for name in self.names(|entry| *entry.network == *network) {
                    if listed.contains(&*name) { self.plan(&name) } else { self.record(now, &name, 0, None) }
                }
            }
            Change::Failed(_) => {}
        }
    }

    /// When [`poll`](Self::poll) may next have a write.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.can_pop() { Some(now) } else { self.timers.deadline() }
    }

    /// The most urgent write that is due.
    pub fn poll(&mut self, now: Instant) -> Option<Write> {
        while let Some(name) = self.timers.pop_due(now) {
            let is_new = self.entries.get(&name).is_none_or(|entry| entry.object.is_none());
            self.queue.insert((is_new, hash((&self.me.observer.name, &name)), name));
        }
        while self.can_pop()
            && let Some((.., name)) = self.queue.pop_first()
        {
            // The other observers may have changed since it was planned, and with them this sidecar's turn.
            match self.decide(&name) {
                Some((action, due)) if due <= now => {
                    if let Some(write) = self.begin(now, name, action) {
                        return Some(write);
                    }
                }
                _ => self.plan(&name),
            }
        }
        None
    }

    pub fn finish(&mut self, now: Instant, name: &Name, outcome: Outcome) {
        self.creating.remove(name);
        let Some(entry) = self.entries.get_mut(name) else { return };
        let is_undisturbed = entry.flight.take() == Some(entry.version);
        let object = match outcome {
            Outcome::Written(object) => Some(object),
            Outcome::Raced(object) => {
                entry.budget.spend(now);
                entry.not_before = entry.budget.available_at(now);
                object
            }
            Outcome::Refused => {
                entry.not_before = now + RETRY_REFUSED;
                return self.plan(name);
            }
            Outcome::Failed => return self.plan(name),
        };
        // The watch may have told of something newer while the answer was on its way.
        let version = object.as_ref().map_or(0, |object| version_of(&object.metadata));
        if is_undisturbed || version > entry.version {
            self.record(now, name, version, object.map(|object| *object));
        } else {
            self.plan(name);
        }
    }

    fn can_pop(&self) -> bool {
        self.queue.first().is_some_and(|(is_new, _, name)| !is_new || self.creating.len() < self.window(name))
    }

    /// How many creates may be open, with that of `name`. One that is out of turn may well be a race. And a new observer
    /// has yet to see the others that began with it, so it gains one for each peer that it vouches for.
    fn window(&self, name: &Name) -> usize {
        if self.turn(name).is_zero() { self.observed().max(1) } else { 1 }
    }

    fn begin(&mut self, now: Instant, name: Name, action: Action) -> Option<Write> {
        let entry = self.entries.get_mut(&name)?;
        let is_growth = entry.local.as_ref().is_some_and(|local| local.content.size > size(entry.object.as_ref()));
        if is_growth
            && !matches!(action, Action::Mark(_))
            && self.networks.get(&entry.network)?.objects >= self.me.hearing.max_objects
        {
            entry.not_before = now + RETRY_FULL;
            self.plan(&name);
            return None;
        }
        entry.flight = Some(entry.version);
        if action == Action::Create {
            self.creating.insert(name.clone());
        }
        Some(Write {
            name,
            action,
            spec: entry.local.as_ref().map(|local| spec::describe(&local.peer, &entry.network)),
            version: entry.version,
            has_annotations: entry.has_annotations,
            trace: entry.local.as_ref().and_then(|local| local.trace.clone()),
        })
    }

    fn names(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Name> {
        self.entries.iter().filter(|(_, entry)| wanted(entry)).map(|(name, _)| name.clone()).collect()
    }

    fn entry(&mut self, now: Instant, network: &str, name: &Name) -> &mut Entry {
        let network: Name = self.networks.get_key_value(network).map_or_else(|| network.into(), |(key, _)| key.clone());
        self.networks.entry(network.clone()).or_default();
        self.entries.entry(name.clone()).or_insert_with(|| Entry {
            network,
            local: None,
            object: None,
            version: 0,
            has_annotations: false,
            since: now,
            not_before: now,
            budget: OBJECT_BUDGET,
            flight: None,
        })
    }

    fn record(&mut self, now: Instant, name: &Name, version: u64, object: Option<PeerNode>) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        entry.version = version;
        entry.has_annotations = object.as_ref().is_some_and(|object| object.metadata.annotations.is_some());
        let digest = object.map(|object| Digest::of(object, &self.me));
        if entry.object != digest {
            if let Some(network) = self.networks.get_mut(&entry.network) {
                let creator = digest.as_ref().filter(|_| entry.object.is_none()).and_then(Digest::active_observer);
                if creator.is_some_and(|creator| **creator != *self.me.observer.name) {
                    network.others_created =
                        Some(Creation { at: now, lag: now.saturating_duration_since(entry.since) });
                }
                network.replace(entry.object.as_ref(), digest.as_ref());
            }
            (entry.object, entry.since) = (digest, now);
            entry.budget.spend(now);
            entry.not_before = entry.budget.available_at(now);
        }
        self.plan(name);
    }

    fn decide(&self, name: &Name) -> Option<(Action, Instant)> {
        let entry = self.entries.get(name).filter(|entry| entry.flight.is_none())?;
        let network = self.networks.get(&entry.network).filter(|network| network.is_listed)?;
        let situation = Situation {
            me: &self.me.observer.name,
            local: entry.local.as_ref(),
            object: entry.object.as_ref(),
            since: entry.since,
            timeout: self.me.hearing.timeout,
            handover: self.me.hearing.handover,
            attached: network.attached,
            others_created: network.others_created,
        };
        let (action, due) = rules::decide(&situation, || self.turn(name))?;
        (!self.is_closing || matches!(action, Action::Mark(_))).then_some((action, due.max(entry.not_before)))
    }

    fn turn(&self, name: &Name) -> Duration {
        let Some(entry) = self.entries.get(name) else { return Duration::ZERO };
        let incumbent = entry.object.as_ref().and_then(|object| object.observer.as_ref());
        let observers = self.networks.get(&entry.network).into_iter().flat_map(|network| network.observers.keys());
        rules::turn(&self.me.observer.name, name, observers.filter(|&each| Some(each) != incumbent).map(|each| &**each))
    }

    /// Sets an entry's timer, or drops the entry if neither side knows the peer.
    fn plan(&mut self, name: &Name) {
        let due = self.decide(name).map(|(_, due)| due);
        self.timers.remove(name);
        for is_new in [false, true] {
            self.queue.remove(&(is_new, hash((&self.me.observer.name, name)), name.clone()));
        }
        let Some(entry) = self.entries.get(name) else { return };
        let is_heard = entry.local.as_ref().is_some_and(|local| local.presence == Presence::Present);
        match due {
            Some(due) => self.timers.add(name, due),
            None if !is_heard && entry.object.is_none() && entry.flight.is_none() => drop(self.entries.remove(name)),
            None => {}
        }
    }
}
