//! Leases: each sidecar has one as a sign of life, and the operator has one to elect its writer.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Resource};
use lanyard_crds::names::dns_label;

use crate::{Error, call};

/// The label on every Lease that a daemon keeps: `sidecar` or `operator`.
pub const LABEL: &str = "lanyard.dev/lease";
/// An idle Lease from the chart. It owns the others, so that an uninstall takes them all with it.
const OWNER: &str = "lanyard";

/// A name for this run of this process. It is never reused, so a restarted daemon cannot be taken to vouch for what
/// its predecessor heard.
pub fn identity(pod: Option<&str>) -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let suffix: String = std::iter::repeat_with(|| fastrand::digit(36)).take(6).collect();
    format!("{}-{suffix}", dns_label(pod.unwrap_or(&host.to_string_lossy())))
}

/// A spec that says that `holder` is alive now, and for `duration`.
pub fn held_by(holder: &str, duration: Duration) -> LeaseSpec {
    LeaseSpec {
        holder_identity: Some(holder.to_owned()),
        lease_duration_seconds: Some(duration.as_secs() as i32),
        renew_time: Some(MicroTime(Timestamp::now())),
        ..LeaseSpec::default()
    }
}

/// Creates a Lease with [`LABEL`] set to `kind`.
pub async fn create(leases: &Api<Lease>, name: &str, kind: &str, spec: LeaseSpec) -> Result<Lease, Error> {
    let owner = call(leases.get_opt(OWNER)).await?.and_then(|owner| owner.owner_ref(&()));
    let metadata = ObjectMeta {
        name: Some(name.to_owned()),
        labels: Some([(LABEL.to_owned(), kind.to_owned())].into()),
        owner_references: owner.map(|owner| vec![owner]),
        ..ObjectMeta::default()
    };
    call(leases.create(&PostParams::default(), &Lease { metadata, spec: Some(spec) })).await
}
