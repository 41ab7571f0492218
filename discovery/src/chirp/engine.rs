//! One CHIRP host, on one network: it finds the others, and offers a program's services.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::hosts::{Heard, Hosts};
use super::index::Spelling;
use super::requests::{Channel, RequestSchedule};
use super::wire::{self, Beacon, Kind, ServiceId, Uuid};
use super::{ALL_ANSWERS, Dropped, GROUP, Heartbeat, Medium, PORT, TICK, Witness};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::{Liveness, Now, PeerEvent, PeerId, Refusal, printable};

const GROUP_ADDRESS: SocketAddrV4 = SocketAddrV4::new(GROUP, PORT);
/// It has Constellation's time to live, so that a routed group works.
const MULTICAST: Socket = Socket::Multicast { group: GROUP_ADDRESS, hops: 8 };
const BROADCAST: Socket = Socket::Broadcast { port: PORT };
/// A 1.0 satellite's multicast reaches its own host by loopback alone.
const LOOPBACK: Socket = Socket::LoopbackMulticast { group: GROUP_ADDRESS };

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
    /// The spelling that gives the group this hash. It is `None` if both do, because its name has no capital.
    spelling: Option<Spelling>,
}

impl Group {
    /// The spelling of the hosts' names that go by `medium`. Where the group's hash does not show it, the medium does.
    fn spelling_on(&self, medium: Medium) -> Spelling {
        self.spelling.unwrap_or(if medium == Medium::Multicast { Spelling::LowerCase } else { Spelling::AsGiven })
    }
}

/// Reports each host of its groups as a peer. Drive it as an [`engine::Engine`], and make its subscriptions.
#[derive(Debug)]
pub struct Engine {
    groups: HashMap<Uuid, Group>,
    /// This host's own hashes: of its name in lower case, and as given.
    own: [Uuid; 2],
    /// The usual channel of each generation, in each group.
    channels: BTreeSet<Channel>,
    /// The channels that a REQUEST has been answered on. Unasked OFFERs and DEPARTs go to these and to the usual ones.
    answered_channels: BTreeSet<Channel>,
    /// The subnet's broadcast address, once the engine has been started on one.
    broadcast: Option<Ipv4Addr>,
    requests: RequestSchedule,
    hosts: Hosts,
    offers: BTreeMap<ServiceId, u16>,
    /// The REQUESTs that wait for an answer, and when it is due.
    unanswered: BTreeSet<(Channel, ServiceId)>,
    answer_at: Option<Instant>,
    outbox: VecDeque<(Medium, Vec<u8>)>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that is silent until [`restart`](Self::restart). Its delays are drawn from `seed`.
    pub fn new(config: Config, seed: u64) -> Self {
        let mut groups = HashMap::new();
        let mut channels = BTreeSet::new();
        for group in &config.groups {
            let name: Arc<str> = printable(group.to_lowercase().as_bytes()).into();
            let [lower_case, as_given] = Uuid::both_of(group);
            if lower_case == as_given {
                groups.entry(lower_case).or_insert(Group { name, spelling: None });
            } else {
                groups.entry(lower_case).or_insert(Group { name: name.clone(), spelling: Some(Spelling::LowerCase) });
                groups.insert(as_given, Group { name, spelling: Some(Spelling::AsGiven) });
            }
            channels.extend([(lower_case, Medium::Multicast), (as_given, Medium::Broadcast)]);
        }
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            groups,
            own: Uuid::both_of(&config.name),
            channels,
            answered_channels: BTreeSet::new(),
            broadcast: None,
            requests: RequestSchedule::default(),
            hosts: Hosts::new(config.max_peers, config.peer_timeout, rng.fork()),
            offers: BTreeMap::new(),
            unanswered: BTreeSet::new(),
            answer_at: None,
            outbox: VecDeque::new(),
            rng,
        }
    }

    /// Asks and offers as at the start. Call it when the interface comes up.
    pub fn restart(&mut self, now: Instant) {
        self.requests = RequestSchedule::default();
        let start = now + TICK.mul_f32(self.rng.f32());
        for &channel @ (group, medium) in &self.channels {
            // See `ask` for why broadcast goes first.
            let is_second = medium == Medium::Multicast && self.channels.contains(&(group, Medium::Broadcast));
            self.requests.add(channel, if is_second { start + ALL_ANSWERS } else { start });
        }
        for (service, port) in self.offers.clone() {
            self.send_on_all_channels(Kind::Offer, service, port);
        }
    }

    /// Sets the services to offer, and says what has changed. With none, the host departs.
    pub fn set_offers(&mut self, new: BTreeMap<ServiceId, u16>) {
        let old = std::mem::replace(&mut self.offers, new.clone());
        for (kind, these, others) in [(Kind::Depart, &old, &new), (Kind::Offer, &new, &old)] {
            for (&service, &port) in these {
                if others.get(&service) != Some(&port) {
                    self.send_on_all_channels(kind, service, port);
                }
            }
        }
    }

    /// Sets what other observers say. A host that one of them hears is not subscribed to.
    pub fn set_witnesses(&mut self, now: Instant, witnesses: HashMap<PeerId, Witness>) {
        self.hosts.set_witnesses(now, witnesses, &mut self.requests);
    }

    /// Takes in one datagram.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        from: Ipv4Addr,
        medium: Medium,
        bytes: &[u8],
    ) -> Result<(), Dropped> {
        let result = self.take_datagram(now, from, medium, bytes);
        if let Err(dropped) = result {
            self.hosts.table.refusals.note(now, from.into(), dropped, None);
        }
        self.hosts.settle_identities(now, &mut self.requests);
        result
    }

    /// Takes in a beat from the subscription to `id`.
    pub fn handle_heartbeat(&mut self, now: Instant, id: &PeerId, beat: Heartbeat) {
        self.hosts.take_heartbeat(now, id, beat);
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.answer_at.take_if(|due| *due <= now).is_some() {
            self.answer_requests();
        }
        self.hosts.settle_identities(now, &mut self.requests);
        self.hosts.review_due(now, &mut self.requests);
        while let Some((due, channel, service)) = self.requests.next()
            && due <= now
        {
            self.ask(now, channel, service);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let request = self.requests.next().map(|(due, ..)| due);
        [request, self.answer_at, self.hosts.table.deadline()].into_iter().flatten().min()
    }

    /// The next beacon, and how to send it.
    pub fn poll_transmit(&mut self) -> Option<(Medium, Vec<u8>)> {
        self.outbox.pop_front()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.hosts.table.poll_event()
    }

    /// The next change in where a host's heartbeats should be subscribed to, if anywhere.
    pub fn poll_subscription(&mut self) -> Option<(PeerId, Option<SocketAddrV4>)> {
        self.hosts.subscriptions.pop_front()
    }

    fn take_datagram(&mut self, now: Instant, from: Ipv4Addr, medium: Medium, bytes: &[u8]) -> Result<(), Dropped> {
        let beacon = Beacon::decode(bytes).ok_or(Dropped::Malformed)?;
        let group = self.groups.get(&beacon.group).ok_or(Dropped::Group)?;
        if self.own.contains(&beacon.host) {
            return Ok(());
        }
        let channel = (beacon.group, medium);
        let heard = Heard { beacon, group: group.name.clone(), from, channel, spelling: group.spelling_on(medium) };
        match beacon.kind {
            Kind::Request => self.take_request(now, channel, beacon.service),
            Kind::Offer | Kind::Depart if beacon.port == 0 => {}
            Kind::Offer => self.hosts.take_offer(now, heard, &mut self.requests)?,
            Kind::Depart => self.hosts.take_depart(now, &heard),
        }
        Ok(())
    }

    fn take_request(&mut self, now: Instant, channel: Channel, service: ServiceId) {
        let jitter = self.rng.f32();
        self.note_request(now, channel, service, jitter);
        let (group, medium) = channel;
        // This engine would send its multicast REQUEST as this very broadcast.
        if medium == Medium::Broadcast && self.hosts.has_any_on(channel) {
            self.note_request(now, (group, Medium::Multicast), service, jitter);
        }
        if !self.offers.contains_key(&service) {
            return;
        }
        self.answered_channels.insert(channel);
        self.unanswered.insert((channel, service));
        // In a group without a capital, nothing shows which hash of this host's name the asker expects.
        if self.groups.get(&group).is_some_and(|group| group.spelling.is_none()) {
            self.unanswered.extend([Medium::Multicast, Medium::Broadcast].map(|medium| ((group, medium), service)));
        }
        self.answer_at.get_or_insert(now + TICK);
    }

    fn answer_requests(&mut self) {
        for (channel, service) in std::mem::take(&mut self.unanswered) {
            if let Some(&port) = self.offers.get(&service) {
                self.send(channel, Kind::Offer, service, port);
            }
        }
    }

    /// On a host where anyone has joined the group, a 0.4 satellite hears multicast too. It answers to the group, and
    /// without a route for that, its discovery dies. Both generations hear broadcast, so that is used beside one.
    fn ask(&mut self, now: Instant, channel @ (group, _): Channel, service: ServiceId) {
        let by_broadcast = (group, Medium::Broadcast);
        let used = if self.hosts.has_any_on(by_broadcast) { by_broadcast } else { channel };
        self.send(used, Kind::Request, service, 0);
        let jitter = self.rng.f32();
        self.note_request(now, channel, service, jitter);
        self.note_request(now, used, service, jitter);
    }

    /// Plans the next REQUEST after this one, which may be this engine's or another host's.
    fn note_request(&mut self, now: Instant, channel: Channel, service: ServiceId, jitter: f32) {
        self.requests.asked(now, channel, service, jitter);
        self.hosts.keep_polling(now, channel, service, &mut self.requests);
    }

    fn send_on_all_channels(&mut self, kind: Kind, service: ServiceId, port: u16) {
        for channel in &self.channels | &self.answered_channels {
            self.send(channel, kind, service, port);
        }
    }

    fn send(&mut self, (group, medium): Channel, kind: Kind, service: ServiceId, port: u16) {
        let Some(spelling) = self.groups.get(&group).map(|group| group.spelling_on(medium)) else { return };
        let [lower_case, as_given] = self.own;
        let host = if spelling == Spelling::LowerCase { lower_case } else { as_given };
        if ServiceId::KNOWN.contains(&service) {
            self.outbox.push_back((medium, Beacon { kind, group, host, service, port }.encode()));
        }
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = wire::LEN;
    const SOCKETS: &'static [Socket] = &[MULTICAST, BROADCAST, LOOPBACK];

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.hosts.table.set_subnet(address);
        self.broadcast = Some(address.broadcast());
        self.restart(now.instant);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let SocketAddr::V4(from) = datagram.from else { return Err(Dropped::Malformed) };
        let medium = if datagram.socket == BROADCAST { Medium::Broadcast } else { Medium::Multicast };
        self.handle_datagram(now.instant, *from.ip(), medium, datagram.bytes)
    }

    fn advance(&mut self, now: Now) {
        self.handle_timeout(now.instant);
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.hosts.table.excuse(now.instant, pause);
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.deadline()
    }

    fn poll_output(&mut self) -> Option<Output> {
        while let Some((medium, bytes)) = self.poll_transmit() {
            let (socket, address) = match (medium, self.broadcast) {
                (Medium::Multicast, _) => (MULTICAST, GROUP),
                (Medium::Broadcast, Some(broadcast)) => (BROADCAST, broadcast),
                // It never goes to 255.255.255.255 instead, which would end a 0.4 satellite's discovery.
                (Medium::Broadcast, None) => continue,
            };
            return Some(Output::Transmit(Transmit { socket, to: (address, PORT).into(), bytes }));
        }
        self.poll_event().map(Output::Event)
    }

    fn liveness(&self, id: &PeerId) -> Option<Liveness> {
        self.hosts.table.liveness(id.as_str())
    }

    fn held_back(&self) -> usize {
        self.hosts.table.held_back()
    }

    fn refusals(&self) -> &[Refusal] {
        self.hosts.table.refusals.all()
    }
}
