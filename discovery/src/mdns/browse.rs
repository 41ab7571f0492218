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
/// The shortest time between two queries for one type. A query of many datagrams is followed by a longer gap.
const MIN_GAP: Duration = Duration::from_millis(900);
const GAP_PER_DATAGRAM: Duration = Duration::from_millis(50);
const MAX_TYPES: usize = 256;

/// The state of the queries for one service type.
#[derive(Debug)]
struct Browse {
    due: Instant,
    /// When the interval last grew.
    interval_grew: Instant,
    interval: Duration,
    /// No query is brought forward to before this time.
    rests_until: Instant,
    /// Each PTR target, with when it was heard and its TTL. That is zero for one that must answer the next query.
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
        // In a fixed order, the same seed always gives the same datagrams.
        let mut fresh: Vec<_> = fresh.collect();
        fresh.sort_unstable_by_key(|&(target, &(heard, _))| (heard, target));
        fresh.into_iter().map(move |(target, &(heard, ttl))| KnownAnswer {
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
        self.rests_until = self.rests_until.max(now + MIN_GAP);
    }
}

impl Browser {
    pub fn is_browsing(&self, name: &Name) -> bool {
        self.types.contains_key(name)
    }

    pub fn has_room_for(&self, name: &Name) -> bool {
        self.types.len() < MAX_TYPES || self.is_browsing(name)
    }

    /// Starts browsing a type, unless it has started or there is no room. Says whether it is browsed now.
    pub fn add(&mut self, name: Name, due: Instant) -> bool {
        let has_room = self.has_room_for(&name);
        if has_room {
            self.types.entry(name).or_insert_with(|| Browse {
                due,
                interval_grew: due,
                interval: FIRST_INTERVAL,
                rests_until: due,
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

    /// Notes that an instance is of the type `name`, without claiming to know its PTR record.
    pub fn associate(&mut self, now: Instant, name: &Name, target: Arc<Name>) {
        if let Some(browse) = self.types.get_mut(name) {
            browse.answers.entry(target).or_insert((now, Duration::ZERO));
        }
    }

    /// Browses an instance's types soon, without the instance among the known answers. It returns those types.
    pub fn doubt(&mut self, now: Instant, target: &Name, jitter: Duration) -> Vec<Name> {
        let mut types = Vec::new();
        for (name, browse) in &mut self.types {
            if let Some((_, ttl)) = browse.answers.get_mut(target) {
                *ttl = Duration::ZERO;
                browse.due = browse.due.min(browse.rests_until.max(now) + jitter / 10);
                types.push(name.clone());
            }
        }
        types
    }

    /// Stops claiming to know an instance, so that it answers again if it is there. If it `is_lost`, and so may be back
    /// soon, its types are browsed more often for a while.
    pub fn forget(&mut self, now: Instant, target: &Name, is_lost: bool, jitter: Duration) {
        for browse in self.types.values_mut() {
            if browse.answers.remove(target).is_some() && is_lost {
                browse.interval = FIRST_INTERVAL;
                browse.due = browse.due.min(now + FIRST_INTERVAL + jitter);
            }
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
            if browse.answers.get(target).is_none_or(|(_, ttl)| ttl.is_zero()) {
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

    /// Encodes the queries that are due, and schedules the next ones. Each type has a query of its own, because some
    /// devices read only the first question.
    pub fn ask(&mut self, now: Instant, jitter: Duration) -> Vec<Vec<u8>> {
        let mut datagrams = Vec::new();
        for (name, browse) in self.types.iter_mut().filter(|(_, browse)| browse.due <= now) {
            let query = compose::queries(vec![(name.clone(), RecordType::PTR)], browse.known_answers(now, name));
            browse.rests_until = now + GAP_PER_DATAGRAM * query.len() as u32;
            browse.asked(now, jitter);
            datagrams.extend(query);
        }
        datagrams
    }
}
