//! When to ask for each service type, and which of its instances need not answer.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};

use super::compose::{self, KnownAnswer};
use super::wire::{Data, Packet};

const FIRST_INTERVAL: Duration = Duration::from_secs(1);
/// RFC 6762 lets the interval grow to an hour. But a device does not announce itself again when a switch on the way to
/// it recovers, and an hour is too long to miss it.
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);
/// The questions for this many types fit in one datagram. They must, because their known answers have to follow them.
const TYPES_PER_QUERY: usize = 8;
const MAX_TYPES: usize = 256;

/// The state of the queries for one service type.
#[derive(Debug)]
struct Browse {
    due: Instant,
    /// When the interval last grew.
    interval_grew: Instant,
    interval: Duration,
    /// Each PTR target, with when it was heard and its TTL.
    answers: HashMap<Arc<Name>, (Instant, Duration)>,
}

/// Schedules the queries for every service type that is browsed.
#[derive(Debug, Default)]
pub(super) struct Browser {
    types: BTreeMap<Name, Browse>,
    /// Another host's query whose known answers are still coming, and the types that it may yet stand in for.
    continued_query: Option<(IpAddr, Vec<Name>)>,
}

impl Browse {
    /// The answers that the type `name` need not give. One past half its life is left out, so that it is renewed.
    fn known_answers(&self, now: Instant, name: &Name) -> impl Iterator<Item = KnownAnswer> {
        let fresh = self.answers.iter().filter(move |(_, (heard, ttl))| now < *heard + *ttl / 2);
        fresh.map(move |(target, &(heard, ttl))| KnownAnswer {
            name: name.clone(),
            target: Name::clone(target),
            ttl: (heard + ttl - now).as_secs() as u32,
        })
    }

    /// Notes a query, this host's own or another's that stands in for it, and doubles the interval. An echo of the same
    /// query does not double it again.
    fn asked(&mut self, now: Instant, jitter: Duration) {
        if now >= self.interval_grew + self.interval / 2 {
            self.interval_grew = now;
            self.interval = (self.interval * 2).min(LONGEST_INTERVAL);
        }
        self.due = now + self.interval + jitter.mul_f32(self.interval.div_duration_f32(LONGEST_INTERVAL));
    }
}

impl Browser {
    pub fn is_browsing(&self, name: &Name) -> bool {
        self.types.contains_key(name)
    }

    /// Starts browsing a type, unless it has started or there is no room. Says whether it is browsed now.
    pub fn add(&mut self, name: Name, due: Instant) -> bool {
        let has_room = self.types.len() < MAX_TYPES || self.is_browsing(&name);
        if has_room {
            self.types.entry(name).or_insert_with(|| Browse {
                due,
                interval_grew: due,
                interval: FIRST_INTERVAL,
                answers: HashMap::new(),
            });
        }
        has_room
    }

    /// Asks for every type again from `due`, as at the start.
    pub fn restart(&mut self, due: Instant) {
        for browse in self.types.values_mut() {
            browse.due = due;
            browse.interval_grew = due;
            browse.interval = FIRST_INTERVAL;
        }
    }

    /// Notes a PTR record of the type `name`, so that later queries can list it as known.
    pub fn remember(&mut self, now: Instant, name: &Name, target: Arc<Name>, ttl: Duration) {
        if let Some(browse) = self.types.get_mut(name) {
            browse.answers.insert(target, (now, ttl));
        }
    }

    /// Stops claiming to know an instance, so that it answers again if it is there.
    pub fn forget(&mut self, target: &Name) {
        for browse in self.types.values_mut() {
            browse.answers.remove(target);
        }
    }

    /// Lets another host's query stand in for this host's, if it suppresses no answer that this host lacks (RFC 6762
    /// §7.3).
    pub fn overhear(&mut self, now: Instant, from: IpAddr, query: &Packet, jitter: Duration) {
        let mut types = match self.continued_query.take() {
            // A datagram without questions continues the known answers of its sender's last query.
            Some((asker, types)) if asker == from && query.questions.is_empty() => types,
            _ => {
                let browsed =
                    query.questions.iter().filter(|(name, kind)| *kind == RecordType::PTR && self.is_browsing(name));
                browsed.map(|(name, _)| name.clone()).collect()
            }
        };
        for record in &query.records {
            let Data::Pointer(target) = &record.data else { continue };
            let Some(browse) = self.types.get(&record.name) else { continue };
            if !browse.answers.contains_key(target) {
                types.retain(|name| *name != record.name);
            }
        }
        if query.is_continued {
            self.continued_query = Some((from, types));
            return;
        }
        for name in types {
            if let Some(browse) = self.types.get_mut(&name) {
                browse.asked(now, jitter);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.types.values().map(|browse| browse.due).min()
    }

    /// Encodes the queries that are due, and schedules the next ones.
    pub fn ask(&mut self, now: Instant, jitter: Duration) -> Vec<Vec<u8>> {
        let mut due: Vec<(&Name, &mut Browse)> =
            self.types.iter_mut().filter(|(_, browse)| browse.due <= now).collect();
        let mut datagrams = Vec::new();
        for batch in due.chunks_mut(TYPES_PER_QUERY) {
            let mut questions = Vec::new();
            for (name, browse) in batch.iter_mut() {
                browse.asked(now, jitter);
                questions.push((name.clone(), RecordType::PTR));
            }
            let known = batch.iter().flat_map(|(name, browse)| browse.known_answers(now, name));
            datagrams.extend(compose::queries(questions, known));
        }
        datagrams
    }
}
