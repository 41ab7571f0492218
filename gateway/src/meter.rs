//! Measures how many bytes have passed lately.

use std::time::{Duration, Instant};

/// Counts bytes in consecutive periods of a fixed length.
#[derive(Debug)]
pub struct RateMeter {
    period: Duration,
    period_start: Instant,
    current: usize,
    previous: usize,
}

impl RateMeter {
    pub fn new(period: Duration, now: Instant) -> Self {
        Self { period, period_start: now, current: 0, previous: 0 }
    }

    pub fn record(&mut self, now: Instant, bytes: usize) {
        self.advance(now);
        self.current = self.current.saturating_add(bytes);
    }

    /// The bytes of the last whole period, or those of the current one if they are more already. The result therefore
    /// rises at once, and falls within two periods.
    pub fn bytes_per_period(&mut self, now: Instant) -> usize {
        self.advance(now);
        self.current.max(self.previous)
    }

    fn advance(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.period_start);
        if elapsed >= 2 * self.period {
            *self = Self::new(self.period, now);
        } else if elapsed >= self.period {
            self.previous = std::mem::take(&mut self.current);
            self.period_start += self.period;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_rises_at_once_and_falls_within_two_periods() {
        let start = Instant::now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut meter = RateMeter::new(Duration::from_millis(100), start);
        meter.record(at(10), 500);
        assert_eq!(meter.bytes_per_period(at(10)), 500);
        meter.record(at(110), 20);
        assert_eq!(meter.bytes_per_period(at(190)), 500);
        assert_eq!(meter.bytes_per_period(at(210)), 20);
        assert_eq!(meter.bytes_per_period(at(310)), 0);
    }
}
