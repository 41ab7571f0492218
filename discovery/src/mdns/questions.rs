//! What is asked of an instance that is quiet, or whose records are not all known.
//!
//! Devices differ in what they answer, so the ways are tried from the cheapest on:
//!
//! 1. Its SRV record is asked for by multicast, together with others'. Every browser hears the answer.
//! 2. Its type is browsed, without it among the known answers. That suits a device that answers only PTR questions, or
//!    only the first question of a query. Every browser hears this answer too.
//! 3. It gets a one-shot query, whose answer only this browser hears.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};

use super::GROUP_V4;
use super::cache::Cache;
use super::instance::{Arrival, Instance, Location};
use super::wire::Question;
use crate::PeerId;

/// The time between multicast questions for an SRV record.
const ASK_AGAIN: Duration = Duration::from_millis(2500);
/// The time between questions in the other ways.
const DOUBT_AGAIN: Duration = Duration::from_secs(1);
/// One-shot queries grow with the number of browsers, so they are left for this last part of an instance's timeout.
const LAST_RESORT: Duration = Duration::from_secs(6);
/// Questions that are due this soon go out with one that is due now. It is longer than a browser's random delay, so
/// that the browser that asks first asks for all that the others were about to.
const GATHER: Duration = Duration::from_millis(3500);

/// An instance that is to be asked in the second way, and perhaps in the third.
pub(super) struct Doubt {
    pub name: Arc<Name>,
    /// Whether it seems to answer only one-shot queries, so that its type must be browsed in that way too.
    pub needs_one_shot_browse: bool,
    /// The one-shot questions for it, and where they go.
    pub questions: Vec<Question>,
    pub to: Ipv4Addr,
}

impl Cache {
    /// Puts off the next question for an instance, because another host has just asked it, and all hear the answer.
    pub fn overhear(&mut self, arrival: Arrival, id: &str) {
        let rows: Vec<PeerId> = self.table.rows_of(id).map(|(row, _)| row.clone()).collect();
        for row in rows {
            if let Some(mut entry) = self.table.get_mut(row.as_str())
                && !entry.state().is_held_back
            {
                let ask_at = entry.state().ask_at.max(arrival.now + ASK_AGAIN + arrival.jitter / 4);
                entry.set_ask_at(arrival.now, ask_at);
            }
        }
    }

    /// The multicast questions that are due.
    pub fn questions(&mut self, now: Instant, jitter: Duration) -> Vec<Question> {
        if self.due_by(now, |instance| instance.ask_at).is_empty() {
            return Vec::new();
        }
        let mut questions = BTreeSet::new();
        for row in self.due_by(now + GATHER, |instance| instance.ask_at) {
            questions.extend(self.questions_for(now, &row));
            if let Some(mut entry) = self.table.get_mut(row.as_str()) {
                entry.set_ask_at(now, now + ASK_AGAIN + jitter / 4);
            }
        }
        questions.into_iter().collect()
    }

    /// The instances that are to be asked in the other ways now: those that stay quiet, and those whose name another
    /// sender claims.
    pub fn doubts(&mut self, now: Instant) -> Vec<Doubt> {
        let mut doubts = Vec::new();
        while let Some(row) = self.table.poll_question() {
            // A datagram to the device's own address would reach only one of the responders on its host.
            doubts.extend(self.doubt(now, &row, true).map(|doubt| Doubt { to: GROUP_V4, ..doubt }));
        }
        for row in self.due_by(now, |instance| instance.doubt_at) {
            let Some(mut entry) = self.table.get_mut(row.as_str()) else { continue };
            entry.state_mut().doubt_at = now + DOUBT_AGAIN;
            entry.update_timer(now);
            let is_urgent = entry.state().is_held_back || now + LAST_RESORT >= entry.liveness().expires();
            doubts.extend(self.doubt(now, &row, is_urgent));
        }
        doubts
    }

    fn doubt(&self, now: Instant, row: &PeerId, is_urgent: bool) -> Option<Doubt> {
        let instance = self.table.state(row.as_str())?;
        let needs_one_shot_browse = instance.location.is_some() && instance.needs_one_shots;
        let to = match instance.best_source() {
            Some(IpAddr::V4(source)) if !instance.is_held_back => source,
            // Some responders hear only the group.
            _ => GROUP_V4,
        };
        let questions = if is_urgent || needs_one_shot_browse { self.questions_for(now, row) } else { Vec::new() };
        Some(Doubt { name: instance.name.clone(), needs_one_shot_browse, questions, to })
    }

    /// The questions for an instance's SRV record, and for whatever else is missing or growing old.
    fn questions_for(&self, now: Instant, row: &PeerId) -> Vec<Question> {
        let Some(Instance { name, location, text, sources, .. }) = self.table.state(row.as_str()) else {
            return Vec::new();
        };
        let mut questions = vec![(Name::clone(name), RecordType::SRV)];
        if text.as_ref().is_none_or(|text| text.lifetime.is_half_over(now)) {
            questions.push((Name::clone(name), RecordType::TXT));
        }
        if let Some(Location { host, .. }) = location
            && !host.is_root()
            && self.hosts.needs_asking(now, host, sources)
        {
            questions.extend([RecordType::A, RecordType::AAAA].map(|kind| (Name::clone(host), kind)));
        }
        questions
    }

    /// The instances whose `timer` runs out by `time`.
    fn due_by(&self, time: Instant, timer: impl Fn(&Instance) -> Instant) -> Vec<PeerId> {
        let is_due = |row: &&PeerId| self.table.state(row.as_str()).is_some_and(|instance| timer(instance) <= time);
        self.table.due_by(time).filter(is_due).cloned().collect()
    }
}
