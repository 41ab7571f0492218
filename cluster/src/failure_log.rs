//! Logs requests that keep failing, without filling the log.

use std::time::{Duration, Instant};

use lanyard_pacing::LogThrottle;

use crate::error::Error;

const INTERVAL: Duration = Duration::from_secs(30);

/// Logs each kind of failure when it starts, and then twice a minute.
#[derive(Debug)]
pub struct FailureLog(LogThrottle);

impl Default for FailureLog {
    fn default() -> Self {
        Self(LogThrottle::new(INTERVAL))
    }
}

impl FailureLog {
    /// Reports that `action`, such as "write a PeerNode", failed.
    pub fn report(&mut self, action: &str, error: &Error) {
        if self.0.allows(Instant::now(), error.label()) {
            tracing::warn!("cannot {action}, and will keep trying: {error}");
        }
    }

    /// Reports that a write of `object`, such as "the PeerNode a", succeeded, and that `fields` are not as it set them.
    pub fn report_altered(&mut self, object: &str, fields: &[String]) {
        if self.0.allows(Instant::now(), "altered") {
            tracing::warn!(
                "the API server did not store {} of {object} as sent, and the write is not repeated; look for an \
                 outdated CRD, or a mutating webhook or policy",
                fields.join(", ")
            );
        }
    }
}
