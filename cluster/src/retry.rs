//! What becomes of one object's write when it does not take effect.

use std::time::{Duration, Instant};

use lanyard_pacing::Backoff;

use crate::error::Error;
use crate::pace::TokenBucket;
use crate::write_report::Cause;

/// The pauses after refusals. Someone must usually change a rule before the write can succeed.
const AFTER_REFUSAL: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// The pauses after other failures. They are well inside a lease period, so that an outage leaves no write late.
const AFTER_FAILURE: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(3));
/// After a refusal, a write that says something else waits at most this long, because it may be admitted.
const BEFORE_OTHER_WRITE: Duration = Duration::from_secs(1);
/// How long a write that the API server has altered is left alone. By then the cause may have been removed.
const AFTER_ALTERATION: Duration = Duration::from_secs(15 * 60);
/// The most characters of the API server's message that are kept.
const MAX_MESSAGE: usize = 400;

/// A write that did not take effect, and when the next may be made.
///
/// An *intent* is a hash of what a write says. It tells a repetition from a write that says something new.
#[derive(Clone, Debug)]
pub struct Retry {
    cause: Cause,
    message: String,
    intent: u64,
    backoff: Backoff,
    repeat_at: Instant,
    /// When a write with another intent may be made.
    other_at: Instant,
}

impl Retry {
    /// The state after a write of the object `name` has failed. `previous` is the state before that write.
    pub fn after_error(previous: Option<&Self>, now: Instant, name: &str, intent: u64, error: &Error) -> Self {
        let cause = if error.is_general() || error.is_race() { Cause::Failed } else { Cause::Refused };
        let mut backoff = match previous {
            Some(previous) if previous.cause == cause => previous.backoff,
            _ if error.is_general() => AFTER_FAILURE,
            _ => AFTER_REFUSAL,
        };
        let pause = backoff.next_pause(fastrand::f32());
        // Without its name, the message is the same for every object that has the same trouble.
        let message = error.to_string().replace(&format!(" \"{name}\""), "");
        Self {
            cause,
            message: message.chars().take(MAX_MESSAGE).collect(),
            intent,
            backoff,
            repeat_at: now + pause,
            other_at: now + pause.min(BEFORE_OTHER_WRITE),
        }
    }

    /// The state after a write has succeeded, and has not left `fields` as it set them.
    pub fn after_alteration(now: Instant, intent: u64, fields: &[String]) -> Self {
        Self {
            cause: Cause::Altered,
            message: fields.join(", ").chars().take(MAX_MESSAGE).collect(),
            intent,
            backoff: AFTER_REFUSAL,
            repeat_at: now + AFTER_ALTERATION,
            other_at: now,
        }
    }

    /// Why the write did not take effect.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// The API server's words, or the fields that it has altered.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// When a write with this intent may be made.
    pub fn not_before(&self, intent: u64) -> Instant {
        if intent == self.intent { self.repeat_at } else { self.other_at }
    }

    /// Whether the next write is likely to fail, and so must wait for the [`RetryLimit`].
    pub fn is_limited(&self) -> bool {
        self.cause != Cause::Altered
    }
}

/// Keeps the writes that have failed before from using up a daemon's rate and its connections.
///
/// Only a retry that fails again is counted against the rate, so a backlog clears quickly once its cause has gone.
#[derive(Debug)]
pub struct RetryLimit {
    failures: TokenBucket,
    in_flight: usize,
}

impl Default for RetryLimit {
    fn default() -> Self {
        Self { failures: TokenBucket::new(Duration::from_millis(100), 10), in_flight: 0 }
    }
}

impl RetryLimit {
    /// The most retries that are open at once.
    pub const MAX_IN_FLIGHT: usize = 4;

    /// The first moment, from `now` on, at which a retry may start. It is `None` until one that is open has finished.
    pub fn open_at(&self, now: Instant) -> Option<Instant> {
        if self.in_flight < Self::MAX_IN_FLIGHT { Some(self.failures.available_at(now)) } else { None }
    }

    /// Notes that a retry has started.
    pub fn started(&mut self) {
        self.in_flight += 1;
    }

    /// Notes that a retry has finished.
    pub fn finished(&mut self, now: Instant, has_failed: bool) {
        self.in_flight = self.in_flight.saturating_sub(1);
        if has_failed {
            self.failures.spend(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_write_backs_off_and_a_different_one_hardly_waits() {
        let now = Instant::now();
        let error = Error::Forbidden(r#"peernodes "a" is forbidden: no guests"#.into());
        let mut retry = Retry::after_error(None, now, "a", 1, &error);
        assert!(retry.not_before(1) <= now + Duration::from_secs(1));
        for _ in 0..10 {
            retry = Retry::after_error(Some(&retry), now, "a", 1, &error);
        }
        assert!((15..=30).contains(&(retry.not_before(1) - now).as_secs()));
        assert_eq!(retry.not_before(2), now + BEFORE_OTHER_WRITE);
        assert_eq!(retry.message(), "the API server refuses it: peernodes is forbidden: no guests");
    }

    #[test]
    fn retries_that_succeed_are_not_slowed() {
        let now = Instant::now();
        let mut limit = RetryLimit::default();
        for (count, has_failed) in [(1000, false), (10, true)] {
            for _ in 0..count {
                assert_eq!(limit.open_at(now), Some(now));
                limit.started();
                limit.finished(now, has_failed);
            }
        }
        assert_eq!(limit.open_at(now), Some(now + Duration::from_millis(100)));
    }
}
