//! Decides when to send each REQUEST. A satellite spends up to 200 ms on one, and hears nothing else meanwhile.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::Medium;
use super::wire::{ServiceId, Uuid};

/// The shortest time between two REQUESTs to one group.
const REQUEST_GAP: Duration = Duration::from_millis(300);
/// How often the heartbeat service is asked for. Repeated REQUESTs find the hosts whose OFFERs were lost, or that a
/// network fault had hidden.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(20);
/// How often each of the other services is asked for.
const OTHER_INTERVAL: Duration = Duration::from_secs(60);
/// An OFFER this soon after a REQUEST is taken for its answer.
const ANSWER_TIME: Duration = Duration::from_secs(1);
const MAX_URGENT_DELAY: Duration = Duration::from_millis(200);

/// A group's hash, and the way that its hosts are reached.
pub(super) type Channel = (Uuid, Medium);

/// The timing of the REQUESTs for one service on one channel.
#[derive(Debug)]
struct Question {
    /// When any host last sent this REQUEST. It does not matter which, because every host hears the answers.
    asked: Option<Instant>,
    due: Instant,
    /// How long an urgent REQUEST waits, so that one host sends it for all that have missed the same answer.
    delay: Duration,
}

/// The schedule of REQUESTs.
#[derive(Debug, Default)]
pub(super) struct RequestSchedule {
    questions: BTreeMap<(Channel, ServiceId), Question>,
    /// The earliest time at which each group may get another REQUEST.
    next_allowed: HashMap<Uuid, Instant>,
}

impl RequestSchedule {
    /// Asks a channel for every service from `due`, unless it is being asked already.
    pub fn add(&mut self, channel: Channel, due: Instant) {
        for (service, n) in ServiceId::KNOWN.into_iter().zip(0..) {
            let question = Question { asked: None, due: due + REQUEST_GAP * n, delay: Duration::ZERO };
            self.questions.entry((channel, service)).or_insert(question);
        }
    }

    /// Brings a service's next REQUEST forward, so that it is due at most `interval` after the last one.
    pub fn hasten(&mut self, now: Instant, channel: Channel, service: ServiceId, interval: Duration) {
        if let Some(question) = self.questions.get_mut(&(channel, service)) {
            question.due = question.due.min(question.asked.map_or(now, |asked| asked + interval));
        }
    }

    /// Asks for a service soon, but no sooner than `gap` after the last REQUEST, because a host's answer is missing.
    pub fn urge(&mut self, now: Instant, channel: Channel, service: ServiceId, gap: Duration) {
        if let Some(question) = self.questions.get_mut(&(channel, service)) {
            let earliest = question.asked.map_or(now, |asked| now.max(asked + gap));
            question.due = question.due.min(earliest + question.delay);
        }
    }

    /// Whether an OFFER that arrives now counts as the answer to a REQUEST.
    pub fn was_just_asked(&self, now: Instant, channel: Channel, service: ServiceId) -> bool {
        let asked = self.questions.get(&(channel, service)).and_then(|question| question.asked);
        asked.is_some_and(|at| now < at + ANSWER_TIME)
    }

    /// Notes a REQUEST, and puts off the next one. Another host's REQUEST counts like this engine's own.
    pub fn asked(&mut self, now: Instant, channel: Channel, service: ServiceId, jitter: f32) {
        if let Some(question) = self.questions.get_mut(&(channel, service)) {
            let interval = if service == ServiceId::HEARTBEAT { HEARTBEAT_INTERVAL } else { OTHER_INTERVAL };
            let due = now + interval.mul_f32(1.0 - jitter / 10.0);
            *question = Question { asked: Some(now), due, delay: MAX_URGENT_DELAY.mul_f32(jitter) };
            let (group, _) = channel;
            self.next_allowed.insert(group, now + REQUEST_GAP.mul_f32(1.0 + jitter / 8.0));
        }
    }

    /// The next REQUEST, and when it may be sent.
    pub fn next(&self) -> Option<(Instant, Channel, ServiceId)> {
        let timed = self.questions.iter().map(|(&(channel, service), question)| {
            let (group, _) = channel;
            let send_at = self.next_allowed.get(&group).map_or(question.due, |&allowed| allowed.max(question.due));
            // Of the REQUESTs that wait for the same gap to pass, the one that has been due longest goes first.
            (send_at, question.due, channel, service)
        });
        let (send_at, _, channel, service) = timed.min()?;
        Some((send_at, channel, service))
    }
}
