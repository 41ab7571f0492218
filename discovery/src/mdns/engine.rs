//! One browser, on one network.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};
use ipnet::Ipv4Net;

use super::browse::Browser;
use super::cache::{Arrival, Cache};
use super::describe::peer_id;
use super::hosts::AddressRecord;
use super::service_type::{ServiceType, have_same_type, is_all_types, is_type_name, type_of};
use super::wire::{self, Data, Packet, Record};
use super::{Dropped, MAX_DATAGRAM, PORT, compose, sockets};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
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
}

impl Config {
    /// Browses `types`, and keeps up to `max_peers` instances.
    pub fn new(types: Vec<ServiceType>, max_peers: usize) -> Self {
        Self { types, max_peers }
    }
}

/// Browses service types, and reports each instance as a peer. Drive it as an [`engine::Engine`].
#[derive(Debug)]
pub struct Engine {
    browser: Browser,
    cache: Cache,
    outbox: VecDeque<Vec<u8>>,
    /// The datagrams of the query that is being taken as output.
    transmits: VecDeque<Transmit>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that starts asking from `now`. Its delays are drawn from `seed`.
    pub fn new(config: Config, now: Instant, seed: u64) -> Self {
        let mut engine = Self {
            browser: Browser::default(),
            cache: Cache::new(config.max_peers),
            outbox: VecDeque::new(),
            transmits: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
        };
        for ServiceType(name) in config.types {
            engine.browser.add(name, now);
        }
        engine.restart(now);
        engine
    }

    /// Browses as at the start. Call it when the interface comes up.
    pub fn restart(&mut self, now: Instant) {
        let due = self.first_query_time(now);
        self.browser.restart(due);
    }

    /// Takes in one datagram that was sent to either group.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let result = self.take_datagram(now, from, bytes);
        self.cache.table.refusals.record(now, from.ip(), result);
        result
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let jitter = self.jitter();
        for gone in self.cache.expire(now) {
            self.browser.forget(&gone);
        }
        self.cache.publish(now, jitter);
        self.outbox.extend(compose::queries(self.cache.questions(now, jitter), Vec::new()));
        self.outbox.extend(self.browser.ask(now, jitter));
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        self.browser.deadline().into_iter().chain(self.cache.deadline()).min()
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

    fn take_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let packet = wire::read(bytes)?;
        if from.port() != PORT {
            // A plain resolver's question is answered to it alone, so it stands in for none of this browser's.
            return if packet.is_response { Err(Dropped::Source) } else { Ok(()) };
        }
        let arrival = Arrival { now, from: from.ip(), jitter: self.jitter() };
        if packet.is_response {
            return self.take_response(arrival, packet.records);
        }
        self.overhear(arrival, &packet);
        Ok(())
    }

    /// Lets another host's query stand in for this browser's own.
    fn overhear(&mut self, arrival: Arrival, query: &Packet) {
        self.browser.overhear(arrival.now, arrival.from, query, arrival.jitter);
        for (name, kind) in &query.questions {
            if *kind == RecordType::SRV
                && let Some(id) = peer_id(name)
            {
                self.cache.overhear(arrival, &id);
            }
        }
    }

    /// Takes every record that it can, and returns the first error.
    fn take_response(&mut self, arrival: Arrival, mut records: Vec<Record>) -> Result<(), Dropped> {
        // Each kind of record is wanted because of the one before, whatever order they came in.
        records.sort_by_key(|record| match record.data {
            Data::Pointer(_) => 0,
            Data::Location { .. } | Data::Text(_) => 1,
            Data::Address(_) | Data::OnlyIpv4(_) => 2,
        });
        let mut result = Ok(());
        for record in records {
            result = result.and(self.take_record(arrival, record));
        }
        self.cache.publish(arrival.now, arrival.jitter);
        result
    }

    fn take_record(&mut self, arrival: Arrival, record: Record) -> Result<(), Dropped> {
        let Record { name, flushes, .. } = record;
        let ttl = Duration::from_secs(record.ttl.into());
        match record.data {
            Data::Pointer(target) => self.take_pointer(arrival, &name, target, ttl)?,
            Data::Location { host, port, .. } => self.take_location(arrival, &name, host, port, ttl)?,
            Data::Text(entries) => {
                if !ttl.is_zero()
                    && let Some(id) = peer_id(&name)
                {
                    self.cache.set_text(arrival.now, &id, &entries, ttl);
                }
            }
            Data::Address(address) => {
                self.cache.set_address(arrival.now, &name, AddressRecord { address, ttl, flushes });
            }
            Data::OnlyIpv4(_) => {}
        }
        Ok(())
    }

    /// A PTR record names an instance of a type, or one type of the list of all types.
    fn take_pointer(&mut self, arrival: Arrival, name: &Name, target: Name, ttl: Duration) -> Result<(), Dropped> {
        if !self.browser.is_browsing(name) {
            return Ok(());
        }
        if is_all_types(name) {
            let due = self.first_query_time(arrival.now);
            if is_type_name(&target) && self.browser.add(target.clone(), due) {
                self.browser.remember(arrival.now, name, Arc::new(target), ttl);
            }
            return Ok(());
        }
        if !have_same_type(name, &target) {
            return Ok(());
        }
        let Some(id) = peer_id(&target) else { return Ok(()) };
        if ttl.is_zero() {
            self.cache.take_goodbye(arrival.now, &id);
        } else {
            let instance = self.cache.add(arrival, &id, &target)?;
            self.browser.remember(arrival.now, name, instance, ttl);
        }
        Ok(())
    }

    fn take_location(
        &mut self,
        arrival: Arrival,
        name: &Name,
        host: Name,
        port: u16,
        ttl: Duration,
    ) -> Result<(), Dropped> {
        let Some(id) = peer_id(name) else { return Ok(()) };
        if ttl.is_zero() {
            // A goodbye for an SRV record that has been replaced is part of a move, not a departure.
            if self.cache.is_located_at(&id, &host, port) {
                self.cache.take_goodbye(arrival.now, &id);
            }
            return Ok(());
        }
        // An SRV record may come before its PTR, or in answer to someone else's question.
        if !self.cache.table.contains(&id)
            && let Some(kind) = type_of(name)
            && self.browser.is_browsing(&kind)
        {
            let instance = self.cache.add(arrival, &id, name)?;
            self.browser.remember(arrival.now, &kind, instance, Duration::ZERO);
        }
        self.cache.set_location(arrival, &id, host, port);
        Ok(())
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = MAX_DATAGRAM;
    const SOCKETS: &'static [Socket] = sockets::ALL;

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.cache.table.set_subnet(address);
        self.restart(now.instant);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        self.handle_datagram(now.instant, datagram.from, datagram.bytes)
    }

    fn advance(&mut self, now: Now) {
        self.handle_timeout(now.instant);
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.cache.table.excuse(now.instant, pause);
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
        self.transmits.pop_front().map(Output::Transmit).or_else(|| self.poll_event().map(Output::Event))
    }

    fn liveness(&self, id: &PeerId) -> Option<Liveness> {
        self.cache.table.liveness(id.as_str())
    }

    fn refusals(&self) -> &[Refusal] {
        self.cache.table.refusals.all()
    }
}
