//! One CHIRP host, on one network: it finds the others, and offers a program's services.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::asking::{Asking, Channel};
use super::host::Host;
use super::wire::{Beacon, Kind, ServiceId, Uuid};
use super::{Dropped, Heartbeat, Medium, Witness};
use crate::{PeerEvent, PeerId, printable};

/// A host sends the beacons of all its services within this.
const BURST: Duration = Duration::from_millis(150);
/// A host that is found by asking has answered for all its services within this.
const ALL_ANSWERS: Duration = Duration::from_millis(1300);
/// What a restarted host has not offered this recently is left from its last run.
const SAME_RUN: Duration = Duration::from_secs(2);
/// The hosts are looked over no more often than this, and REQUESTs are answered no more often.
const TICK: Duration = Duration::from_millis(100);
const MAX_SERVICES: usize = 16;

/// An engine's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The names of the groups to take part in.
    pub groups: Vec<String>,
    /// This host's own name.
    pub name: String,
    /// How long a host without heartbeats may leave REQUESTs unanswered. It is asked three times in that while.
    pub peer_timeout: Duration,
    /// New hosts past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
}

impl Config {
    /// Takes part in `groups` as `name`.
    pub fn new(groups: Vec<String>, name: String, peer_timeout: Duration, max_peers: usize) -> Self {
        Self { groups, name, peer_timeout, max_peers }
    }
}

#[derive(Debug)]
struct Group {
    /// In lower case, so that observers that spell it differently agree.
    name: Arc<str>,
    /// This host's own hash there.
    own: Uuid,
}

/// Reports each host of its groups as a peer. It is driven like [`announce::Engine`](crate::announce::Engine).
#[derive(Debug)]
pub struct Engine {
    config: Config,
    groups: HashMap<Uuid, Group>,
    /// Where unasked OFFERs and DEPARTs go.
    channels: BTreeSet<Channel>,
    asking: Asking,
    hosts: BTreeMap<PeerId, Host>,
    witnesses: HashMap<PeerId, Witness>,
    offers: BTreeMap<ServiceId, u16>,
    /// REQUESTs to answer at the next review.
    unanswered: BTreeSet<(Channel, ServiceId)>,
    next_review: Option<Instant>,
    outbox: VecDeque<(Medium, Vec<u8>)>,
    events: VecDeque<PeerEvent>,
    subscriptions: VecDeque<(PeerId, Option<SocketAddrV4>)>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that is silent until [`restart`](Self::restart). Its delays are drawn from `seed`.
    pub fn new(config: Config, seed: u64) -> Self {
        let (mut groups, mut channels) = (HashMap::new(), BTreeSet::new());
        for group in &config.groups {
            let name: Arc<str> = printable(group.to_lowercase().as_bytes()).into();
            let (hashes, own) = (Uuid::both_of(group), Uuid::both_of(&config.name));
            // Where both generations give the group one hash, this host must have one there too.
            for ((hash, own), medium) in hashes.into_iter().zip(own).zip([Medium::Multicast, Medium::Broadcast]) {
                groups.entry(hash).or_insert(Group { name: name.clone(), own });
                channels.insert((hash, medium));
            }
        }
        let (asking, hosts, witnesses, offers, unanswered, next_review, outbox, events, subscriptions) =
            Default::default();
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            config,
            groups,
            channels,
            asking,
            hosts,
            witnesses,
            offers,
            unanswered,
            next_review,
            outbox,
            events,
            subscriptions,
            rng,
        }
    }

    /// Asks and offers as at the start. Call it when the link comes up.
    pub fn restart(&mut self, now: Instant) {
        self.asking = Asking::default();
        let start = now + TICK.mul_f32(self.rng.f32());
        for &channel @ (group, medium) in &self.channels {
            // See `ask` for why broadcast goes first.
            let is_second = medium == Medium::Multicast && self.channels.contains(&(group, Medium::Broadcast));
            self.asking.add(channel, if is_second { start + ALL_ANSWERS } else { start });
        }
        self.offers.clone().into_iter().for_each(|(service, port)| self.tell_all(Kind::Offer, service, port));
    }

    /// Sets the services to offer, and says what has changed. With none, the host departs.
    pub fn set_offers(&mut self, new: BTreeMap<ServiceId, u16>) {
        let old = std::mem::replace(&mut self.offers, new.clone());
        for (kind, these, others) in [(Kind::Depart, &old, &new), (Kind::Offer, &new, &old)] {
            let changed = these.iter().filter(|&(service, port)| others.get(service) != Some(port));
            changed.for_each(|(&service, &port)| self.tell_all(kind, service, port));
        }
    }

    /// Sets what other observers say. A host that one of them hears is not subscribed to.
    pub fn set_witnesses(&mut self, now: Instant, witnesses: HashMap<PeerId, Witness>) {
        self.witnesses = witnesses;
        self.review(now);
    }

    /// Takes in one datagram.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        from: Ipv4Addr,
        medium: Medium,
        bytes: &[u8],
    ) -> Result<(), Dropped> {
        let beacon = Beacon::decode(bytes).ok_or(Dropped::Malformed)?;
        let group = self.groups.get(&beacon.group).ok_or(Dropped::Group)?;
        if beacon.host == group.own {
            return Ok(());
        }
        let (id, channel) = (PeerId::new(&format!("{}/{}", group.name, beacon.host)), (beacon.group, medium));
        match beacon.kind {
            Kind::Request => {
                self.asking.asked(now, channel, beacon.service, self.rng.f32());
                self.unanswered.extend(self.offers.contains_key(&beacon.service).then_some((channel, beacon.service)));
            }
            _ if beacon.port == 0 => {}
            Kind::Offer if self.hosts.len() >= self.config.max_peers && !self.hosts.contains_key(&id) => {
                return Err(Dropped::TableFull);
            }
            Kind::Offer => {
                let name = group.name.clone();
                self.hosts.entry(id.clone()).or_insert_with(|| Host::new(now, beacon.host, name, channel, from));
                self.take_offer(now, &id, from, channel, beacon)?;
            }
            Kind::Depart => {
                let offering =
                    |host: &&mut Host| host.services.get(&beacon.service).is_some_and(|&(port, _)| port == beacon.port);
                if let Some(host) = self.hosts.get_mut(&id).filter(offering) {
                    host.services.remove(&beacon.service);
                    host.settles = now + BURST;
                }
            }
        }
        self.review_soon(now);
        Ok(())
    }

    /// Takes in a beat from the subscription to `id`.
    pub fn handle_heartbeat(&mut self, now: Instant, id: &PeerId, beat: Heartbeat) {
        self.hosts.get_mut(id).into_iter().for_each(|host| host.beat(now, beat.clone()));
        self.review_soon(now);
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.next_review.is_some_and(|due| due <= now) {
            self.review(now);
        }
        while let Some((_, channel, service)) = self.asking.next().filter(|&(due, ..)| due <= now) {
            self.ask(now, channel, service);
            self.review_soon(now);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        self.asking.next().map(|(due, ..)| due).into_iter().chain(self.next_review).min()
    }

    /// The next beacon, and how to send it.
    pub fn poll_transmit(&mut self) -> Option<(Medium, Vec<u8>)> {
        self.outbox.pop_front()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    /// The next change in where a host's heartbeats should be subscribed to, if anywhere.
    pub fn poll_subscription(&mut self) -> Option<(PeerId, Option<SocketAddrV4>)> {
        self.subscriptions.pop_front()
    }

    fn take_offer(
        &mut self,
        now: Instant,
        id: &PeerId,
        from: Ipv4Addr,
        channel: Channel,
        beacon: Beacon,
    ) -> Result<(), Dropped> {
        let Some(host) = self.hosts.get_mut(id) else { return Ok(()) };
        let old = host.services.get(&beacon.service).map(|&(port, _)| port);
        if old.is_none() && host.services.len() >= MAX_SERVICES {
            return Err(Dropped::TableFull);
        }
        let is_new_run = host.services.is_empty() || old.is_some_and(|port| port != beacon.port);
        if is_new_run {
            host.services.retain(|_, (_, offered)| now < *offered + SAME_RUN);
            (host.settles, host.is_beating) = (now + BURST, false);
            // A generation that neither of the usual two is must be asked in its own way.
            self.asking.add(channel, now);
            if self.asking.was_just_asked(now, channel, beacon.service) {
                host.settles = now + ALL_ANSWERS;
                ServiceId::KNOWN.into_iter().for_each(|service| self.asking.hasten(now, channel, service, SAME_RUN));
            }
        }
        host.services.insert(beacon.service, (beacon.port, now));
        host.offered = now;
        // While its heartbeats come, they alone say where it is and for how long.
        if !host.is_beating {
            (host.address, host.channel, host.alive_until) = (from, channel, now + self.config.peer_timeout);
        }
        Ok(())
    }

    /// On a host where anyone has joined the group, a 0.4 satellite hears multicast too. It answers to the group, and
    /// without a route for that, its discovery dies. Both generations hear broadcast, so that is used beside one.
    fn ask(&mut self, now: Instant, channel @ (group, medium): Channel, service: ServiceId) {
        let has_old_host = self.hosts.values().any(|host| host.channel == (group, Medium::Broadcast));
        let used = (group, if has_old_host { Medium::Broadcast } else { medium });
        self.tell(used, Kind::Request, service, 0);
        let jitter = self.rng.f32();
        [channel, used].into_iter().for_each(|channel| self.asking.asked(now, channel, service, jitter));
    }

    fn tell_all(&mut self, kind: Kind, service: ServiceId, port: u16) {
        self.channels.clone().into_iter().for_each(|channel| self.tell(channel, kind, service, port));
    }

    fn tell(&mut self, (group, medium): Channel, kind: Kind, service: ServiceId, port: u16) {
        let host = self.groups.get(&group).map(|group| group.own).filter(|_| ServiceId::KNOWN.contains(&service));
        self.outbox.extend(host.map(|host| (medium, Beacon { kind, group, host, service, port }.encode())));
    }

    fn review_soon(&mut self, now: Instant) {
        self.next_review = Some(self.next_review.map_or(now + TICK, |due| due.min(now + TICK)));
    }

    fn review(&mut self, now: Instant) {
        for (channel, service) in std::mem::take(&mut self.unanswered) {
            self.offers
                .get(&service)
                .copied()
                .into_iter()
                .for_each(|port| self.tell(channel, Kind::Offer, service, port));
        }
        // Another sidecar offers its program to both generations, under two hashes. It is one host.
        let endpoint = |host: &Host| Some((host.group.clone(), host.address, host.services.values().next()?.0));
        let is_new = |host: &&Host| host.channel.1 == Medium::Multicast && now < host.alive_until;
        let by_multicast: HashSet<_> = self.hosts.values().filter(is_new).filter_map(endpoint).collect();

        let timeout = self.config.peer_timeout;
        let poll_interval = timeout.mul_f32(0.25 + self.rng.f32() / 20.0);
        self.hosts.retain(|id, host| {
            if host.channel.1 == Medium::Broadcast && endpoint(host).is_some_and(|at| by_multicast.contains(&at)) {
                host.services.clear();
            }
            host.set_witness(now, self.witnesses.get(id), timeout);
            self.events.extend(host.review(now, id));
            let is_kept = !host.is_forgotten(now);
            let wanted = host.heartbeat_address().filter(|_| is_kept && !host.is_witnessed);
            if std::mem::replace(&mut host.subscribed, wanted) != wanted {
                self.subscriptions.push_back((id.clone(), wanted));
            }
            host.polled_service(now)
                .into_iter()
                .for_each(|service| self.asking.hasten(now, host.channel, service, poll_interval));
            is_kept
        });
        self.next_review =
            self.hosts.values().filter_map(|host| host.deadline(now)).min().map(|due| due.max(now + TICK));
    }
}
