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

const LEASE: &str = "lanyard-operator";
const DURATION: Duration = Duration::from_secs(10);
const MANDATE: Duration = Duration::from_secs(6);
/// Each renewal comes back through every replica's Lease watch, which is how they know that they are in touch.
const RENEW: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);

/// Whether this replica may write.
#[derive(Clone, Debug)]
pub struct Leadership(watch::Receiver<Option<Instant>>);

impl Leadership {
    /// Ask before each write: a process that was paused wakes up with an old mandate.
    pub fn holds(&self) -> bool {
        self.0.borrow().is_some_and(|until| Instant::now() < until)
    }

    /// Waits for the next round of the election.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

pub struct Election {
    leases: Api<Lease>,
    identity: String,
    mandate: watch::Sender<Option<Instant>>,
    /// The Lease as last read, and since when it has been so.
    seen: Option<(Lease, Instant)>,
    metrics: Metrics,
}

impl Election {
    pub fn new(leases: Api<Lease>, identity: String, metrics: Metrics) -> Self {
        Self { leases, identity, mandate: watch::Sender::new(None), seen: None, metrics }
    }

    pub fn leadership(&self) -> Leadership {
        Leadership(self.mandate.subscribe())
    }

    /// Seeks and keeps the lead, for ever.
    pub async fn campaign(&mut self) {
        let mut failure_log = FailureLog::default();
        loop {
            let started = Instant::now();
            let mandate = match self.try_hold().await {
                Ok(holds) => holds.then_some(started + MANDATE),
                Err(error) if error.is_race() => None,
                Err(error) => {
                    failure_log.report("take part in the leader election", &error);
                    self.mandate.borrow().filter(|&until| Instant::now() < until)
                }
            };
            self.mandate.send_replace(mandate);
            if self.metrics.leader.set(mandate.is_some().into()) != i64::from(mandate.is_some()) {
                tracing::info!(leader = mandate.is_some(), "leadership changed");
            }
            tokio::time::sleep(if mandate.is_some() { RENEW } else { POLL }).await;
        }
    }

    /// Hands the Lease back, so that another replica need not wait for it to lapse.
    pub async fn resign(&mut self) {
        let Some((mut lease, _)) = self.seen.take().filter(|_| self.mandate.send_replace(None).is_some()) else {
            return;
        };
        lease.spec = Some(LeaseSpec::default());
        let _ = tokio::time::timeout(RENEW, self.leases.replace(LEASE, &PostParams::default(), &lease)).await;
    }

    async fn try_hold(&mut self) -> Result<bool, Error> {
        let spec = lease::held_by(&self.identity, DURATION);
        let held = match call(self.leases.get_opt(LEASE)).await? {
            None => {
                lease::create(&self.leases, LEASE, "operator", Lease { spec: Some(spec), ..Lease::default() }).await?
            }
            Some(current) => {
                let unchanged = self.seen.take().filter(|(seen, _)| seen.spec == current.spec);
                let (current, since) = self.seen.insert((current, unchanged.map_or_else(Instant::now, |(_, at)| at)));
                let holder = current.spec.as_ref().and_then(|spec| spec.holder_identity.as_ref());
                if holder.is_some_and(|holder| *holder != self.identity) && since.elapsed() < DURATION {
                    return Ok(false);
                }
                let renewed = Lease { metadata: current.metadata.clone(), spec: Some(spec) };
                call(self.leases.replace(LEASE, &PostParams::default(), &renewed)).await?
            }
        };
        self.seen = Some((held, Instant::now()));
        Ok(true)
    }
}
