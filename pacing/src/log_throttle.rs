//! A limit on how often recurring trouble is logged.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Lets each topic be logged once in an interval. Topics are fixed words, so a peer cannot make it grow.
#[derive(Clone, Debug)]
pub struct LogThrottle {
    interval: Duration,
    last_logged: BTreeMap<&'static str, Instant>,
}

impl LogThrottle {
    /// A throttle that has seen no topic yet.
    pub const fn new(interval: Duration) -> Self {
        Self { interval, last_logged: BTreeMap::new() }
    }

    /// Whether `topic` may be logged now. If it may, its next interval starts.
    pub fn allows(&mut self, now: Instant, topic: &'static str) -> bool {
        let is_due = self.last_logged.get(topic).is_none_or(|&last| now >= last + self.interval);
        if is_due {
            self.last_logged.insert(topic, now);
        }
        is_due
    }

    /// Lets every topic be logged again at once. Call it when the trouble has ended.
    pub fn reset(&mut self) {
        self.last_logged.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_topic_is_allowed_once_in_an_interval() {
        let start = Instant::now();
        let minute = Duration::from_secs(60);
        let mut throttle = LogThrottle::new(minute);
        assert!(throttle.allows(start, "send"));
        assert!(throttle.allows(start, "receive"));
        assert!(!throttle.allows(start + minute / 2, "send"));
        assert!(throttle.allows(start + minute, "send"));
        throttle.reset();
        assert!(throttle.allows(start + minute, "send"));
    }
}
