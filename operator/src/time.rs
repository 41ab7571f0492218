//! The two clocks, and waiting for a deadline.

use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;

/// One reading of both clocks. Short periods run on the monotonic clock. Long ones start at a wall-clock time that is
/// stored in a status, so that they survive a change of leader.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    pub wall: Timestamp,
}

impl Now {
    /// Reads both clocks.
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall: Timestamp::now() }
    }

    /// The time as Kubernetes stores it: in whole seconds.
    pub fn stamp(self) -> Time {
        Time(Timestamp::from_second(self.wall.as_second()).unwrap_or(self.wall))
    }

    /// When a period that began at `start` ends. For one that has ended already, that is the present moment.
    pub fn end_of(self, start: &Time, period: Duration) -> Instant {
        let elapsed = Duration::try_from(self.wall.duration_since(start.0)).unwrap_or_default();
        self.instant + period.saturating_sub(elapsed)
    }
}

/// Waits until the deadline, or for ever if there is none.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
