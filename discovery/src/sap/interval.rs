//! How often a sender repeats a session, and so how long it may stay silent.

use std::time::{Duration, Instant};

/// How long a session that has been heard only once is kept. RFC 2974's senders wait up to 400 s.
pub const FIRST_TIMEOUT: Duration = Duration::from_secs(420);
/// A session is lost after this many intervals. Nothing can be asked, so several datagrams may be missed.
const INTERVALS_PER_TIMEOUT: u32 = 5;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);
/// Datagrams that are closer together than this are one announcement. Senders repeat them in pairs, and in bursts.
const BURST_GAP: Duration = Duration::from_secs(2);
/// A burst that goes on for this long is the sender's usual pace.
const LONGEST_BURST: Duration = Duration::from_secs(10);

/// The gaps between a session's last few announcements.
#[derive(Clone, Copy, Debug)]
pub(super) struct Interval {
    /// When the last announcement began, and when its last datagram came. It is `None` if one may have been missed.
    last: Option<(Instant, Instant)>,
    gaps: [Option<Duration>; 3],
}

impl Interval {
    /// The interval of a session that has not been heard yet.
    pub fn new() -> Self {
        Self { last: None, gaps: [None; 3] }
    }

    /// Takes in the arrival of a datagram.
    pub fn hear(&mut self, now: Instant) {
        let Some((began, latest)) = self.last else {
            self.last = Some((now, now));
            return;
        };
        let gap = now.saturating_duration_since(latest);
        if gap < BURST_GAP && now < began + LONGEST_BURST {
            self.last = Some((began, now));
            return;
        }
        self.gaps.rotate_right(1);
        self.gaps[0] = Some(gap.max(BURST_GAP));
        self.last = Some((now, now));
    }

    /// Keeps a time in which nothing could be heard from counting as a gap.
    pub fn interrupt(&mut self) {
        self.last = None;
    }

    /// The longest recent gap, once there has been one.
    pub fn longest(&self) -> Option<Duration> {
        self.gaps.into_iter().flatten().max()
    }

    /// How long the sender may stay silent. It is never less than `shortest`.
    pub fn timeout(&self, shortest: Duration) -> Duration {
        let timeout = self.longest().map_or(FIRST_TIMEOUT, |gap| gap * INTERVALS_PER_TIMEOUT);
        timeout.min(LONGEST_TIMEOUT).max(shortest)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), ..ProptestConfig::default() })]

        /// Each announcement is a pair of datagrams, and comes up to a third early or late, as RFC 2974 has it.
        #[test]
        fn a_steady_sender_never_times_out_and_one_that_stops_does(
            seconds in 1..=300u32,
            jitters in prop::collection::vec(0.67..1.33f32, 20..40),
        ) {
            let shortest = Duration::from_secs(15);
            let mut interval = Interval::new();
            let mut now = Instant::now();
            for jitter in jitters {
                interval.hear(now);
                interval.hear(now + Duration::from_millis(1));
                let gap = Duration::from_secs(seconds.into()).mul_f32(jitter);
                prop_assert!(gap < interval.timeout(shortest));
                now += gap;
            }
            prop_assert!(interval.timeout(shortest) <= shortest.max(Duration::from_secs(7) * seconds));
        }
    }
}
