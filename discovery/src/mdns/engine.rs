//! One browser, on one network.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};
use ipnet::Ipv4Net;

use super::browse::Browser;
use super::cache::Cache;
use super::describe::peer_id;
use super::instance::Arrival;
use super::one_shot::{OneShots, TURN_ID};
use super::response::{Response, Taken};
use super::service_type::{self, MEDIA_TYPES, RAVENNA_NODE, ServiceType};
use super::wire::{self, Data, Packet, Question};
use super::{Dropped, GROUP_V4, MAX_DATAGRAM, PORT, compose, sockets};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::rate_limit::RateLimit;
use crate::table::Ending;
use crate::{Liveness, Now, PeerEvent, PeerId, Refusal};

/// Whichever browser draws the shortest delay asks for all, so the range must be wide beside a LAN's latency.
const JITTER: Duration = Duration::from_secs(2);

/// A browser's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// What to browse.
    pub types: Vec<ServiceType>,
    /// New instances past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
    /// Whether to ask which other types the LAN has, so that they are among the refusals.
    pub surveys_other_types: bool,
    /// Whether to leave out the instances that have [`ANNOUNCED_KEY`](super::ANNOUNCED_KEY), since each is a peer
    /// already.
    pub skips_announced: bool,
}

impl Config {
    /// Browses `types`, and keeps up to `max_peers` instances.
    pub fn new(types: Vec<ServiceType>, max_peers: usize) -> Self {
        Self { types, max_peers, surveys_other_types: false, skips_announced: false }
    }
}

/// Browses service types, and reports each instance as a peer. Drive it as an [`engine::Engine`].
#[derive(Debug)]
pub struct Engine {
    browser: Browser,
    cache: Cache,
    outbox: VecDeque<Vec<u8>>,
    one_shots: OneShots,
    /// The one-shot queries to send. An engine that was never [started](engine::Engine::start) has no port for them.
    one_shot_outbox: VecDeque<Transmit>,
    direct_questions: RateLimit,
    /// The datagrams of the query that is being taken as output.
    transmits: VecDeque<Transmit>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that starts asking from `now`. Its delays are drawn from `seed`.
    pub fn new(config: Config, now: Instant, seed: u64) -> Self {
        let mut engine = Self {
            browser: Browser::default(),
            cache: Cache::new(config.max_peers, config.skips_announced),
            outbox: VecDeque::new(),
            one_shots: OneShots::default(),
            one_shot_outbox: VecDeque::new(),
            direct_questions: RateLimit::DIRECT_QUESTIONS,
            transmits: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
        };
        let mut types = config.types;
        // Many devices do not answer for the list of all types, so that list alone would find less than the default.
        if types.iter().any(|ServiceType(name)| service_type::is_all_types(name)) {
            types.extend(MEDIA_TYPES.split(',').filter_map(|text| text.parse::<ServiceType>().ok()));
        }
        for ServiceType(name) in types {
            engine.add_type(name, now);
        }
        if config.surveys_other_types
            && let Some(all_types) = service_type::all_types()
        {
            engine.one_shots.add(all_types, now);
        }
        engine.restart(now);
        engine
    }

    /// Browses as at the start. Call it when the interface comes up.
    pub fn restart(&mut self, now: Instant) {
        let due = self.first_query_time(now);
        self.browser.restart(due);
        self.one_shots.restart(due);
    }

    /// Takes in one datagram that was sent to either group.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        self.handle(now, from, false, bytes)
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let jitter = self.jitter();
        self.admit_held(now);
        for (name, ending) in self.cache.expire(now) {
            // Another device of this name may remain, and must still be found under its types.
            let has_namesake = peer_id(&name).is_some_and(|id| self.cache.table.rows_of(&id).next().is_some());
            if !has_namesake {
                self.browser.forget(now, &name, ending == Ending::Lost, jitter);
            }
        }
        self.cache.publish(now, jitter);
        self.outbox.extend(compose::queries(self.cache.questions(now, jitter), Vec::new()));
        self.ask_in_other_ways(now, jitter);
        self.outbox.extend(self.browser.ask(now, jitter));
        for name in self.one_shots.take_due(now, jitter) {
            self.send_one_shot(TURN_ID, (name, RecordType::PTR), GROUP_V4);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        [self.browser.deadline(), self.one_shots.deadline(), self.cache.deadline()].into_iter().flatten().min()
    }

    /// The next query. It goes to both groups, from port 5353.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.cache.table.poll_event()
    }

    fn jitter(&mut self) -> Duration {
        JITTER.mul_f32(self.rng.f32())
    }

    /// RFC 6762 §5.2 has a first query wait for 20 to 120 ms.
    fn first_query_time(&mut self, now: Instant) -> Instant {
        now + Duration::from_millis(self.rng.u64(20..120))
    }

    fn add_type(&mut self, name: Name, due: Instant) {
        if service_type::is_rtsp(&name)
            && let Some(subtype) = service_type::rtsp_subtype(RAVENNA_NODE)
        {
            self.add_type(subtype, due);
        }
        if self.browser.add(name.clone(), due) {
            self.one_shots.add(name, due);
        }
    }

    fn handle(&mut self, now: Instant, from: SocketAddr, is_unicast: bool, bytes: &[u8]) -> Result<(), Dropped> {
        let arrival = Arrival { now, from: from.ip(), is_unicast, jitter: self.jitter() };
        let result = self.take_datagram(arrival, from.port(), bytes);
        self.cache.table.refusals.record(now, from.ip(), result);
        result
    }

    fn take_datagram(&mut self, arrival: Arrival, port: u16, bytes: &[u8]) -> Result<(), Dropped> {
        let packet = wire::read(bytes)?;
        if !packet.is_response {
            if !arrival.is_unicast {
                self.overhear(arrival, port, &packet);
            }
            return Ok(());
        }
        let is_trusted = if arrival.is_unicast { self.is_on_link(arrival.from) } else { port == PORT };
        if !is_trusted {
            return Err(Dropped::Source);
        }
        let taken = Response::new(arrival, &packet.records, &mut self.cache, &mut self.browser).take();
        let result = self.finish(arrival.now, taken);
        self.admit_held(arrival.now);
        self.cache.publish(arrival.now, arrival.jitter);
        result?;
        if packet.is_damaged { Err(Dropped::Damaged) } else { Ok(()) }
    }

    /// A unicast datagram may have been routed from anywhere, unless its source shows otherwise.
    fn is_on_link(&self, source: IpAddr) -> bool {
        let IpAddr::V4(source) = source else { return false };
        source.is_link_local() || self.cache.table.is_in_subnet(source.into())
    }

    /// Browses the types that a response has led to, and returns its result.
    fn finish(&mut self, now: Instant, Taken { result, new_types }: Taken) -> Result<(), Dropped> {
        for name in new_types {
            let due = self.first_query_time(now);
            self.add_type(name, due);
        }
        result
    }

    /// Takes in the records that were held back, and whose row is now known.
    fn admit_held(&mut self, now: Instant) {
        while let Some((row, held)) = self.cache.poll_held(now) {
            let response = Response::new(held.arrival, &held.records, &mut self.cache, &mut self.browser);
            let taken = response.admitted_to(row).take();
            let result = self.finish(now, taken);
            self.cache.table.refusals.record(now, held.arrival.from, result);
            self.cache.publish(now, held.arrival.jitter);
        }
    }

    /// Lets another host's query stand in for this browser's own.
    fn overhear(&mut self, arrival: Arrival, port: u16, query: &Packet) {
        if port != PORT {
            // A plain resolver's question is answered to it alone, so only another browser's turn counts.
            if let (TURN_ID, [(name, RecordType::PTR)]) = (query.id, &query.questions[..]) {
                self.one_shots.overhear(arrival.now, name, arrival.jitter);
            }
            return;
        }
        self.browser.overhear(arrival.now, arrival.from, query, arrival.jitter);
        // A device rightly stays silent for a question that comes with its answer (RFC 6762 §7.3).
        let has_known_location = query.records.iter().any(|record| matches!(record.data, Data::Location { .. }));
        if has_known_location || query.is_continued {
            return;
        }
        for (name, kind) in &query.questions {
            if *kind == RecordType::SRV
                && let Some(id) = peer_id(name)
            {
                self.cache.overhear(arrival, &id);
            }
        }
    }

    fn ask_in_other_ways(&mut self, now: Instant, jitter: Duration) {
        for doubt in self.cache.doubts(now) {
            let types = self.browser.doubt(now, &doubt.name, jitter);
            if doubt.needs_one_shot_browse {
                for name in &types {
                    self.one_shots.hasten(now, name);
                }
            }
            for question in doubt.questions {
                if self.direct_questions.take(now) {
                    self.send_one_shot(0, question, doubt.to);
                }
            }
        }
    }

    fn send_one_shot(&mut self, id: u16, question: Question, to: Ipv4Addr) {
        let is_started = self.cache.table.subnet().is_some();
        if is_started && let Some(bytes) = compose::one_shot(id, question) {
            self.one_shot_outbox.push_back(Transmit { socket: sockets::OWN_PORT, to: (to, PORT).into(), bytes });
        }
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = MAX_DATAGRAM;
    const SOCKETS: &'static [Socket] = sockets::OF_BROWSER;

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.cache.table.set_subnet(address);
        self.restart(now.instant);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        self.handle(now.instant, datagram.from, datagram.socket == sockets::OWN_PORT, datagram.bytes)
    }

    fn advance(&mut self, now: Now) {
        self.handle_timeout(now.instant);
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.cache.excuse(now.instant, pause);
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.deadline()
    }

    fn poll_output(&mut self) -> Option<Output> {
        if self.transmits.is_empty()
            && let Some(query) = self.poll_transmit()
        {
            self.transmits = sockets::transmits(query, None);
        }
        let transmit = self.transmits.pop_front().or_else(|| self.one_shot_outbox.pop_front());
        transmit.map(Output::Transmit).or_else(|| self.poll_event().map(Output::Event))
    }

    fn liveness(&self, id: &PeerId) -> Option<Liveness> {
        self.cache.table.liveness(id.as_str())
    }

    fn held_back(&self) -> usize {
        self.cache.table.held_back()
    }

    fn refusals(&self) -> &[Refusal] {
        self.cache.table.refusals.all()
    }
}
