//! One browser, on one network.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};

use super::browse::Browser;
use super::cache::Cache;
use super::service_type::{ServiceType, is_all_types, is_type_name, type_of};
use super::wire::{self, Data, Packet, Record};
use super::{Dropped, PORT, compose};
use crate::PeerEvent;

/// Whichever browser draws the shortest delay asks for all, so it must be wide beside a LAN's latency.
const JITTER: Duration = Duration::from_secs(2);
/// After a response, the whole cache is looked over this much later, and no more often than this.
const REVIEW: Duration = Duration::from_millis(100);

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

/// Browses service types, and reports each instance as a peer. It is driven like [`announce::Engine`](crate::announce::Engine).
#[derive(Debug)]
pub struct Engine {
    browser: Browser,
    cache: Cache,
    next_review: Option<Instant>,
    outbox: VecDeque<Vec<u8>>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that starts asking from `now`. Its delays are drawn from `seed`.
    pub fn new(config: Config, now: Instant, seed: u64) -> Self {
        let (cache, rng) = (Cache::new(config.max_peers), fastrand::Rng::with_seed(seed));
        let mut engine = Self { browser: Browser::default(), cache, next_review: None, outbox: VecDeque::new(), rng };
        config.types.into_iter().for_each(|ServiceType(name)| _ = engine.browser.add(name, now));
        engine.restart(now);
        engine
    }

    /// Browses as at the start. Call it when the link comes up.
    pub fn restart(&mut self, now: Instant) {
        let due = self.soon(now);
        self.browser.restart(due);
    }

    /// Takes in one datagram that was sent to either group.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let packet = wire::read(bytes)?;
        match (packet.is_response, from.port() == PORT) {
            (true, true) => self.take_response(now, packet.records),
            (true, false) => Err(Dropped::Source),
            (false, true) => {
                self.overhear(now, from, &packet);
                Ok(())
            }
            // A plain resolver's question is answered to it alone.
            (false, false) => Ok(()),
        }
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let jitter = self.jitter();
        if self.next_review.is_some_and(|due| due <= now) {
            self.cache.expire(now).iter().for_each(|gone| self.browser.forget(gone));
            self.cache.publish(now, jitter);
            self.outbox.extend(compose::queries(self.cache.questions(now, jitter), Vec::new()));
            self.next_review = self.cache.deadline(now).map(|due| due.max(now + REVIEW / 2));
        }
        self.outbox.extend(self.browser.ask(now, jitter));
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        self.browser.deadline().into_iter().chain(self.next_review).min()
    }

    /// The next query. It goes to both groups, from port 5353.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.cache.events.pop_front()
    }

    fn jitter(&mut self) -> Duration {
        JITTER.mul_f32(self.rng.f32())
    }

    /// RFC 6762 §5.2 has a first query wait for 20 to 120 ms.
    fn soon(&mut self, now: Instant) -> Instant {
        now + Duration::from_millis(self.rng.u64(20..120))
    }

    fn overhear(&mut self, now: Instant, from: SocketAddr, query: &Packet) {
        let jitter = self.jitter();
        self.browser.overhear(now, from.ip(), query, jitter);
        for (name, _) in query.questions.iter().filter(|(_, kind)| *kind == RecordType::SRV) {
            self.cache.overhear(now, name, jitter);
        }
    }

    fn take_response(&mut self, now: Instant, mut records: Vec<Record>) -> Result<(), Dropped> {
        // Each kind of record is wanted because of the one before, whatever order they came in.
        records.sort_by_key(|record| match record.data {
            Data::Pointer(_) => 0,
            Data::Location { .. } | Data::Text(_) => 1,
            Data::Address(_) | Data::OnlyIpv4(_) => 2,
        });
        let jitter = self.jitter();
        let results: Vec<_> = records.into_iter().map(|record| self.take_record(now, record, jitter)).collect();
        self.cache.publish(now, jitter);
        self.next_review = Some(self.next_review.map_or(now + REVIEW, |due| due.min(now + REVIEW)));
        results.into_iter().collect()
    }

    fn take_record(&mut self, now: Instant, record: Record, jitter: Duration) -> Result<(), Dropped> {
        let Record { name, ttl, flushes, data, .. } = record;
        let (ttl, is_goodbye) = (Duration::from_secs(ttl.into()), ttl == 0);
        match data {
            Data::Pointer(_) if !self.browser.is_browsing(&name) => {}
            Data::Pointer(target) if is_all_types(&name) => {
                let due = self.soon(now);
                if is_type_name(&target) && self.browser.add(target.clone(), due) {
                    self.browser.remember(now, &name, target, ttl);
                }
            }
            Data::Pointer(target) if instance_type(&target) != type_of(&name) => {}
            Data::Pointer(target) if is_goodbye => self.cache.goodbye(now, &target),
            Data::Pointer(target) => {
                self.cache.add(now, &target, jitter)?;
                self.browser.remember(now, &name, target, ttl);
            }
            Data::Location { host, port, .. } if is_goodbye => {
                if self.cache.is_located_at(&name, &(host, port)) {
                    self.cache.goodbye(now, &name);
                }
            }
            Data::Location { host, port, .. } => {
                // An SRV record may come before its PTR, or in answer to someone else's question.
                if let Some(kind) =
                    instance_type(&name).filter(|kind| !self.cache.has(&name) && self.browser.is_browsing(kind))
                {
                    self.cache.add(now, &name, jitter)?;
                    self.browser.remember(now, &kind, name.clone(), Duration::ZERO);
                }
                self.cache.set_location(now, &name, (host, port), jitter);
            }
            Data::Text(entries) => self.cache.set_text(now, &name, &entries, ttl),
            Data::Address(address) => self.cache.set_address(now, &name, address, ttl, flushes),
            Data::OnlyIpv4(_) => {}
        }
        Ok(())
    }
}

/// The type of a name that has the shape of an instance's.
fn instance_type(name: &Name) -> Option<Name> {
    type_of(name).filter(|kind| name.iter().len() == 4 && is_type_name(kind))
}
