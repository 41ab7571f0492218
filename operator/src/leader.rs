//! Elects the one replica that writes.
//!
//! No two clocks are compared. A follower takes the Lease after seeing it unchanged for its whole duration, and the
//! leader stops writing well before that, counted from when it *began* its last successful renewal.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::Api;
use kube::api::PostParams;
use lanyard_cluster::{Error, FailureLog, call, lease};
use tokio::sync::watch;

use crate::metrics::Metrics;

const LEASE_NAME: &str = "lanyard-operator";
/// How long a follower must see the Lease unchanged before it takes it.
const LEASE_DURATION: Duration = Duration::from_secs(10);
/// How long the leader may write after it began a renewal that succeeded.
const RENEW_DEADLINE: Duration = Duration::from_secs(6);
/// How often the leader renews. Each renewal comes back through every replica's Lease watch, which is how they know
/// that they are in touch with the API server.
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often a follower looks at the Lease.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Whether this replica may write.
#[derive(Clone, Debug)]
pub struct Leadership {
    leads_until: watch::Receiver<Option<Instant>>,
}

impl Leadership {
    /// Whether this replica leads at this moment. Ask before each write, because a process that was paused may have
    /// lost the lead meanwhile.
    pub fn holds(&self) -> bool {
        self.leads_until.borrow().is_some_and(|until| Instant::now() < until)
    }

    /// Waits for the next round of the election.
    pub async fn changed(&mut self) {
        if self.leads_until.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

/// The Lease as this replica last read or wrote it.
struct ObservedLease {
    lease: Lease,
    unchanged_since: Instant,
}

/// This replica's part in the election.
pub struct Election {
    leases: Api<Lease>,
    identity: String,
    /// When this replica must stop writing, unless it renews the Lease first. It is `None` for a follower.
    leads_until: watch::Sender<Option<Instant>>,
    observed: Option<ObservedLease>,
    metrics: Metrics,
}

impl Election {
    /// A follower, which takes no part until [`campaign`](Self::campaign) runs.
    pub fn new(leases: Api<Lease>, identity: String, metrics: Metrics) -> Self {
        Self { leases, identity, leads_until: watch::Sender::new(None), observed: None, metrics }
    }

    /// A handle by which another task can ask whether this replica leads.
    pub fn leadership(&self) -> Leadership {
        Leadership { leads_until: self.leads_until.subscribe() }
    }

    /// Seeks and keeps the lead, for ever.
    pub async fn campaign(&mut self) {
        let mut failure_log = FailureLog::default();
        let mut was_leader = false;
        loop {
            let started = Instant::now();
            let leads_until = match self.acquire_or_renew().await {
                Ok(true) => Some(started + RENEW_DEADLINE),
                Ok(false) => None,
                Err(error) if error.is_race() => None,
                Err(error) => {
                    failure_log.report("take part in the leader election", &error);
                    // A leader that cannot renew the Lease still leads until its deadline.
                    self.leads_until.borrow().filter(|&until| Instant::now() < until)
                }
            };
            self.leads_until.send_replace(leads_until);
            let is_leader = leads_until.is_some();
            self.metrics.leader.set(is_leader.into());
            if is_leader != was_leader {
                tracing::info!(leader = is_leader, "leadership changed");
                was_leader = is_leader;
            }
            tokio::time::sleep(if is_leader { RENEW_INTERVAL } else { RETRY_INTERVAL }).await;
        }
    }

    /// Hands the Lease back, so that another replica need not wait for it to lapse.
    pub async fn resign(&mut self) {
        let Some(ObservedLease { mut lease, .. }) = self.observed.take() else { return };
        let was_leader = self.leads_until.send_replace(None).is_some();
        if !was_leader {
            return;
        }
        lease.spec = Some(LeaseSpec::default());
        let params = PostParams::default();
        // If this fails, the Lease lapses by itself.
        let _ = tokio::time::timeout(RENEW_INTERVAL, self.leases.replace(LEASE_NAME, &params, &lease)).await;
    }

    /// Takes or renews the Lease, unless another replica holds it. It says whether this replica then holds it.
    async fn acquire_or_renew(&mut self) -> Result<bool, Error> {
        let spec = lease::held_by(&self.identity, LEASE_DURATION);
        let held = match call(self.leases.get_opt(LEASE_NAME)).await? {
            None => {
                let first = Lease { spec: Some(spec), ..Lease::default() };
                lease::create(&self.leases, LEASE_NAME, "operator", first).await?
            }
            Some(current) => {
                let unchanged_since = match &self.observed {
                    Some(observed) if observed.lease.spec == current.spec => observed.unchanged_since,
                    _ => Instant::now(),
                };
                let holder = current.spec.as_ref().and_then(|spec| spec.holder_identity.as_ref());
                let is_held_by_another = holder.is_some_and(|holder| *holder != self.identity);
                let renewed = Lease { metadata: current.metadata.clone(), spec: Some(spec) };
                self.observed = Some(ObservedLease { lease: current, unchanged_since });
                if is_held_by_another && unchanged_since.elapsed() < LEASE_DURATION {
                    return Ok(false);
                }
                call(self.leases.replace(LEASE_NAME, &PostParams::default(), &renewed)).await?
            }
        };
        self.observed = Some(ObservedLease { lease: held, unchanged_since: Instant::now() });
        Ok(true)
    }
}
