//! Leases: each sidecar has one as a sign of life, and the operator has one to elect its writer.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, OwnerReference};
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams, PostParams};
use kube::{Api, Resource};
use lanyard_crds::names::dns_label;

use crate::{Error, call};

/// The label on every Lease that a daemon keeps: `sidecar`, `gateway` or `operator`.
pub const LABEL: &str = "lanyard.dev/lease";
/// The name of a Lease that the chart installs and nobody renews. It owns the others, so that an uninstall deletes
/// them. Argo CD applies no Lease, so a ConfigMap of the same name can take its place.
pub const OWNER: &str = "lanyard";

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

/// Who holds a Lease, unless it has been released.
pub fn holder(spec: &LeaseSpec) -> Option<&str> {
    spec.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

/// How long a Lease holds after each renewal, if it says.
pub fn duration(spec: &LeaseSpec) -> Option<Duration> {
    let seconds = spec.lease_duration_seconds?.try_into().ok()?;
    Some(Duration::from_secs(seconds))
}

/// The owner for anything that must not outlast the chart; `None` where no chart is installed.
pub async fn chart_owner(leases: &Api<Lease>) -> Result<Option<Vec<OwnerReference>>, Error> {
    if let Some(lease) = call(leases.get_opt(OWNER)).await? {
        return Ok(lease.owner_ref(&()).map(|reference| vec![reference]));
    }
    let Some(namespace) = leases.namespace() else { return Ok(None) };
    let config_maps = Api::<ConfigMap>::namespaced(leases.clone().into_client(), namespace);
    match call(config_maps.get_opt(OWNER)).await {
        Ok(config_map) => Ok(config_map.and_then(|it| it.owner_ref(&())).map(|reference| vec![reference])),
        // An older chart has no such ConfigMap, and no role to read it.
        Err(Error::Forbidden(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Creates a Lease with [`LABEL`] set to `kind`.
pub async fn create(leases: &Api<Lease>, name: &str, kind: &str, mut lease: Lease) -> Result<Lease, Error> {
    lease.metadata.name = Some(name.to_owned());
    lease.metadata.labels.get_or_insert_default().insert(LABEL.to_owned(), kind.to_owned());
    lease.metadata.owner_references = chart_owner(leases).await?;
    call(leases.create(&PostParams::default(), &lease)).await
}

/// Renews a Lease that no other process competes for, and sets an annotation on it. A missing Lease is created.
pub async fn renew(
    leases: &Api<Lease>,
    name: &str,
    kind: &str,
    duration: Duration,
    annotation: Option<(&str, String)>,
) -> Result<(), Error> {
    let annotations = annotation.map(|(key, value)| (key.to_owned(), value));
    renew_with(leases, name, kind, duration, annotations.into_iter().collect()).await
}

/// The same as [`renew`], with any number of annotations.
pub async fn renew_with(
    leases: &Api<Lease>,
    name: &str,
    kind: &str,
    duration: Duration,
    annotations: BTreeMap<String, String>,
) -> Result<(), Error> {
    let mut lease = Lease { spec: Some(held_by(name, duration)), ..Lease::default() };
    if !annotations.is_empty() {
        lease.metadata.annotations = Some(annotations);
    }
    match call(leases.patch(name, &PatchParams::default(), &Patch::Merge(&lease))).await {
        Err(Error::NotFound(_)) => create(leases, name, kind, lease).await.map(drop),
        result => result.map(drop),
    }
}
