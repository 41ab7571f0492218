//! Limits on how often a daemon sends requests to the API server.

use std::time::{Duration, Instant};

use crate::error::Error;
use crate::failure_log::FailureLog;

/// The pauses between failed requests to the API server.
#[derive(Debug)]
pub struct Backoff(lanyard_pacing::Backoff);

impl Default for Backoff {
    fn default() -> Self {
        Self(lanyard_pacing::Backoff::new(Self::FIRST, Self::LONGEST))
    }
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(200);
    /// This is well inside a lease period, so that sidecars are back before the operator judges them after an outage.
    const LONGEST: Duration = Duration::from_secs(3);

    /// How long to wait after `error`: at least as long as the API server asked.
    pub fn after(&mut self, error: &Error) -> Duration {
        error.retry_after() + self.0.next_pause(fastrand::f32())
    }

    /// Starts over, after a success.
    pub fn reset(&mut self) {
        self.0.reset();
    }
}

/// A token bucket.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    /// The time that one token takes to refill.
    cost: Duration,
    /// The most tokens that the bucket holds.
    burst: u32,
    /// When the bucket will be full again.
    full_at: Option<Instant>,
}

impl TokenBucket {
    /// Allows `burst` at once, then one each `cost`.
    pub const fn new(cost: Duration, burst: u32) -> Self {
        Self { cost, burst, full_at: None }
    }

    /// Allows `rate` a second, and five seconds' worth at once. A rate of 0 means no limit.
    pub fn per_second(rate: u32) -> Self {
        Self::new(Duration::from_secs(1).checked_div(rate).unwrap_or_default(), rate.saturating_mul(5))
    }

    /// The first moment, from `now` on, at which the bucket has a token.
    pub fn available_at(&self, now: Instant) -> Instant {
        let until_full = self.full_at.map_or(Duration::ZERO, |full_at| full_at.saturating_duration_since(now));
        // The first token is there once only the other `burst - 1` are still to be refilled.
        now + until_full.saturating_sub(self.cost * self.burst.saturating_sub(1))
    }

    /// Takes one token. Taking one from an empty bucket leaves it empty, and puts it in no debt.
    pub fn spend(&mut self, now: Instant) {
        let full_at = self.full_at.map_or(now, |full_at| full_at.max(now)) + self.cost;
        self.full_at = Some(full_at.min(now + self.cost * self.burst));
    }
}

/// Decides when the next write may start: within a rate, and not right after a failure that concerns all writes.
#[derive(Debug)]
pub struct Pacer {
    bucket: TokenBucket,
    paused_until: Option<Instant>,
    backoff: Backoff,
    failure_log: FailureLog,
}

impl Pacer {
    /// The most writes that a daemon has open at once.
    pub const MAX_IN_FLIGHT: usize = 16;

    /// Allows `rate` writes a second, as [`TokenBucket::per_second`] does.
    pub fn new(rate: u32) -> Self {
        Self {
            bucket: TokenBucket::per_second(rate),
            paused_until: None,
            backoff: Backoff::default(),
            failure_log: FailureLog::default(),
        }
    }

    /// The first moment, from `now` on, at which a write may start.
    pub fn open_at(&self, now: Instant) -> Instant {
        self.bucket.available_at(now).max(self.paused_until.unwrap_or(now))
    }

    /// Notes that a write has started.
    pub fn started(&mut self, now: Instant) {
        self.bucket.spend(now);
    }

    /// Notes that a write succeeded.
    pub fn succeeded(&mut self) {
        self.backoff.reset();
    }

    /// Logs a failure to do `action`. It also pauses all writes, unless the failure concerns only the one object.
    pub fn failed(&mut self, now: Instant, action: &str, error: &Error) {
        self.failure_log.report(action, error);
        if error.is_general() {
            self.pause(now, error);
        }
    }

    /// Logs a failure of a write that has failed before. That says nothing of other writes, so they pause only if the
    /// API server asks for it.
    pub fn failed_again(&mut self, now: Instant, action: &str, error: &Error) {
        self.failure_log.report(action, error);
        if !error.retry_after().is_zero() {
            self.pause(now, error);
        }
    }

    /// Pauses all writes. A pause that is under way is never cut short.
    fn pause(&mut self, now: Instant, error: &Error) {
        let until = now + self.backoff.after(error);
        self.paused_until = self.paused_until.max(Some(until));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_allows_its_burst_and_then_its_rate() {
        let now = Instant::now();
        let mut bucket = TokenBucket::per_second(10);
        for _ in 0..50 {
            assert_eq!(bucket.available_at(now), now);
            bucket.spend(now);
        }
        assert_eq!(bucket.available_at(now), now + Duration::from_millis(100));

        let mut unlimited = TokenBucket::per_second(0);
        unlimited.spend(now);
        assert_eq!(unlimited.available_at(now), now);
    }

    #[test]
    fn a_refusal_pauses_nothing_and_nothing_shortens_the_pause_that_the_server_asks_for() {
        let now = Instant::now();
        let mut pacer = Pacer::new(0);
        pacer.failed(now, "write", &Error::Forbidden("no guests".into()));
        pacer.failed_again(now, "write", &Error::Unavailable("no answer".into()));
        assert_eq!(pacer.open_at(now), now);
        pacer.failed_again(now, "write", &Error::Throttled(Duration::from_secs(16)));
        pacer.failed(now, "write", &Error::Unavailable("no answer".into()));
        pacer.succeeded();
        assert!(pacer.open_at(now) > now + Duration::from_secs(16));
    }

    #[test]
    fn a_backoff_is_bounded_but_honours_the_server() {
        let mut backoff = Backoff::default();
        assert!((0..100).all(|_| backoff.after(&Error::Unauthorized) <= Backoff::LONGEST));
        assert!(backoff.after(&Error::Throttled(Duration::from_secs(20))) > Duration::from_secs(20));
    }
}
