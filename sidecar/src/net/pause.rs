//! Notices that this process has not been running, because it was stopped, swapped out or starved of processor time.

use std::time::{Duration, Instant};

/// A loop that wakes this much later than it meant to has been paused.
const TOLERANCE: Duration = Duration::from_millis(500);

/// Compares when a loop runs with when it meant to.
#[derive(Debug)]
pub struct PauseDetector {
    last_ran: Instant,
    expected: Instant,
}

impl PauseDetector {
    pub fn new(now: Instant) -> Self {
        Self { last_ran: now, expected: now }
    }

    /// Notes that the loop is about to wait, until `wake` at the latest.
    pub fn sleep_until(&mut self, wake: Instant) {
        self.expected = wake.max(self.last_ran);
    }

    /// Notes that the loop runs. If it is late, this returns the time since it last ran.
    pub fn check(&mut self, now: Instant) -> Option<Duration> {
        let is_late = now > self.expected + TOLERANCE;
        let gap = now - self.last_ran;
        *self = Self::new(now);
        is_late.then_some(gap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_planned_wait_is_no_pause_and_a_late_wake_is() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut detector = PauseDetector::new(start);
        detector.sleep_until(at(2));
        assert_eq!(detector.check(at(2)), None);
        detector.sleep_until(at(4));
        assert_eq!(detector.check(at(22)), Some(Duration::from_secs(20)));
        assert_eq!(detector.check(at(23)), Some(Duration::from_secs(1)), "it was stopped in the middle of its work");
    }
}
