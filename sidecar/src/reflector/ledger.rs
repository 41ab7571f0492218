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
use super::digest::{Content, Digest};
use super::evidence::{self, MissedGoodbye};
use super::network::{Network, size};
use super::rules::{self, Action, Creation, Local, Situation};
use crate::peers::hashes::hash;
use crate::peers::{Sighting, spec};

/// Limits the writes for a flapping peer. Every sidecar spends a token on every change that it sees, whoever made it,
/// so more sidecars do not make more writes.
const OBJECT_RATE_LIMIT: TokenBucket = TokenBucket::new(Duration::from_secs(2), 10);
/// The wait before a write that the API server refused is tried again.
const RETRY_REFUSED: Duration = Duration::from_secs(60);
/// The wait before a write that a full network had no room for is tried again.
const RETRY_FULL: Duration = Duration::from_secs(10);
/// How often a peer is looked at again, while a write waits for a sign of life from it.
const RETRY_UNSURE: Duration = Duration::from_millis(500);

type Name = Arc<str>;

/// A write that is due. Writes are made in the order of these fields.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct QueuedWrite {
    /// Peers that have a PeerNode go before new ones.
    is_new: bool,
    /// An order of this sidecar's own, so that sidecars with the same backlog do not race for each object.
    rank: u64,
    name: Name,
}

/// One request to make. Its [`Outcome`] must be given to [`Ledger::finish`].
#[derive(Debug)]
pub struct Write {
    pub name: Name,
    pub action: Action,
    /// What this sidecar hears, or last heard.
    pub spec: Option<PeerNodeSpec>,
    /// The resource version that the decision rests on.
    pub version: u64,
    /// Whether the object has any annotations, which decides how a patch adds one.
    pub has_annotations: bool,
    pub trace: Option<String>,
}

/// How a [`Write`] ended.
#[derive(Debug)]
pub enum Outcome {
    /// The write succeeded, and this is the object now.
    Written(Box<PeerNode>),
    /// Someone else wrote first. This is the object now, if there is one.
    Raced(Option<Box<PeerNode>>),
    /// The API server refused the write, and would refuse it again.
    Refused,
    /// The write failed in a way that may pass.
    Failed,
}

/// What this sidecar hears of one peer, and what its PeerNode says.
#[derive(Debug)]
struct Entry {
    network: Name,
    local: Option<Local>,
    object: Option<Digest>,
    /// It outlasts the object, which may be deleted before the peer times out here.
    missed_goodbye: Option<MissedGoodbye>,
    version: u64,
    has_annotations: bool,
    /// When `local` or `object` last changed.
    since: Instant,
    /// No write starts before this time.
    not_before: Instant,
    rate_limit: TokenBucket,
    /// The version at which the write in flight began.
    in_flight: Option<u64>,
}

/// One entry for each peer that this sidecar hears or that has a PeerNode, and the writes that wait.
#[derive(Debug)]
pub struct Ledger {
    me: Identity,
    /// They are boxed, because up to half of a hash map's slots are empty.
    entries: HashMap<Name, Box<Entry>>,
    networks: HashMap<Name, Network>,
    /// The writes that are not yet due.
    timers: Schedule,
    /// The writes that are due.
    queue: BTreeSet<QueuedWrite>,
    /// The creates in flight.
    creating: HashSet<Name>,
    is_closing: bool,
}

impl Ledger {
    pub fn new(me: Identity) -> Self {
        Self {
            me,
            entries: HashMap::new(),
            networks: HashMap::new(),
            timers: Schedule::default(),
            queue: BTreeSet::new(),
            creating: HashSet::new(),
            is_closing: false,
        }
    }

    /// How many present peers this sidecar vouches for.
    pub fn observed(&self) -> usize {
        self.networks.values().filter_map(|network| network.observers.get(self.me.observer.name.as_str())).sum()
    }

    /// How many writes are waiting.
    pub fn backlog(&self) -> usize {
        self.timers.waiting() + self.queue.len()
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
        true
    }

    /// Takes in a change from the table, and returns the name of the peer's PeerNode.
    pub fn hear(&mut self, now: Instant, network: &str, sighting: Sighting) -> Name {
        let Sighting { peer, presence, is_renamed, trace, .. } = sighting;
        let name = object_name(peer.protocol, network, peer.id.as_str()).into();
        let content = Content::of(spec::describe(&peer, network));
        let entry = self.entry(now, network, &name);
        let is_known = entry.local.as_ref().is_some_and(|known| known.presence == presence && known.content == content);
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
            let rank = self.rank(&name);
            self.queue.insert(QueuedWrite { is_new, rank, name });
        }
        while self.can_pop()
            && let Some(QueuedWrite { name, .. }) = self.queue.pop_first()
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

    /// Takes in the outcome of a write, and plans the next one for that object.
    pub fn finish(&mut self, now: Instant, name: &Name, outcome: Outcome) {
        self.creating.remove(name);
        let Some(entry) = self.entries.get_mut(name) else { return };
        let is_version_unchanged = entry.in_flight.take() == Some(entry.version);
        let object = match outcome {
            Outcome::Written(object) => Some(object),
            Outcome::Raced(object) => {
                entry.rate_limit.spend(now);
                entry.not_before = entry.rate_limit.available_at(now);
                object
            }
            Outcome::Refused => {
                entry.not_before = now + RETRY_REFUSED;
                return self.plan(name);
            }
            Outcome::Failed => return self.plan(name),
        };
        // The watch may have reported something newer while the answer was on its way.
        let version = object.as_ref().map_or(0, |object| version_of(&object.metadata));
        if is_version_unchanged || version > entry.version {
            self.record(now, name, version, object.map(|object| *object));
        } else {
            self.plan(name);
        }
    }

    /// Whether the first write in the queue may start.
    fn can_pop(&self) -> bool {
        self.queue.first().is_some_and(|first| !first.is_new || self.creating.len() < self.max_creates(&first.name))
    }

    /// The place of an object in this sidecar's own order of writes.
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
    fn begin(&mut self, now: Instant, name: Name, action: Action) -> Option<Write> {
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

    /// The entry for `name`, which is made if there is none.
    fn entry(&mut self, now: Instant, network: &str, name: &Name) -> &mut Entry {
        // The entries of a network share one copy of its name.
        let network: Name = self.networks.get_key_value(network).map_or_else(|| network.into(), |(key, _)| key.clone());
        self.networks.entry(network.clone()).or_default();
        let new = || Entry {
            network,
            local: None,
            object: None,
            missed_goodbye: None,
            version: 0,
            has_annotations: false,
            since: now,
            not_before: now,
            rate_limit: OBJECT_RATE_LIMIT,
            in_flight: None,
        };
        self.entries.entry(name.clone()).or_insert_with(|| Box::new(new()))
    }

    /// Notes what the cluster has under `name`, and plans the next write.
    fn record(&mut self, now: Instant, name: &Name, version: u64, object: Option<PeerNode>) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        entry.version = version;
        entry.has_annotations = object.as_ref().is_some_and(|object| object.metadata.annotations.is_some());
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
            entry.object = digest;
            entry.since = now;
            entry.rate_limit.spend(now);
            entry.not_before = entry.rate_limit.available_at(now);
        }
        self.plan(name);
    }

    /// The write that the rules call for on an object, and when it is due.
    fn decide(&self, name: &Name) -> Option<(Action, Instant)> {
        let entry = self.entries.get(name).filter(|entry| entry.in_flight.is_none())?;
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
        if self.is_closing && !matches!(action, Action::Mark(_)) {
            return None;
        }
        Some((action, due.max(entry.not_before)))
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
        let due = self.decide(name).map(|(_, due)| due);
        self.timers.remove(name);
        let rank = self.rank(name);
        for is_new in [false, true] {
            self.queue.remove(&QueuedWrite { is_new, rank, name: name.clone() });
        }
        let Some(entry) = self.entries.get(name) else { return };
        if let Some(due) = due {
            self.timers.add(name, due);
        } else if !entry.is_heard() && entry.object.is_none() && entry.in_flight.is_none() {
            self.entries.remove(name);
        }
    }
}

impl Entry {
    /// Whether this sidecar's table has the peer as present.
    fn is_heard(&self) -> bool {
        self.local.as_ref().is_some_and(|local| local.presence == Presence::Present)
    }

    /// Remembers a goodbye that the object is about to show, unless this sidecar knows that the peer has gone.
    fn note_goodbye(&mut self, now: Instant, new: Option<&Digest>) {
        let is_departed = |object: &&Digest| object.presence == Presence::Departed;
        let Some(new) = new.filter(is_departed) else { return };
        let is_known_here = self.local.is_some() && !self.is_heard();
        if !is_known_here && self.object.as_ref().filter(is_departed).is_none() {
            let may_be_old = self.object.is_none();
            self.missed_goodbye = Some(MissedGoodbye { seen: now, session: new.content.session, may_be_old });
        }
    }
}
