//! When to send each REQUEST. A satellite spends up to 200 ms on one, and hears nothing else meanwhile.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::Medium;
use super::wire::{ServiceId, Uuid};

/// Between any two REQUESTs to one group.
const GAP: Duration = Duration::from_millis(300);
/// These find the hosts whose OFFERs were lost, or that a network fault had hidden.
const HEARTBEAT_ROUND: Duration = Duration::from_secs(20);
const OTHER_ROUND: Duration = Duration::from_secs(60);
/// An OFFER this soon after a REQUEST is taken for its answer.
const ANSWER_TIME: Duration = Duration::from_secs(1);

/// A group's hash, and the way that its hosts are reached.
pub(super) type Channel = (Uuid, Medium);

#[derive(Debug)]
struct Question {
    /// By anyone: every host hears the answers.
    asked: Option<Instant>,
    due: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Asking {
    questions: BTreeMap<(Channel, ServiceId), Question>,
    open_at: HashMap<Uuid, Instant>,
}

impl Asking {
    /// Asks a channel for every service from `due`, unless it is being asked already.
    pub fn add(&mut self, channel: Channel, due: Instant) {
        for (service, n) in ServiceId::KNOWN.into_iter().zip(0..) {
            self.questions.entry((channel, service)).or_insert(Question { asked: None, due: due + GAP * n });
        }
    }

    /// Has a service asked for again, `interval` after the last time at the latest.
    pub fn hasten(&mut self, now: Instant, channel: Channel, service: ServiceId, interval: Duration) {
        if let Some(question) = self.questions.get_mut(&(channel, service)) {
            question.due = question.due.min(question.asked.map_or(now, |asked| asked + interval));
        }
    }

    pub fn was_just_asked(&self, now: Instant, channel: Channel, service: ServiceId) -> bool {
        self.questions
            .get(&(channel, service))
            .and_then(|question| question.asked)
            .is_some_and(|at| now < at + ANSWER_TIME)
    }

    /// Notes a REQUEST, this engine's or another host's, which then stands in for this engine's next.
    pub fn asked(&mut self, now: Instant, channel: Channel, service: ServiceId, jitter: f32) {
        if let Some(question) = self.questions.get_mut(&(channel, service)) {
            let round = if service == ServiceId::HEARTBEAT { HEARTBEAT_ROUND } else { OTHER_ROUND };
            *question = Question { asked: Some(now), due: now + round.mul_f32(1.0 - jitter / 10.0) };
            self.open_at.insert(channel.0, now + GAP);
        }
    }

    /// The next REQUEST, and when it may be sent.
    pub fn next(&self) -> Option<(Instant, Channel, ServiceId)> {
        let timed = self.questions.iter().map(|(&(channel, service), question)| {
            (
                self.open_at.get(&channel.0).map_or(question.due, |&open| open.max(question.due)),
                question.due,
                channel,
                service,
            )
        });
        timed.min().map(|(at, _, channel, service)| (at, channel, service))
    }
}
