//! The instances that have been heard, and what must be asked about them.
//!
//! A record's TTL says little about its device: it is often over an hour. An instance is therefore alive only while
//! its SRV record keeps being heard, and a quiet one is asked for it. Answers are multicast, so one host's question
//! serves every listener.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};

use super::Dropped;
use super::describe::{self, Attributes};
use super::hosts::{AddressRecord, Hosts};
use super::instance::{Instance, Location, Text};
use super::lifetime::Lifetime;
use super::wire::Question;
use crate::table::{Due, Ending, PeerTable};
use crate::{Liveness, PeerId, SenderKey, weight};

/// A quiet instance is asked after 6 to 8 s, then about every 3 s, and is lost after 16.
const ASK_AFTER: Duration = Duration::from_secs(6);
const ASK_AGAIN: Duration = Duration::from_millis(2500);
const LOST_AFTER: Duration = Duration::from_secs(16);
/// Questions that are due this soon go out with one that is due now.
const GATHER: Duration = Duration::from_secs(2);
/// A new instance's other records get this long to follow in another packet, before they are asked for.
const OTHER_RECORDS_WAIT: Duration = Duration::from_millis(120);
/// A goodbye takes effect after this long, unless the record is defended (RFC 6762 §10.1).
const GOODBYE_DELAY: Duration = Duration::from_secs(1);

/// The arrival of a message. All its records share one random delay, so that their questions go out together.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub now: Instant,
    pub from: IpAddr,
    pub jitter: Duration,
}

impl Arrival {
    fn liveness(self, port: u16) -> Liveness {
        Liveness { sender: SenderKey::new(self.from, port), heard: self.now, timeout: LOST_AFTER }
    }

    /// When to ask for whatever has not followed.
    fn ask_for_the_rest(self) -> Instant {
        self.now + OTHER_RECORDS_WAIT + self.jitter / 16
    }
}

/// Its methods know an instance by its [peer id](describe::peer_id).
#[derive(Debug)]
pub(super) struct Cache {
    pub table: PeerTable<Instance>,
    hosts: Hosts,
    /// The instances whose description may differ from their last report.
    changed: BTreeSet<PeerId>,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { table: PeerTable::new(capacity), hosts: Hosts::default(), changed: BTreeSet::new() }
    }

    /// Adds an instance, or cancels a known one's goodbye. It returns the name that the cache keeps.
    pub fn add(&mut self, arrival: Arrival, id: &str, name: &Name) -> Result<Arc<Name>, Dropped> {
        let new = || Instance::new(arrival.now, name.clone(), arrival.ask_for_the_rest());
        let mut entry = self.table.get_or_insert(id, arrival.liveness(0), new)?;
        entry.state_mut().leaves_at = None;
        entry.update_timer(arrival.now);
        Ok(entry.state().name.clone())
    }

    pub fn take_goodbye(&mut self, now: Instant, id: &str) {
        if let Some(mut entry) = self.table.get_mut(id) {
            entry.state_mut().leaves_at.get_or_insert(now + GOODBYE_DELAY);
            entry.update_timer(now);
        }
    }

    pub fn is_located_at(&self, id: &str, host: &Name, port: u16) -> bool {
        let location = self.table.state(id).and_then(|instance| instance.location.as_ref());
        location.is_some_and(|location| *location.host == *host && location.port == port)
    }

    /// Takes in an SRV record, which is an instance's only sign of life.
    pub fn set_location(&mut self, arrival: Arrival, id: &str, host: Name, port: u16) {
        let Some(mut entry) = self.table.get_mut(id) else { return };
        let id = entry.id().clone();
        let is_reported = entry.reported().is_some();
        let instance = entry.state_mut();
        instance.leaves_at = None;
        if is_reported {
            instance.ask_at = arrival.now + ASK_AFTER + arrival.jitter;
        }
        let old = instance.location.as_ref();
        if !old.is_some_and(|old| old.port == port && old.host.eq_case(&host)) {
            let is_same_host = old.is_some_and(|old| *old.host == host);
            let has_moved = !is_same_host || old.is_some_and(|old| old.port != port);
            if let Some(old) = old
                && !is_same_host
            {
                self.hosts.remove_instance(&old.host, &id);
            }
            if has_moved {
                instance.ask_at = arrival.ask_for_the_rest();
            }
            instance.location = Some(Location { host: self.hosts.add_instance(host, id.clone()), port });
            self.changed.insert(id);
        }
        entry.renew(arrival.liveness(port));
        entry.update_timer(arrival.now);
    }

    pub fn set_text(&mut self, now: Instant, id: &str, entries: &[Vec<u8>], ttl: Duration) {
        let Some(mut entry) = self.table.get_mut(id) else { return };
        let old = entry.state_mut().text.take().map(|text| text.attributes);
        let mut attributes = describe::attributes(entries);
        if entry.is_out_of_memory() && weight_of(&attributes) > old.as_ref().map_or(0, weight_of) {
            attributes = old.clone().unwrap_or_default();
        }
        match old {
            // The old copy is kept, so that a keepalive leaves the heap as it was.
            Some(old) if old == attributes => attributes = old,
            _ => {
                self.changed.insert(entry.id().clone());
            }
        }
        entry.set_weight(weight_of(&attributes));
        entry.state_mut().text = Some(Text { attributes, lifetime: Lifetime::new(now, ttl) });
        entry.update_timer(now);
    }

    pub fn set_address(&mut self, now: Instant, host: &Name, record: AddressRecord) {
        self.hosts.take_record(now, host, record, &mut self.changed);
    }

    /// Puts off the next question for an instance, because another host has just asked it, and all hear the answer.
    pub fn overhear(&mut self, arrival: Arrival, id: &str) {
        if let Some(mut entry) = self.table.get_mut(id)
            && entry.reported().is_some()
        {
            let ask_at = entry.state().ask_at.max(arrival.now + ASK_AGAIN + arrival.jitter / 4);
            entry.set_ask_at(arrival.now, ask_at);
        }
    }

    /// Reports the instances that have changed and are complete.
    pub fn publish(&mut self, now: Instant, jitter: Duration) {
        while let Some(id) = self.changed.pop_first() {
            let Some(mut entry) = self.table.get_mut(id.as_str()) else { continue };
            let instance = entry.state();
            let Some(Location { host, port }) = &instance.location else { continue };
            let addresses = self.hosts.addresses(host);
            if addresses.is_empty() || instance.awaits_text_until(now).is_some() {
                continue;
            }
            let attributes = instance.text.as_ref().map_or(&[][..], |text| &text.attributes);
            let Some(peer) = describe::peer(id, &instance.name, host, *port, addresses, attributes) else { continue };
            if entry.report(peer) {
                // Nothing is missing any more, so the next question can wait until the instance is quiet.
                let ask_at = entry.state().ask_at.max(entry.liveness().heard + ASK_AFTER + jitter);
                entry.set_ask_at(now, ask_at);
            }
        }
    }

    /// Drops what has ended, and returns the names of the instances that are gone.
    pub fn expire(&mut self, now: Instant) -> Vec<Arc<Name>> {
        self.hosts.expire(now, &mut self.changed);
        let due: Vec<(PeerId, Due)> = std::iter::from_fn(|| self.table.pop_due(now)).collect();
        let mut gone = Vec::new();
        for (id, due) in due {
            let Some(mut entry) = self.table.get_mut(id.as_str()) else { continue };
            let leaves_at = entry.state().leaves_at;
            if due == Due::Timeout || leaves_at.is_some_and(|at| at <= now) {
                let ending = if leaves_at.is_some() { Ending::Departed } else { Ending::Lost };
                gone.extend(self.remove(&id, ending));
                continue;
            }
            // A question that is due leaves the timer in the past, where `questions` finds it.
            entry.update_timer(now);
            if entry.reported().is_none() {
                self.changed.insert(id);
            }
        }
        gone
    }

    /// The questions that are due: for each instance its SRV record, and whatever else is missing or growing old.
    pub fn questions(&mut self, now: Instant, jitter: Duration) -> Vec<Question> {
        if self.to_ask_by(now).next().is_none() {
            return Vec::new();
        }
        let gathered: Vec<PeerId> = self.to_ask_by(now + GATHER).cloned().collect();
        let mut questions = BTreeSet::new();
        for id in gathered {
            let Some(mut entry) = self.table.get_mut(id.as_str()) else { continue };
            entry.set_ask_at(now, now + ASK_AGAIN + jitter / 4);
            let Instance { name, location, text, .. } = entry.state();
            questions.insert((Name::clone(name), RecordType::SRV));
            if text.as_ref().is_none_or(|text| text.lifetime.is_half_over(now)) {
                questions.insert((Name::clone(name), RecordType::TXT));
            }
            if let Some(Location { host, .. }) = location
                && self.hosts.needs_asking(now, host)
            {
                questions.extend([RecordType::A, RecordType::AAAA].map(|kind| (Name::clone(host), kind)));
            }
        }
        questions.into_iter().collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.table.deadline().into_iter().chain(self.hosts.deadline()).min()
    }

    /// The instances whose next question is due by `time`.
    fn to_ask_by(&self, time: Instant) -> impl Iterator<Item = &PeerId> {
        let is_to_be_asked = move |id: &&PeerId| self.table.state(id.as_str()).is_some_and(|it| it.ask_at <= time);
        self.table.due_by(time).filter(is_to_be_asked)
    }

    fn remove(&mut self, id: &PeerId, ending: Ending) -> Option<Arc<Name>> {
        let instance = self.table.remove(id.as_str(), ending)?;
        if let Some(location) = &instance.location {
            self.hosts.remove_instance(&location.host, id);
        }
        Some(instance.name)
    }
}

fn weight_of(attributes: &Attributes) -> usize {
    weight(attributes.iter().map(|(key, value)| (key, value)))
}
