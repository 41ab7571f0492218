//! How old this replica's picture of the cluster is.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use lanyard_cluster::lease;

/// A watch that has failed tries again within three seconds. So after this long without a failure, it works again.
const RECOVERY_TIME: Duration = Duration::from_secs(4);

/// The picture is known to be current whenever the leader is seen to renew its Lease, and no watch is failing. The
/// renewal shows that the API server answers, and that somebody keeps the statuses.
#[derive(Debug, Default)]
pub struct Freshness {
    /// The version of the leader's Lease that was last seen.
    lease_version: Option<String>,
    last_failure: Option<Instant>,
    verified: Option<Instant>,
}

impl Freshness {
    /// Takes in any Lease that the watch reports.
    pub fn observe_lease(&mut self, now: Instant, lease: &Lease) {
        if lease.labels().get(lease::LABEL).is_none_or(|kind| kind != "operator") {
            return;
        }
        let earlier = std::mem::replace(&mut self.lease_version, lease.resource_version());
        // A Lease that is seen for the first time may have been renewed long ago.
        let is_renewed = earlier.is_some() && earlier != self.lease_version;
        if is_renewed && !self.is_failing(now) {
            self.verified = Some(now);
        }
    }

    /// Notes that one of the watches has failed.
    pub fn note_failure(&mut self, now: Instant) {
        self.last_failure = Some(now);
    }

    /// Whether one of the watches is interrupted.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.last_failure.is_some_and(|failure| now < failure + RECOVERY_TIME)
    }

    /// When the picture was last known to be current.
    pub fn verified(&self) -> Option<Instant> {
        self.verified
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_leaders_renewal_counts_and_only_while_every_watch_works() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let mut freshness = Freshness::default();
        for (second, kind, version, fails, expected) in [
            (0, "operator", "1", false, None),
            (1, "sidecar", "2", false, None),
            (2, "operator", "1", false, None),
            (3, "operator", "3", false, Some(3)),
            (5, "operator", "4", true, Some(3)),
            (7, "operator", "5", false, Some(3)),
            (9, "operator", "6", false, Some(9)),
        ] {
            if fails {
                freshness.note_failure(at(second));
            }
            let lease = json!({"metadata": {"resourceVersion": version, "labels": {lease::LABEL: kind}}});
            freshness.observe_lease(at(second), &serde_json::from_value(lease).unwrap());
            assert_eq!(freshness.verified(), expected.map(at), "{second}");
        }
    }
}
