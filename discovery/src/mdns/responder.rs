//! Advertises one instance on one network: it probes for its names, announces them, and answers for them.
//!
//! It shares its port, so it cannot receive unicast. Its probes therefore ask for multicast answers, as RFC 6762 §15.1
//! allows, and it gives multicast answers to everyone but a plain resolver.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};
use ipnet::Ipv4Net;

use super::service_type::is_all_types;
use super::wire::{self, Data, Packet, Question, Record};
use super::{Advertisement, Dropped, MAX_DATAGRAM, PORT, compose, sockets};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::table::Refusals;
use crate::{Liveness, Now, PeerId, Refusal};

const SECOND: Duration = Duration::from_secs(1);
const PROBE_GAP: Duration = Duration::from_millis(250);
const PROBES: u8 = 3;
const ANNOUNCEMENTS: u8 = 2;
/// After this many conflicts with no announcement between them, each new try waits (RFC 6762 §8.1).
const QUICK_TRIES: u32 = 15;
const SLOW_TRY: Duration = Duration::from_secs(5);
/// A plain resolver is answered at most this often, so that nobody can be flooded in its name.
const UNICAST_GAP: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// With how many probes or announcements are still to be sent, and when the next step is due.
    Probing(u8, Instant),
    Announcing(u8, Instant),
    Settled,
}

#[derive(Debug)]
struct Entry {
    record: Record,
    sent: Option<Instant>,
    due: Option<Instant>,
    /// The host that it is due for, if only one has asked.
    asker: Option<IpAddr>,
}

/// A responder. Drive it as an [`engine::Engine`]. It finds no peers.
#[derive(Debug)]
pub struct Responder {
    advertisement: Option<Advertisement>,
    entries: Vec<Entry>,
    stage: Stage,
    /// How many names were found taken.
    conflicts: u32,
    tries: u32,
    unicast_from: Option<Instant>,
    outbox: VecDeque<(Vec<u8>, Option<SocketAddr>)>,
    /// The datagrams of the message that is being taken as output.
    transmits: VecDeque<Transmit>,
    refusals: Refusals,
    rng: fastrand::Rng,
}

impl Responder {
    /// One with nothing to advertise yet. Its delays are drawn from `seed`.
    pub fn new(seed: u64) -> Self {
        Self {
            advertisement: None,
            entries: Vec::new(),
            stage: Stage::Settled,
            conflicts: 0,
            tries: 0,
            unicast_from: None,
            outbox: VecDeque::new(),
            transmits: VecDeque::new(),
            refusals: Refusals::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Advertises something else, or nothing. New TXT entries are announced; any other change says goodbye first.
    pub fn advertise(&mut self, now: Instant, new: Option<Advertisement>) {
        if new == self.advertisement {
            return;
        }
        let retexted = new
            .as_ref()
            .zip(self.advertisement.clone())
            .map(|(new, old)| Advertisement { text: new.text.clone(), ..old });
        let keeps_names = new.is_some() && new == retexted && self.name().is_some();
        if self.name().is_some() {
            // A cache flush leaves old TXT entries for another second, in which some browsers go on giving them.
            let is_outdated = |record: &&Record| match record.data {
                Data::Text(_) => true,
                // The list of types and a given host name may be another responder's too.
                _ => !keeps_names && (record.flushes || is_instance_pointer(record)),
            };
            let outdated = self.entries.iter().map(|entry| &entry.record).filter(is_outdated);
            let goodbye = compose::response(outdated.map(|record| Record { ttl: 0, ..record.clone() }), []);
            self.outbox.extend(goodbye.map(|bytes| (bytes, None)));
        }
        self.advertisement = new;
        if keeps_names {
            self.load();
            self.stage = Stage::Announcing(ANNOUNCEMENTS, now);
        } else {
            self.conflicts = 0;
            self.restart(now);
        }
    }

    /// Probes and announces again. Call it when the link comes up.
    pub fn restart(&mut self, now: Instant) {
        self.load();
        let wait = if self.tries >= QUICK_TRIES { SLOW_TRY } else { PROBE_GAP.mul_f32(self.rng.f32()) };
        self.stage = if self.entries.is_empty() { Stage::Settled } else { Stage::Probing(PROBES, now + wait) };
    }

    /// The instance name, once no other host has objected to it.
    pub fn name(&self) -> Option<String> {
        let is_won = !matches!(self.stage, Stage::Probing(..)) && !self.entries.is_empty();
        self.advertisement.as_ref().filter(|_| is_won).map(|advertisement| advertisement.instance(self.conflicts))
    }

    /// Takes in one datagram that was sent to either group.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let packet = wire::read(bytes)?;
        match (packet.is_response, from.port() == PORT, self.stage) {
            (true, false, _) => return Err(Dropped::Source),
            (true, true, _) => self.overhear(now, &packet.records),
            (false, _, Stage::Probing(..)) => {
                if self.is_outranked_by(&packet) {
                    self.stage = Stage::Probing(PROBES, now + SECOND);
                }
            }
            (false, true, _) => self.schedule(now, from.ip(), &packet),
            (false, false, _) => self.answer_resolver(now, from, &packet),
        }
        Ok(())
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        match self.stage {
            Stage::Probing(0, due) if due <= now => {
                (self.stage, self.tries) = (Stage::Announcing(ANNOUNCEMENTS, now), 0);
                return self.handle_timeout(now);
            }
            Stage::Probing(left, due) if due <= now => {
                self.outbox.extend(compose::probe(self.proposals().cloned().collect()).map(|bytes| (bytes, None)));
                self.stage = Stage::Probing(left - 1, now + PROBE_GAP);
            }
            Stage::Announcing(left, due) if due <= now => {
                self.entries
                    .iter_mut()
                    .filter(|entry| !is_denial(&entry.record))
                    .for_each(|entry| entry.due = Some(now));
                self.stage = if left > 1 { Stage::Announcing(left - 1, now + SECOND) } else { Stage::Settled };
            }
            _ => {}
        }
        let mut answers = Vec::new();
        for entry in self.entries.iter_mut().filter(|entry| entry.due.is_some_and(|due| due <= now)) {
            (entry.due, entry.sent) = (None, Some(now));
            answers.push(entry.record.clone());
        }
        let extras = self.extras(&answers);
        self.outbox.extend(compose::response(answers, extras).map(|bytes| (bytes, None)));
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let step = match self.stage {
            Stage::Probing(_, due) | Stage::Announcing(_, due) => Some(due),
            Stage::Settled => None,
        };
        self.entries.iter().filter_map(|entry| entry.due).chain(step).min()
    }

    /// The next datagram, and the resolver that it is for. Without one, it goes to both groups, from port 5353.
    pub fn poll_transmit(&mut self) -> Option<(Vec<u8>, Option<SocketAddr>)> {
        self.outbox.pop_front()
    }

    fn load(&mut self) {
        let records = self.advertisement.as_ref().and_then(|advertisement| advertisement.records(self.conflicts));
        self.entries =
            records.into_iter().flatten().map(|record| Entry { record, sent: None, due: None, asker: None }).collect();
    }

    fn proposals(&self) -> impl Iterator<Item = &Record> {
        self.entries.iter().map(|entry| &entry.record).filter(|record| record.flushes && !is_denial(record))
    }

    /// Of two hosts that probe for one name at once, the one whose records sort later goes on (RFC 6762 §8.2).
    fn is_outranked_by(&self, probe: &Packet) -> bool {
        let rank = |records: &mut dyn Iterator<Item = &Record>, name: &Name| {
            let mut all: Vec<_> =
                records.filter(|r| r.name == *name).map(|r| (u16::from(r.data.kind()), r.data.bytes())).collect();
            all.sort();
            all
        };
        let theirs = || probe.records.iter().filter(|record| record.is_proposed);
        self.proposals().any(|own| rank(&mut theirs(), &own.name) > rank(&mut self.proposals(), &own.name))
    }

    fn overhear(&mut self, now: Instant, records: &[Record]) {
        // A rival has an SRV or an A record of its own. Other TXT entries alone are an echo of this responder's last.
        let is_rival = |other: &Record| {
            let is_at_odds =
                |own: &Record| own.name == other.name && own.data.kind() == other.data.kind() && own.data != other.data;
            other.ttl > 0 && !matches!(other.data, Data::Text(_)) && self.proposals().any(is_at_odds)
        };
        let is_probing = matches!(self.stage, Stage::Probing(..));
        if records.iter().any(is_rival) && !matches!(self.stage, Stage::Probing(PROBES, _)) {
            // A name that was won is only probed for again (RFC 6762 §9).
            self.conflicts = self.conflicts.saturating_add(is_probing.into());
            self.tries = self.tries.saturating_add(1);
            return self.restart(now);
        }
        for entry in self.entries.iter_mut().filter(|_| !is_probing) {
            // Someone has said goodbye for it, perhaps the process before this one.
            if records.iter().any(|other| entry.record.is_same(other) && other.ttl < entry.record.ttl / 2) {
                entry.ask(now, SECOND, None);
            }
        }
    }

    fn schedule(&mut self, now: Instant, from: IpAddr, query: &Packet) {
        let is_probe = query.records.iter().any(|record| record.is_proposed);
        let delay = Duration::from_millis(self.rng.u64(if query.is_continued { 400..500 } else { 20..120 }));
        for entry in &mut self.entries {
            let own = &entry.record;
            let is_known =
                query.records.iter().any(|known| !known.is_proposed && own.is_same(known) && known.ttl >= own.ttl / 2);
            if is_known {
                entry.due = entry.due.filter(|_| entry.asker != Some(from));
            } else if query.all_questions().any(|question| answers(own, question)) {
                // Only this responder has its own records, so they need no delay against a crowd of answers.
                let due = if own.flushes && !query.is_continued { now } else { now + delay };
                entry.ask(due, if is_probe { PROBE_GAP } else { SECOND }, Some(from));
            }
        }
    }

    fn answer_resolver(&mut self, now: Instant, from: SocketAddr, query: &Packet) {
        let Some(question) = query.all_questions().next().filter(|_| self.unicast_from.is_none_or(|at| now >= at))
        else {
            return;
        };
        let found: Vec<Record> =
            self.entries.iter().map(|entry| entry.record.clone()).filter(|own| answers(own, question)).collect();
        let extras = self.extras(&found);
        if let Some(bytes) = compose::plain_response(query.id, question.clone(), found, extras) {
            self.unicast_from = Some(now + UNICAST_GAP);
            self.outbox.push_back((bytes, Some(from)));
        }
    }

    /// What the asker would ask for next (RFC 6763 §12).
    fn extras(&self, answers: &[Record]) -> Vec<Record> {
        let mut found: Vec<Record> = answers.iter().filter(|record| !is_all_types(&record.name)).cloned().collect();
        let (given, mut next) = (found.len(), 0);
        while let Some(record) = found.get(next) {
            if let Data::Pointer(name) | Data::Location { host: name, .. } = record.data.clone() {
                let named = self.entries.iter().map(|entry| &entry.record).filter(|own| own.name == name);
                found.extend(
                    named.filter(|own| !found.iter().any(|known| known.is_same(own))).cloned().collect::<Vec<_>>(),
                );
            }
            next += 1;
        }
        found.split_off(given)
    }
}

impl engine::Engine for Responder {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = MAX_DATAGRAM;
    const SOCKETS: &'static [Socket] = sockets::ALL;

    fn start(&mut self, now: Now, _: Ipv4Net) {
        self.restart(now.instant);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let result = self.handle_datagram(now.instant, datagram.from, datagram.bytes);
        self.refusals.record(now.instant, datagram.from.ip(), result);
        result
    }

    fn advance(&mut self, now: Now) {
        self.handle_timeout(now.instant);
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.deadline()
    }

    fn poll_output(&mut self) -> Option<Output> {
        if self.transmits.is_empty()
            && let Some((message, resolver)) = self.poll_transmit()
        {
            self.transmits = sockets::transmits(message, resolver);
        }
        self.transmits.pop_front().map(Output::Transmit)
    }

    fn liveness(&self, _: &PeerId) -> Option<Liveness> {
        None
    }

    fn refusals(&self) -> &[Refusal] {
        self.refusals.all()
    }
}

impl Entry {
    /// Has it sent at `due`, or as soon after that as `gap` since the last time allows.
    fn ask(&mut self, due: Instant, gap: Duration, asker: Option<IpAddr>) {
        let due = self.sent.map_or(due, |sent| due.max(sent + gap));
        self.asker = asker.filter(|_| self.due.is_none() || self.asker == asker);
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
    }
}

fn answers(record: &Record, (name, kind): &Question) -> bool {
    let is_wanted = if is_denial(record) {
        *kind == RecordType::AAAA
    } else {
        [record.data.kind(), RecordType::ANY].contains(kind)
    };
    is_wanted && record.name == *name
}

fn is_denial(record: &Record) -> bool {
    matches!(record.data, Data::OnlyIpv4(_))
}

fn is_instance_pointer(record: &Record) -> bool {
    matches!(record.data, Data::Pointer(_)) && !is_all_types(&record.name)
}
