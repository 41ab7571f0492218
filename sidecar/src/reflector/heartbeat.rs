//! This sidecar's Lease: one sign of life that stands for all its peers, and says how well it hears.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use kube::Api;
use kube::api::DeleteParams;
use lanyard_cluster::{Backoff, FailureLog, call, lease};
use lanyard_telemetry::Readiness;
use tokio::sync::watch;

/// Renews and releases this sidecar's Lease.
pub struct Heartbeat {
    pub leases: Api<Lease>,
    pub name: String,
    pub duration: Duration,
}

impl Heartbeat {
    /// Renews the Lease for ever, and says in `valid_until` how long it holds.
    pub async fn keep(
        &self,
        valid_until: watch::Sender<Option<Instant>>,
        readiness: &Readiness,
        annotations: impl Fn() -> BTreeMap<String, String>,
    ) {
        let mut backoff = Backoff::default();
        let mut failure_log = FailureLog::default();
        loop {
            let started = Instant::now();
            let pause = match lease::renew_with(&self.leases, &self.name, "sidecar", self.duration, annotations()).await
            {
                Ok(()) => {
                    valid_until.send_replace(Some(started + self.duration));
                    backoff.reset();
                    // A slow answer takes nothing from the time that is left for the next renewal.
                    (self.duration / 3).saturating_sub(started.elapsed())
                }
                Err(error) => {
                    failure_log.report("renew this sidecar's Lease", &error);
                    readiness.still_waiting(&error);
                    backoff.after(&error)
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Deletes the Lease, so that other sidecars take over at once.
    pub async fn release(&self) {
        if let Err(error) = call(self.leases.delete(&self.name, &DeleteParams::default())).await {
            tracing::debug!(%error, "the Lease is left to lapse");
        }
    }
}
