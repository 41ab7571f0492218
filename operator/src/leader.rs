//! Elects the one replica that writes.
//!
//! No two clocks are compared. A follower takes the Lease after seeing it unchanged for its whole duration, and the
//! leader stops writing well before that, counted from when it *began* its last successful renewal.
//!
//! A renewal is one request, so the leader can keep writing while each takes up to half of [`RENEW_DEADLINE`].

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use lanyard_cluster::{Error, FailureLog, WriteReport, call, lease};
use serde_json::json;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::time::sleep_until;

const LEASE_NAME: &str = "lanyard-operator";
/// How long a follower must see the Lease unchanged before it takes it.
const LEASE_DURATION: Duration = Duration::from_secs(10);
/// How long the leader may write after it began a renewal that succeeded.
const RENEW_DEADLINE: Duration = Duration::from_secs(8);
/// How often the leader renews. Each renewal comes back through every replica's Lease watch, which is how they know
/// that they are in touch with the API server.
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often a follower looks at the Lease.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How soon the Lease is read after someone else has written it first.
const RETRY_AFTER_RACE: Duration = Duration::from_millis(100);
/// After this many renewals in a row that are too slow, the holder lets the Lease lapse, in case another replica has
/// a better connection.
const MAX_LATE_RENEWALS: u32 = 3;
/// How long it then takes no part. That is long enough for any follower to see the lapse.
const STAND_ASIDE: Duration = Duration::from_secs(13);

/// Whether this replica may write.
#[derive(Clone, Debug)]
pub struct Leadership {
    leads_until: watch::Receiver<Option<Instant>>,
    write_report: watch::Sender<WriteReport>,
}

impl Leadership {
    /// Whether this replica leads at this moment. Ask before each write, because a process that was paused may have
    /// lost the lead meanwhile.
    pub fn holds(&self) -> bool {
        self.leads_until.borrow().is_some_and(|until| Instant::now() < until)
    }

    /// Sets the report that goes on the Lease with the next renewal.
    pub fn publish(&self, report: WriteReport) {
        self.write_report.send_replace(report);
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
    /// Whether the Lease may differ from `observed`. It is false after this replica's own write.
    must_read: bool,
    /// How many renewals in a row have been so slow that the next would come after the deadline.
    late_renewals: u32,
    write_report: watch::Sender<WriteReport>,
    metrics: Metrics,
}

impl Election {
    /// A follower, which takes no part until it [`run`](Self::run)s.
    pub fn new(leases: Api<Lease>, identity: String, metrics: Metrics) -> Self {
        Self {
            leases,
            identity,
            leads_until: watch::Sender::new(None),
            observed: None,
            must_read: true,
            late_renewals: 0,
            write_report: watch::Sender::default(),
            metrics,
        }
    }

    /// A handle by which another task can ask whether this replica leads.
    pub fn leadership(&self) -> Leadership {
        Leadership { leads_until: self.leads_until.subscribe(), write_report: self.write_report.clone() }
    }

    /// Seeks and keeps the lead until `shutdown`, and then hands it back.
    pub async fn run(mut self, shutdown: CancellationToken) {
        let reporting = report_changes(self.leadership(), self.metrics.clone());
        tokio::select! {
            () = shutdown.cancelled() => {}
            () = reporting => {}
            () = self.campaign() => {}
        }
        self.resign().await;
    }

    async fn campaign(&mut self) {
        let mut failure_log = FailureLog::default();
        loop {
            let started = Instant::now();
            let pause = match self.acquire_or_renew().await {
                Ok(Some(renewal_began)) => self.lead(renewal_began).saturating_sub(started.elapsed()),
                Ok(None) => {
                    self.late_renewals = 0;
                    self.leads_until.send_replace(None);
                    RETRY_INTERVAL
                }
                // A leader that cannot renew the Lease still leads until its deadline, or until it reads another's
                // name.
                Err(error) => {
                    self.must_read = true;
                    if error.is_race() {
                        RETRY_AFTER_RACE
                    } else {
                        failure_log.report("take part in the leader election", &error);
                        RETRY_INTERVAL.max(error.retry_after())
                    }
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Takes in a renewal that has succeeded, and says how long after its start the next one should start.
    fn lead(&mut self, renewal_began: Instant) -> Duration {
        let is_late = renewal_began.elapsed() > RENEW_DEADLINE / 2;
        self.late_renewals = if is_late { self.late_renewals + 1 } else { 0 };
        self.leads_until.send_replace(Some(renewal_began + RENEW_DEADLINE));
        if is_late && self.late_renewals.is_multiple_of(MAX_LATE_RENEWALS) {
            let took = renewal_began.elapsed();
            tracing::warn!(?took, "renewals are too slow to lead without gaps; standing aside");
            return renewal_began.elapsed() + STAND_ASIDE;
        }
        RENEW_INTERVAL
    }

    /// Hands the Lease back, so that another replica need not wait for it to lapse.
    async fn resign(&mut self) {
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

    /// Takes or renews the Lease, unless another replica holds it. It says when the write began, if there was one.
    async fn acquire_or_renew(&mut self) -> Result<Option<Instant>, Error> {
        // The holder need not read the Lease, because its write is refused if anyone has changed it.
        if self.must_read {
            self.read().await?;
        }
        if let Some(ObservedLease { lease, unchanged_since }) = &self.observed {
            let holder = lease.spec.as_ref().and_then(|spec| spec.holder_identity.as_ref());
            let is_held_by_another = holder.is_some_and(|holder| *holder != self.identity);
            if is_held_by_another && unchanged_since.elapsed() < LEASE_DURATION {
                return Ok(None);
            }
        }

        let began = Instant::now();
        let renewed = self.renewed_lease();
        let lease = if self.observed.is_some() {
            call(self.leases.replace(LEASE_NAME, &PostParams::default(), &renewed)).await?
        } else {
            lease::create(&self.leases, LEASE_NAME, "operator", renewed).await?
        };
        self.observed = Some(ObservedLease { lease, unchanged_since: Instant::now() });
        self.must_read = false;
        Ok(Some(began))
    }

    /// Reads the Lease, and notes for how long it has been as it is.
    async fn read(&mut self) -> Result<(), Error> {
        let current = call(self.leases.get_opt(LEASE_NAME)).await?;
        let earlier = self.observed.take();
        self.observed = current.map(|lease| {
            let unchanged = earlier.filter(|earlier| earlier.lease.spec == lease.spec);
            ObservedLease { lease, unchanged_since: unchanged.map_or_else(Instant::now, |it| it.unchanged_since) }
        });
        Ok(())
    }

    /// The Lease, held by this replica as of now, with its report.
    fn renewed_lease(&self) -> Lease {
        let mut lease = self.observed.as_ref().map(|observed| observed.lease.clone()).unwrap_or_default();
        lease.spec = Some(lease::held_by(&self.identity, LEASE_DURATION));
        let mut report = self.write_report.borrow().clone();
        report.is_too_slow = self.late_renewals > 0;
        lease.annotations_mut().insert(WriteReport::ANNOTATION.to_owned(), json!(report).to_string());
        lease
    }
}

/// Keeps the gauge and the log true to whether this replica may write, also while a renewal hangs.
async fn report_changes(mut leadership: Leadership, metrics: Metrics) {
    let mut was_leader = false;
    loop {
        let deadline = leadership.leads_until.borrow().filter(|&until| Instant::now() < until);
        let is_leader = deadline.is_some();
        metrics.leader.set(is_leader.into());
        if is_leader != was_leader {
            tracing::info!(leader = is_leader, "leadership changed");
            was_leader = is_leader;
        }
        tokio::select! {
            () = leadership.changed() => {}
            () = sleep_until(deadline) => {}
        }
    }
}
