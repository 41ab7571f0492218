//! Exponential back-off with jitter.

use std::time::Duration;

/// The pauses between failed attempts. Each is twice the one before, up to a limit.
///
/// A random part of each pause is left out, so that programs which failed together do not retry together.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
    jitter: f32,
}

impl Backoff {
    /// Pauses that grow from `first` to `longest`. Up to half of each is left out.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first, jitter: 0.5 }
    }

    /// Sets the largest share of a pause, from 0 to 1, that may be left out.
    pub const fn with_jitter(self, jitter: f32) -> Self {
        Self { jitter, ..self }
    }

    /// How long to wait after one more failure. `random` is a number from 0 to 1, and 1 gives the whole pause.
    pub fn next_pause(&mut self, random: f32) -> Duration {
        let whole = self.next;
        self.next = (whole * 2).min(self.longest);
        let share_left_out = self.jitter * (1.0 - random);
        whole - whole.mul_f32(share_left_out).min(whole)
    }

    /// Starts again from the first pause. Call it after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn pauses_double_up_to_the_limit_and_start_again_after_a_reset() {
        let mut backoff = Backoff::new(SECOND, 5 * SECOND);
        let pauses = [(); 5].map(|()| backoff.next_pause(1.0).as_secs());
        assert_eq!(pauses, [1, 2, 4, 5, 5]);
        backoff.reset();
        assert_eq!(backoff.next_pause(1.0), SECOND);
    }

    #[test]
    fn jitter_only_shortens_a_pause() {
        let mut backoff = Backoff::new(4 * SECOND, 4 * SECOND);
        assert_eq!(backoff.next_pause(0.0), 2 * SECOND);
        assert_eq!(backoff.with_jitter(0.25).next_pause(0.0), 3 * SECOND);
    }
}
