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
/// After this many conflicts with no announcement between them, each new try waits for [`SLOW_RETRY`] (RFC 6762 §8.1).
const MAX_QUICK_RETRIES: u32 = 15;
const SLOW_RETRY: Duration = Duration::from_secs(5);
/// A plain resolver is answered at most this often, so that queries with a forged source cannot flood another host.
const UNICAST_GAP: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// It holds how many probes are still to be sent, and when the next step is due.
    Probing(u8, Instant),
    /// It holds how many announcements are still to be sent, and when the next one is due.
    Announcing(u8, Instant),
    /// There is nothing to send but answers.
    Settled,
}

/// One of this responder's records, with when it was last multicast and when it is next due.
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
    /// How many conflicts there have been since a name was last won.
    conflicts_in_a_row: u32,
    /// The earliest time at which a plain resolver may be answered again.
    next_unicast: Option<Instant>,
    /// The messages to send, each with the plain resolver that it is for, if any.
    outbox: VecDeque<(Vec<u8>, Option<SocketAddr>)>,
    /// The datagrams of the message that is being taken as output.
    transmits: VecDeque<Transmit>,
    refusals: Refusals,
    rng: fastrand::Rng,
}

impl Responder {
    /// Makes a responder that has nothing to advertise yet. Its random delays are drawn from `seed`.
    pub fn new(seed: u64) -> Self {
        Self {
            advertisement: None,
            entries: Vec::new(),
            stage: Stage::Settled,
            conflicts: 0,
            conflicts_in_a_row: 0,
            next_unicast: None,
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
        let has_name = self.name().is_some();
        let only_text_differs = match (&self.advertisement, &new) {
            (Some(old), Some(new)) => *new == Advertisement { text: new.text.clone(), ..old.clone() },
            _ => false,
        };
        let keeps_names = has_name && only_text_differs;
        if has_name {
            self.say_goodbye(keeps_names);
        }
        self.advertisement = new;
        if keeps_names {
            self.rebuild_entries();
            self.stage = Stage::Announcing(ANNOUNCEMENTS, now);
        } else {
            self.conflicts = 0;
            self.restart(now);
        }
    }

    /// Probes and announces again. Call it when the interface comes up.
    pub fn restart(&mut self, now: Instant) {
        self.rebuild_entries();
        let wait =
            if self.conflicts_in_a_row >= MAX_QUICK_RETRIES { SLOW_RETRY } else { PROBE_GAP.mul_f32(self.rng.f32()) };
        self.stage = if self.entries.is_empty() { Stage::Settled } else { Stage::Probing(PROBES, now + wait) };
    }

    /// The instance name, once no other host has objected to it.
    pub fn name(&self) -> Option<String> {
        let is_won = !self.is_probing() && !self.entries.is_empty();
        if !is_won {
            return None;
        }
        Some(self.advertisement.as_ref()?.instance(self.conflicts))
    }

    /// Takes in one datagram that was sent to either group.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let packet = wire::read(bytes)?;
        let is_from_mdns_port = from.port() == PORT;
        if packet.is_response {
            if !is_from_mdns_port {
                return Err(Dropped::Source);
            }
            self.handle_response(now, &packet.records);
        } else if self.is_probing() {
            if self.loses_tiebreak_to(&packet) {
                self.stage = Stage::Probing(PROBES, now + SECOND);
            }
        } else if is_from_mdns_port {
            self.handle_query(now, from.ip(), &packet);
        } else {
            self.answer_resolver(now, from, &packet);
        }
        Ok(())
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        match self.stage {
            Stage::Probing(0, due) if due <= now => {
                self.stage = Stage::Announcing(ANNOUNCEMENTS, now);
                self.conflicts_in_a_row = 0;
                return self.handle_timeout(now);
            }
            Stage::Probing(left, due) if due <= now => {
                if let Some(probe) = compose::probe(self.proposals().cloned().collect()) {
                    self.multicast(probe);
                }
                self.stage = Stage::Probing(left - 1, now + PROBE_GAP);
            }
            Stage::Announcing(left, due) if due <= now => {
                for entry in self.entries.iter_mut().filter(|entry| !is_negative(&entry.record)) {
                    entry.due = Some(now);
                }
                self.stage = if left > 1 { Stage::Announcing(left - 1, now + SECOND) } else { Stage::Settled };
            }
            _ => {}
        }
        let mut answers = Vec::new();
        for entry in self.entries.iter_mut().filter(|entry| entry.due.is_some_and(|due| due <= now)) {
            entry.due = None;
            entry.sent = Some(now);
            answers.push(entry.record.clone());
        }
        let additionals = self.additionals(&answers);
        if let Some(response) = compose::response(answers, additionals) {
            self.multicast(response);
        }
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

    fn is_probing(&self) -> bool {
        matches!(self.stage, Stage::Probing(..))
    }

    fn multicast(&mut self, message: Vec<u8>) {
        self.outbox.push_back((message, None));
    }

    fn records(&self) -> impl Iterator<Item = &Record> {
        self.entries.iter().map(|entry| &entry.record)
    }

    /// Withdraws the TXT records, and unless `keeps_names`, all the other records that are this responder's alone.
    fn say_goodbye(&mut self, keeps_names: bool) {
        let is_outdated = |record: &&Record| match record.data {
            // A cache flush leaves old TXT entries for another second, in which some browsers go on giving them.
            Data::Text(_) => true,
            // The list of types and a given host name may be another responder's too.
            _ => !keeps_names && (record.flushes || is_instance_pointer(record)),
        };
        let expired = self.records().filter(is_outdated).map(|record| Record { ttl: 0, ..record.clone() });
        if let Some(goodbye) = compose::response(expired, []) {
            self.multicast(goodbye);
        }
    }

    /// Makes the entries anew from the advertisement, with none of them sent or due.
    fn rebuild_entries(&mut self) {
        let records = self.advertisement.as_ref().and_then(|advertisement| advertisement.records(self.conflicts));
        self.entries =
            records.into_iter().flatten().map(|record| Entry { record, sent: None, due: None, asker: None }).collect();
    }

    /// The records that must be this responder's alone, and that it therefore probes for.
    fn proposals(&self) -> impl Iterator<Item = &Record> {
        self.records().filter(|record| record.flushes && !is_negative(record))
    }

    /// Of two hosts that probe for one name at once, the one whose records sort later goes on (RFC 6762 §8.2).
    fn loses_tiebreak_to(&self, probe: &Packet) -> bool {
        self.proposals().any(|own| {
            let theirs = probe.records.iter().filter(|record| record.is_proposed);
            tiebreak_order(theirs, &own.name) > tiebreak_order(self.proposals(), &own.name)
        })
    }

    /// Looks in a response for records that conflict with this responder's, or that would expire them early.
    fn handle_response(&mut self, now: Instant, records: &[Record]) {
        // A conflict is a different SRV or A record. Different TXT entries alone are an echo of this responder's
        // earlier ones.
        let is_conflict = |other: &Record| {
            let contradicts =
                |own: &Record| own.name == other.name && own.data.kind() == other.data.kind() && own.data != other.data;
            other.ttl > 0 && !matches!(other.data, Data::Text(_)) && self.proposals().any(contradicts)
        };
        let is_probing = self.is_probing();
        let is_before_first_probe = matches!(self.stage, Stage::Probing(PROBES, _));
        if records.iter().any(is_conflict) && !is_before_first_probe {
            // A name that was already won is not given up at once, but is probed for again (RFC 6762 §9).
            if is_probing {
                self.conflicts = self.conflicts.saturating_add(1);
            }
            self.conflicts_in_a_row = self.conflicts_in_a_row.saturating_add(1);
            self.restart(now);
            return;
        }
        if is_probing {
            return;
        }
        for entry in &mut self.entries {
            // If someone has said goodbye for this record, perhaps the process before this one, it is sent again.
            if records.iter().any(|other| entry.record.is_same(other) && other.ttl < entry.record.ttl / 2) {
                entry.schedule(now, SECOND, None);
            }
        }
    }

    /// Schedules a multicast answer with each record that a query asks for and does not list as known.
    fn handle_query(&mut self, now: Instant, from: IpAddr, query: &Packet) {
        let is_probe = query.records.iter().any(|record| record.is_proposed);
        let delay = Duration::from_millis(self.rng.u64(if query.is_continued { 400..500 } else { 20..120 }));
        for entry in &mut self.entries {
            let own = &entry.record;
            let is_known =
                query.records.iter().any(|known| !known.is_proposed && own.is_same(known) && known.ttl >= own.ttl / 2);
            if is_known {
                // An answer that only this host was waiting for need not be sent.
                if entry.asker == Some(from) {
                    entry.due = None;
                }
            } else if query.all_questions().any(|question| answers(own, question)) {
                // Only this responder has its own records, so they need no delay against a crowd of answers.
                let due = if own.flushes && !query.is_continued { now } else { now + delay };
                let gap = if is_probe { PROBE_GAP } else { SECOND };
                entry.schedule(due, gap, Some(from));
            }
        }
    }

    /// Answers the first question of a plain resolver, at once and by unicast.
    fn answer_resolver(&mut self, now: Instant, from: SocketAddr, query: &Packet) {
        if self.next_unicast.is_some_and(|at| now < at) {
            return;
        }
        let Some(question) = query.all_questions().next() else { return };
        let found: Vec<Record> = self.records().filter(|own| answers(own, question)).cloned().collect();
        let additionals = self.additionals(&found);
        if let Some(bytes) = compose::plain_response(query.id, question.clone(), found, additionals) {
            self.next_unicast = Some(now + UNICAST_GAP);
            self.outbox.push_back((bytes, Some(from)));
        }
    }

    /// The records that the asker would ask for next: those that the answers point to, and so on (RFC 6763 §12).
    fn additionals(&self, answers: &[Record]) -> Vec<Record> {
        let mut found: Vec<Record> = answers.iter().filter(|record| !is_all_types(&record.name)).cloned().collect();
        let given = found.len();
        let mut next = 0;
        while let Some(record) = found.get(next) {
            if let Data::Pointer(name) | Data::Location { host: name, .. } = record.data.clone() {
                let named = self.records().filter(|own| own.name == name);
                let is_new = |own: &&Record| !found.iter().any(|known| known.is_same(own));
                let new: Vec<Record> = named.filter(is_new).cloned().collect();
                found.extend(new);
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

    /// It keeps no peers, so it judges no silence.
    fn resume(&mut self, _: Now, _: Duration) {}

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

    fn held_back(&self) -> usize {
        0
    }

    fn refusals(&self) -> &[Refusal] {
        self.refusals.all()
    }
}

impl Entry {
    /// Has the record sent at `due`, or later if that is needed to leave `gap` after the last time that it was sent.
    fn schedule(&mut self, due: Instant, gap: Duration, asker: Option<IpAddr>) {
        let due = self.sent.map_or(due, |sent| due.max(sent + gap));
        let is_only_asker = self.due.is_none() || self.asker == asker;
        self.asker = if is_only_asker { asker } else { None };
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
    }
}

/// The types and data of the records that have `name`, in the order in which a tie between probes is broken.
fn tiebreak_order<'a>(records: impl Iterator<Item = &'a Record>, name: &Name) -> Vec<(u16, Vec<u8>)> {
    let named = records.filter(|record| record.name == *name);
    let mut sorted: Vec<_> = named.map(|record| (u16::from(record.data.kind()), record.data.bytes())).collect();
    sorted.sort();
    sorted
}

/// Whether a record answers a question.
fn answers(record: &Record, (name, kind): &Question) -> bool {
    let is_wanted = if is_negative(record) {
        *kind == RecordType::AAAA
    } else {
        [record.data.kind(), RecordType::ANY].contains(kind)
    };
    is_wanted && record.name == *name
}

/// Whether this is the NSEC record, which says that the host has no IPv6 address.
fn is_negative(record: &Record) -> bool {
    matches!(record.data, Data::OnlyIpv4(_))
}

fn is_instance_pointer(record: &Record) -> bool {
    matches!(record.data, Data::Pointer(_)) && !is_all_types(&record.name)
}
