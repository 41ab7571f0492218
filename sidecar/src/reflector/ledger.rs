//! Pairs what this sidecar hears with what the cluster has, and queues the writes that [`super::rules`] call for.
//!
//! It does no I/O and reads no clock. Each input touches one entry, except for a snapshot or a full list.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_cluster::{Cause, Change, Retry, Subject, version_of};
use lanyard_crds::names::object_name;
use lanyard_crds::{PeerNode, Phase, Presence};
use lanyard_discovery::Peer;

use super::Identity;
use super::digest::{Content, Digest};
use super::entry::Entry;
use super::evidence;
use super::network::{Network, size};
use super::queue::{Lane, WriteQueue};
use super::rules::{self, Action, Creation, Local, Situation};
use super::write::{Outcome, Write};
use crate::peers::hashes::hash;
use crate::peers::{Sighting, spec};

/// The wait before a write that a full network had no room for is tried again.
const RETRY_FULL: Duration = Duration::from_secs(10);
/// How often a peer is looked at again, while a write waits for a sign of life from it.
const RETRY_UNSURE: Duration = Duration::from_millis(500);
/// How often a create is tried, while an object that no watch shows has its name.
const RETRY_BLOCKED: Duration = Duration::from_secs(10);

type Name = Arc<str>;

/// One entry for each peer that this sidecar hears or that has a PeerNode, and the writes that wait.
#[derive(Debug)]
pub struct Ledger {
    me: Identity,
    /// They are boxed, because up to half of a hash map's slots are empty.
    entries: HashMap<Name, Box<Entry>>,
    networks: HashMap<Name, Network>,
    queue: WriteQueue,
    /// The objects whose last write did not take effect.
    retries: HashMap<Name, Retry>,
    /// The names that a hand-written PeerNode has, and that a heard peer needs.
    blocked: BTreeSet<Name>,
    is_closing: bool,
}

impl Ledger {
    pub fn new(me: Identity) -> Self {
        Self {
            me,
            entries: HashMap::new(),
            networks: HashMap::new(),
            queue: WriteQueue::default(),
            retries: HashMap::new(),
            blocked: BTreeSet::new(),
            is_closing: false,
        }
    }

    /// How many present peers this sidecar vouches for.
    pub fn observed(&self) -> usize {
        self.networks.values().filter_map(|network| network.observers.get(self.me.observer.name.as_str())).sum()
    }

    /// How many writes are waiting.
    pub fn backlog(&self) -> usize {
        self.queue.waiting()
    }

    /// Each object whose last write did not take effect, and why.
    pub fn retries(&self) -> impl Iterator<Item = (&Name, &Retry)> {
        self.retries.iter()
    }

    /// Each hand-written PeerNode that keeps a heard peer out, with that peer's network and the peer.
    pub fn blocked(&self) -> impl Iterator<Item = (&Name, &str, &Peer)> {
        self.blocked.iter().filter_map(|name| {
            let entry = self.entries.get(name)?;
            Some((name, &*entry.network, &*entry.local.as_ref()?.peer))
        })
    }

    /// The peer that an object stands for, as a person would look for it.
    pub fn subject(&self, name: &Name) -> Subject {
        match self.entries.get(name).and_then(|entry| entry.local.as_ref()) {
            Some(local) => Subject::new(&local.peer.name, local.peer.addresses.first().copied()),
            None => Subject::new(name, None),
        }
    }

    /// Whether the watch of every network has listed its PeerNodes.
    pub fn is_listed(&self) -> bool {
        self.networks.values().all(|network| network.is_listed)
    }

    /// From now on, only record losses and goodbyes.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    /// Notes since when a network's interface has been up, or with `None`, that it is down.
    pub fn attach(&mut self, network: &str, since: Option<Instant>) {
        let state = self.networks.entry(network.into()).or_default();
        if state.attached == since {
            return;
        }
        state.attached = since;
        for name in self.names(|entry| *entry.network == *network) {
            self.plan(&name);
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
        self.retries.retain(|name, _| self.entries.contains_key(name));
        self.blocked.retain(|name| self.entries.contains_key(name));
        true
    }

    /// Takes in a change from the table, and returns the name of the peer's PeerNode.
    pub fn hear(&mut self, now: Instant, network: &str, sighting: Sighting) -> Name {
        let Sighting { peer, presence, is_renamed, trace, .. } = sighting;
        let name = object_name(peer.protocol, network, peer.id.as_str()).into();
        let content = Content::of(spec::describe(&peer, network));
        let entry = self.entry(now, network, &name);
        let is_known = entry.local.as_ref().is_some_and(|known| {
            known.presence == presence
                && known.content == content
                && known.peer.replaces_observer == peer.replaces_observer
        });
        if presence != Presence::Present && !is_renamed {
            entry.missed_goodbye = None;
        }
        if !is_known {
            entry.local = if is_renamed { None } else { Some(Local { peer, presence, content, since: now, trace }) };
            entry.since = now;
            self.plan(&name);
        }
        name
    }

    /// Takes in the whole table. Peers that are missing from it were lost.
    pub fn hear_all(&mut self, now: Instant, sightings: impl Iterator<Item = (String, Sighting)>) {
        let mut heard = HashSet::new();
        for (network, sighting) in sightings {
            heard.insert(self.hear(now, &network, sighting));
        }
        for name in self.names(Entry::is_heard) {
            if heard.contains(&name) {
                continue;
            }
            let Some(entry) = self.entries.get_mut(&name) else { continue };
            entry.since = now;
            if let Some(local) = &mut entry.local {
                local.presence = Presence::Lost;
                local.since = now;
                local.trace = None;
            }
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
                let name = Change::<PeerNode>::key(&metadata).into();
                self.record(now, &name, version_of(&metadata), None);
            }
            Change::Listed(listed) => {
                self.networks.entry(network.into()).or_default().is_listed = true;
                for name in self.names(|entry| *entry.network == *network) {
                    // A change to the CRD makes the watch list again, and may have removed the cause.
                    self.forget_alteration(&name);
                    if listed.contains(&*name) { self.plan(&name) } else { self.record(now, &name, 0, None) }
                }
            }
            Change::Failed(_) => {}
        }
    }

    /// When [`poll`](Self::poll) may next have a write.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.queue.deadline(now, |name| self.max_creates(name))
    }

    /// The write whose turn it is, of those that are due.
    pub fn poll(&mut self, now: Instant) -> Option<Write> {
        while let Some(name) = self.queue.timers.pop_due(now) {
            self.enqueue(name);
        }
        loop {
            let open_lanes = self.queue.open_lanes(now, |name| self.max_creates(name));
            let (lane, name) = self.queue.due.pop(&open_lanes)?;
            // The other observers may have changed since it was planned, and with them this sidecar's turn.
            match self.decide(&name) {
                Some((action, due)) if due <= now => {
                    if let Some(write) = self.begin(now, lane, name, action) {
                        return Some(write);
                    }
                }
                _ => self.plan(&name),
            }
        }
    }

    /// Takes in the outcome of a write, and plans the next one for that object. It returns the fields that the API
    /// server has stored otherwise than they were sent.
    pub fn finish(&mut self, now: Instant, write: &Write, outcome: Outcome) -> Vec<String> {
        let name = &write.name;
        self.queue.finished(now, write.lane, name, matches!(outcome, Outcome::Failed(_)));
        let Some(entry) = self.entries.get_mut(name) else { return Vec::new() };
        let is_version_unchanged = entry.in_flight.take() == Some(entry.version);
        let mut altered_fields = Vec::new();
        entry.has_unwatched_object = false;
        let object = match outcome {
            // No watch will report this object's deletion, so it is not remembered, and the create is tried again.
            Outcome::Raced(Some(object)) if object.spec.observer.is_none() && object.spec.network != *entry.network => {
                entry.has_unwatched_object = true;
                entry.not_before = now + RETRY_BLOCKED;
                None
            }
            Outcome::Written(object) => {
                altered_fields = write.altered_fields(&self.me.observer, &object.spec);
                Some(object)
            }
            Outcome::Raced(object) => {
                entry.spend_token(now);
                object
            }
            Outcome::Withheld => {
                if let Some(doubt) = &write.doubt
                    && let Some(network) = self.networks.get_mut(&entry.network)
                {
                    network.note_listening(now, &doubt.observer);
                }
                self.plan(name);
                return Vec::new();
            }
            Outcome::Failed(error) => {
                // A request to slow down is no fault of this object's.
                if error.retry_after().is_zero() {
                    let retry = Retry::after_error(self.retries.get(name), now, name, write.intent, &error);
                    self.retries.insert(name.clone(), retry);
                }
                self.plan(name);
                return Vec::new();
            }
        };
        self.retries.remove(name);
        let altered = if altered_fields.is_empty() { None } else { object.clone() };

        // The watch may have reported something newer while the answer was on its way.
        let version = object.as_ref().map_or(0, |object| version_of(&object.metadata));
        if is_version_unchanged || version > entry.version {
            self.record(now, name, version, object.map(|object| *object));
        }
        if let Some(stored) = altered {
            self.note_alteration(now, write, *stored, &altered_fields);
        }
        self.plan(name);
        altered_fields
    }

    /// Remembers that `write` has led to the object `stored`, so that it is not repeated while the object stays so.
    fn note_alteration(&mut self, now: Instant, write: &Write, stored: PeerNode, fields: &[String]) {
        let stored = Digest::of(stored, &self.me);
        let Some(entry) = self.entries.get_mut(&write.name) else { return };
        // The object may not have changed at all, and a peer that flaps must be slowed all the same.
        entry.spend_token(now);
        if entry.object.as_ref().is_some_and(|object| object.has_same_spec(&stored)) {
            self.retries.insert(write.name.clone(), Retry::after_alteration(now, write.intent, fields));
        }
    }

    /// Lets a write that was altered be made once more.
    fn forget_alteration(&mut self, name: &Name) {
        if self.retries.get(name).is_some_and(|retry| retry.cause() == Cause::Altered) {
            self.retries.remove(name);
        }
    }

    /// Puts an object whose write is due in its lane.
    fn enqueue(&mut self, name: Name) {
        let Some(entry) = self.entries.get(&name) else { return };
        let lane = match &entry.object {
            _ if self.retries.get(&name).is_some_and(Retry::is_limited) => Lane::Retry,
            None => Lane::Create,
            Some(object) if object.presence == Presence::Lost && entry.is_heard() && !entry.is_offline => Lane::Rescue,
            Some(_) => Lane::Update,
        };
        // New peers take turns by their address, so that a host which invents thousands delays no real device.
        let flow = match &entry.local {
            Some(local) if lane == Lane::Create => Some(hash(local.peer.addresses.first())),
            _ => None,
        };
        let rank = self.rank(&name);
        self.queue.due.push(lane, name, rank, flow);
    }

    /// The place of an object in an order of this sidecar's own, so that sidecars with the same backlog do not race for
    /// each object.
    fn rank(&self, name: &Name) -> u64 {
        hash((&self.me.observer.name, name))
    }

    /// How many creates may be in flight, counting that of `name`. Out of turn it is one, because such a create may
    /// well be a race. In turn it is one for each peer that this sidecar vouches for, because a new observer has yet to
    /// see the others that started with it.
    fn max_creates(&self, name: &Name) -> usize {
        if self.turn(name).is_zero() { self.observed().max(1) } else { 1 }
    }

    /// Marks a write as in flight and returns it. It is put off instead if the peer may be gone, or if the network has
    /// no room for it.
    fn begin(&mut self, now: Instant, lane: Lane, name: Name, action: Action) -> Option<Write> {
        let entry = self.entries.get_mut(&name)?;
        let is_sure = |local| evidence::is_sure(now, local, entry.missed_goodbye, self.me.hearing.timeout);
        if !matches!(action, Action::Mark(_)) && !entry.local.as_ref().is_some_and(is_sure) {
            entry.not_before = now + RETRY_UNSURE;
            self.plan(&name);
            return None;
        }
        let is_growth = entry.local.as_ref().is_some_and(|local| local.content.size > size(entry.object.as_ref()));
        if is_growth
            && !matches!(action, Action::Mark(_))
            && self.networks.get(&entry.network)?.objects >= self.me.hearing.max_objects
        {
            entry.not_before = now + RETRY_FULL;
            self.plan(&name);
            return None;
        }
        entry.in_flight = Some(entry.version);
        self.queue.started(now, lane, &name);
        Some(Write {
            name,
            action,
            spec: entry.local.as_ref().map(|local| spec::describe(&local.peer, &entry.network)),
            version: entry.version,
            has_annotations: entry.has_annotations,
            trace: entry.local.as_ref().and_then(|local| local.trace.clone()),
            doubt: entry.object.as_ref().and_then(|object| rules::doubt(&self.me, action, object)),
            lane,
            intent: entry.intent(action),
        })
    }

    fn names(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Name> {
        self.entries.iter().filter(|(_, entry)| wanted(entry)).map(|(name, _)| name.clone()).collect()
    }

    /// The entry for `name`, which is made if there is none.
    fn entry(&mut self, now: Instant, network: &str, name: &Name) -> &mut Entry {
        // The entries of a network share one copy of its name.
        let network: Name = self.networks.get_key_value(network).map_or_else(|| network.into(), |(key, _)| key.clone());
        self.networks.entry(network.clone()).or_default();
        self.entries.entry(name.clone()).or_insert_with(|| Box::new(Entry::new(now, network)))
    }

    /// Notes what the cluster has under `name`, and plans the next write.
    fn record(&mut self, now: Instant, name: &Name, version: u64, object: Option<PeerNode>) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        entry.version = version;
        entry.has_annotations = object.as_ref().is_some_and(|object| object.metadata.annotations.is_some());
        entry.is_offline = object.as_ref().and_then(|object| object.status.as_ref()?.phase) == Some(Phase::Offline);
        let mut digest = object.map(|object| Digest::of(object, &self.me));
        if let Some(digest) = &mut digest
            && let Some(network) = self.networks.get(&entry.network)
        {
            network.share_observer_name(digest);
        }
        if entry.object != digest {
            if let Some(network) = self.networks.get_mut(&entry.network) {
                let is_new = entry.object.is_none();
                let observer = digest.as_ref().and_then(Digest::active_observer);
                if is_new && observer.is_some_and(|observer| **observer != *self.me.observer.name) {
                    let lag = now.saturating_duration_since(entry.since);
                    network.others_created = Some(Creation { at: now, lag });
                }
                network.replace(entry.object.as_ref(), digest.as_ref());
            }
            if digest.as_ref().is_some_and(|digest| digest.observer.as_deref() != Some(&self.me.observer.name)) {
                entry.note_goodbye(now, digest.as_ref());
            }
            let is_same_spec = matches!((&entry.object, &digest), (Some(old), Some(new)) if old.has_same_spec(new));
            entry.object = digest;
            entry.since = now;
            entry.spend_token(now);
            if !is_same_spec {
                self.forget_alteration(name);
            }
        }
        self.plan(name);
    }

    /// The write that the rules call for on an object, and when it is due.
    fn decide(&self, name: &Name) -> Option<(Action, Instant)> {
        let entry = self.entries.get(name).filter(|entry| entry.in_flight.is_none())?;
        let network = self.networks.get(&entry.network).filter(|network| network.is_listed)?;
        let observer = entry.object.as_ref().and_then(Digest::active_observer);
        let situation = Situation {
            me: &self.me,
            local: entry.local.as_ref(),
            object: entry.object.as_ref(),
            since: entry.since,
            is_offline: entry.is_offline,
            attached: network.attached,
            others_created: network.others_created,
            observer_found_listening: observer.and_then(|observer| network.found_listening.get(observer).copied()),
        };
        let (action, due) = rules::decide(&situation, || self.turn(name))?;
        if self.is_closing && !matches!(action, Action::Mark(_)) {
            return None;
        }
        let retry_at = self.retries.get(name).map_or(due, |retry| retry.not_before(entry.intent(action)));
        Some((action, due.max(entry.not_before).max(retry_at)))
    }

    /// How long this sidecar lets others go first at an object. The object's present observer takes no turn.
    fn turn(&self, name: &Name) -> Duration {
        let Some(entry) = self.entries.get(name) else { return Duration::ZERO };
        let incumbent = entry.object.as_ref().and_then(|object| object.observer.as_ref());
        let observers = self.networks.get(&entry.network).into_iter().flat_map(|network| network.observers.keys());
        let candidates = observers.filter(|&observer| Some(observer) != incumbent).map(|observer| &**observer);
        rules::turn(&self.me.observer.name, name, candidates)
    }

    /// Sets an entry's timer, or drops the entry if neither side knows the peer.
    fn plan(&mut self, name: &Name) {
        if self.entries.get(name).is_some_and(|entry| entry.is_blocked()) {
            self.blocked.insert(name.clone());
        } else {
            self.blocked.remove(name);
        }
        self.queue.timers.remove(name);
        if let Some((_, due)) = self.decide(name) {
            if self.queue.due.lane_of(name).is_some() {
                // It keeps its place, or else a peer that changes often would never have its turn.
                self.enqueue(name.clone());
            } else {
                self.queue.timers.add(name, due);
            }
            return;
        }
        self.queue.due.remove(name);
        let Some(entry) = self.entries.get(name).filter(|entry| entry.in_flight.is_none()) else { return };
        self.retries.remove(name);
        if !entry.is_heard() && entry.object.is_none() {
            self.entries.remove(name);
        }
    }
}
