//! What the last writes for one key have led to, and so which of its writes may be made next.

use std::time::{Duration, Instant};

use lanyard_cluster::{Cause, Error, Retry};

use super::write::{Target, Write};

/// The longest wait for the watch to show what a write has led to. After that, the write is made again.
const WATCH_TIMEOUT: Duration = Duration::from_secs(5);

/// The last write with one label and target.
#[derive(Debug)]
struct Attempt {
    label: &'static str,
    target: Target,
    intent: u64,
    /// The resource version that it was planned from.
    planned_from: Option<String>,
    finished: Instant,
    /// When the write's interval ends.
    quiet_until: Instant,
    ending: Ending,
    retry: Option<Retry>,
}

#[derive(Debug, PartialEq, Eq)]
enum Ending {
    /// The API server took it. This is the resource version that the key's own writes have left the object at.
    Stored(Option<String>),
    /// The API server said that someone else had written first.
    Raced,
    Failed,
}

impl Attempt {
    fn is_for(&self, write: &Write) -> bool {
        self.label == write.label && self.target == write.target
    }

    /// Whether `write` rests on a version of the object that is known to be outdated.
    fn outdates(&self, write: &Write) -> bool {
        let has_changed = match &self.ending {
            Ending::Stored(version) => *version != self.planned_from,
            Ending::Raced => true,
            Ending::Failed => false,
        };
        has_changed && self.target == write.target && self.planned_from == write.version
    }

    /// Whether `write` says the same again, although nobody else has touched the object since this was stored.
    fn was_in_vain(&self, write: &Write) -> bool {
        self.intent == write.intent && matches!(&self.ending, Ending::Stored(version) if *version == write.version)
    }
}

/// What to do next for a key.
#[derive(Default)]
pub struct Next {
    /// The first write that may be made now, of those that have not failed before.
    pub fresh: Option<Write>,
    /// The write that has waited longest, of those that have failed before and may be made now.
    pub retry: Option<Write>,
    /// When another write may be made.
    pub wake_at: Option<Instant>,
    /// The writes that have just turned out to be altered by the API server.
    pub altered: Vec<Write>,
}

impl Next {
    fn wake_by(&mut self, at: Instant) {
        self.wake_at = Some(self.wake_at.map_or(at, |earlier| earlier.min(at)));
    }
}

/// The recent writes for one key.
#[derive(Debug, Default)]
pub struct Progress {
    attempts: Vec<Attempt>,
}

impl Progress {
    /// Sorts the writes that a key needs by what has become of their last attempts.
    pub fn next(&mut self, now: Instant, writes: Vec<Write>) -> Next {
        let mut next = Next::default();
        if let Some(until) = self.wait_for_watch(&writes).filter(|&until| now < until) {
            next.wake_by(until);
            return next;
        }
        self.forget_finished(now, &writes);

        let mut retry_due = None;
        for write in writes {
            let Some(attempt) = self.attempts.iter_mut().find(|attempt| attempt.is_for(&write)) else {
                next.fresh.get_or_insert(write);
                continue;
            };
            let is_altered = attempt.retry.as_ref().is_some_and(|retry| retry.cause() == Cause::Altered);
            if attempt.was_in_vain(&write) && !is_altered {
                let retry = attempt.retry.insert(Retry::after_alteration(now, write.intent, &write.fields));
                next.wake_by(retry.not_before(write.intent));
                next.altered.push(write);
                continue;
            }
            if is_altered && !attempt.was_in_vain(&write) {
                attempt.retry = None;
            }

            let retry_at = attempt.retry.as_ref().map(|retry| retry.not_before(write.intent));
            let due = attempt.quiet_until.max(retry_at.unwrap_or(attempt.finished));
            if due > now {
                next.wake_by(due);
            } else if !attempt.retry.as_ref().is_some_and(Retry::is_limited) {
                next.fresh.get_or_insert(write);
            } else if retry_due.is_none_or(|earlier| due < earlier) {
                retry_due = Some(due);
                next.retry = Some(write);
            }
        }
        next
    }

    /// Takes in a write's result. If that starts a wait for the watch, it says when the wait ends.
    pub fn finish(&mut self, now: Instant, write: &Write, result: &Result<Option<String>, Error>) -> Option<Instant> {
        let previous = self.attempts.extract_if(.., |attempt| attempt.is_for(write)).next();
        // A second conflict over one version is no race, because the watch has had the time to show the winner.
        let is_repeated_conflict = previous.as_ref().is_some_and(|previous| {
            previous.planned_from == write.version && !matches!(previous.ending, Ending::Stored(_))
        });
        let previous_retry = previous.and_then(|previous| previous.retry);
        let (ending, retry) = match result {
            Ok(version) => {
                self.follow_own_write(write, version);
                (Ending::Stored(version.clone()), None)
            }
            Err(error) if error.is_race() && !is_repeated_conflict => (Ending::Raced, None),
            // A request to slow down is no fault of this object's.
            Err(error) if !error.retry_after().is_zero() => (Ending::Failed, previous_retry),
            Err(error) => {
                let retry = Retry::after_error(previous_retry.as_ref(), now, &write.target.name, write.intent, error);
                (Ending::Failed, Some(retry))
            }
        };
        let attempt = Attempt {
            label: write.label,
            target: write.target.clone(),
            intent: write.intent,
            planned_from: write.version.clone(),
            finished: now,
            quiet_until: now + write.interval,
            ending,
            retry,
        };
        let awaits_watch = attempt.outdates(write);
        self.attempts.push(attempt);
        if awaits_watch { Some(now + WATCH_TIMEOUT) } else { None }
    }

    /// Why each of the key's writes that do not take effect does not.
    pub fn retries(&self) -> impl Iterator<Item = &Retry> {
        self.attempts.iter().filter_map(|attempt| attempt.retry.as_ref())
    }

    /// Lets the writes that were altered be made once more, and says whether there are any.
    pub fn forget_alterations(&mut self) -> bool {
        let is_altered = |attempt: &mut Attempt| attempt.retry.as_ref().is_some_and(|it| it.cause() == Cause::Altered);
        self.attempts.extract_if(.., is_altered).count() > 0
    }

    /// Whether nothing that it remembers has a bearing on the next write.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.attempts.iter().all(|attempt| attempt.retry.is_none() && attempt.quiet_until <= now)
    }

    /// Until when to wait for the watch, if it has yet to show a change that the writes do not reckon with.
    fn wait_for_watch(&self, writes: &[Write]) -> Option<Instant> {
        let unseen = self.attempts.iter().filter(|attempt| writes.iter().any(|write| attempt.outdates(write)));
        unseen.map(|attempt| attempt.finished + WATCH_TIMEOUT).max()
    }

    /// Forgets the attempts at writes that are not needed any more. Each is kept until its interval has ended.
    fn forget_finished(&mut self, now: Instant, writes: &[Write]) {
        self.attempts.retain_mut(|attempt| {
            let is_needed = writes.iter().any(|write| attempt.is_for(write));
            if !is_needed {
                attempt.retry = None;
            }
            is_needed || now < attempt.quiet_until
        });
    }

    /// Keeps a write to one part of an object from looking like someone else's to the attempts at its other parts.
    fn follow_own_write(&mut self, write: &Write, new_version: &Option<String>) {
        for attempt in self.attempts.iter_mut().filter(|attempt| attempt.target == write.target) {
            if attempt.ending == Ending::Stored(write.version.clone()) {
                attempt.planned_from.clone_from(&write.version);
                attempt.ending = Ending::Stored(new_version.clone());
            }
        }
    }
}
