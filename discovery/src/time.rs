use std::ops::Add;
use std::time::{Duration, Instant, SystemTime};

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Drives every timer.
    pub instant: Instant,
    /// Milliseconds since the Unix epoch. Only signatures use it.
    pub unix_ms: u64,
}

impl Now {
    /// Pairs a monotonic reading with a wall-clock one.
    pub fn new(instant: Instant, wall: SystemTime) -> Self {
        let since_epoch = wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { instant, unix_ms: since_epoch.as_millis() as u64 }
    }
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, step: Duration) -> Self {
        Self { instant: self.instant + step, unix_ms: self.unix_ms + step.as_millis() as u64 }
    }
}
