use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;

/// One reading of both clocks. Short periods run on the monotonic one. Long ones start at a time stored in a status,
/// so that they survive a change of leader.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    pub wall: Timestamp,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall: Timestamp::now() }
    }

    /// The time as Kubernetes stores it: in whole seconds.
    pub fn stamp(self) -> Time {
        Time(Timestamp::from_second(self.wall.as_second()).unwrap_or(self.wall))
    }

    /// When a period that began at `start` is over; now, if it is already.
    pub fn end_of(self, start: &Time, period: Duration) -> Instant {
        let elapsed = Duration::try_from(self.wall.duration_since(start.0)).unwrap_or_default();
        self.instant + period.saturating_sub(elapsed)
    }
}
