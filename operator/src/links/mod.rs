//! Runs a gateway for each SiteLink, and reports on it. Links are few, so every change reconsiders them all.

mod gateway;
mod status;

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::StreamExt;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, PatchParams, PostParams};
use kube::runtime::watcher::Config;
use kube::{Api, Resource, ResourceExt};
use lanyard_cluster::{Backoff, Error, FailureLog, LinkReport, Mirror, call, lease, watch};
use lanyard_crds::{Site, SiteLink};
use serde_json::{Value, json};

use crate::shared::Shared;
use crate::time::{Now, sleep_until};
use crate::writes::{delete_if_unchanged, patch_if_unchanged};
use gateway::{Ends, LINK_LABEL, REVISION};

/// A report counts for this long after it was last seen to be renewed.
const REPORT_LIFETIME: Duration = Duration::from_secs(20);
/// Changes are gathered for this long, which also lets the watches catch up with the last writes.
const RECONCILE_INTERVAL: Duration = Duration::from_millis(500);

/// The latest version of a gateway's Lease, which carries the gateway's report.
struct Renewal {
    version: Option<String>,
    first_seen: Instant,
}

struct Reconciler {
    shared: Shared,
    /// The chart's template for a gateway's pod.
    template: Value,
    links: Mirror<SiteLink>,
    sites: Mirror<Site>,
    deployments: Mirror<Deployment>,
    pods: Mirror<Pod>,
    leases: Mirror<Lease>,
    /// The latest renewal of each Lease, by its key in `leases`.
    renewals: HashMap<String, Renewal>,
    backoff: Backoff,
    failure_log: FailureLog,
}

/// Reconciles the SiteLinks for as long as the process runs.
pub fn start(template: &Path, shared: Shared) -> anyhow::Result<()> {
    let template = crate::json::read(template).context("cannot use the gateway template")?;
    let reconciler = Reconciler {
        shared,
        template: Value::Object(template),
        links: Mirror::default(),
        sites: Mirror::default(),
        deployments: Mirror::default(),
        pods: Mirror::default(),
        leases: Mirror::default(),
        renewals: HashMap::new(),
        backoff: Backoff::default(),
        failure_log: FailureLog::default(),
    };
    tokio::spawn(reconciler.run());
    Ok(())
}

impl Reconciler {
    async fn run(mut self) {
        let client = self.shared.client.clone();
        let namespace = self.shared.namespace.clone();
        let with_link_label = Config::default().labels(LINK_LABEL);
        let of_gateways = Config::default().labels(&format!("{}=gateway", lease::LABEL));
        let mut links = watch(Api::all(client.clone()), Config::default());
        let mut sites = watch(Api::all(client.clone()), Config::default());
        let mut deployments = watch(Api::namespaced(client.clone(), &namespace), with_link_label.clone());
        let mut pods = watch(Api::namespaced(client.clone(), &namespace), with_link_label);
        let mut leases = watch(Api::namespaced(client, &namespace), of_gateways);
        let mut due = None;
        let mut not_before = Instant::now();
        let mut was_leader = false;
        loop {
            tokio::select! {
                Some(change) = links.next() => self.links.apply(change),
                Some(change) = sites.next() => self.sites.apply(change),
                Some(change) = deployments.next() => self.deployments.apply(change),
                Some(change) = pods.next() => self.pods.apply(change),
                Some(change) = leases.next() => self.leases.apply(change),
                () = self.shared.leadership.changed() => {
                    let is_leader = self.shared.leadership.holds();
                    if is_leader == was_leader {
                        continue;
                    }
                    was_leader = is_leader;
                }
                () = sleep_until(due) => {
                    let errors = self.reconcile().await;
                    let pause = self.pause_after(&errors);
                    let now = Instant::now();
                    not_before = now + pause;
                    due = if errors.is_empty() { self.next_report_expiry(now) } else { Some(not_before) };
                    was_leader = self.shared.leadership.holds();
                    continue;
                }
            }
            // Something has changed, so the links are reconciled as soon as is allowed.
            due = Some(not_before);
        }
    }

    /// Logs the failures of one pass over the links, and says how long to wait before the next.
    fn pause_after(&mut self, errors: &[Error]) -> Duration {
        if errors.is_empty() {
            self.backoff.reset();
        }
        let mut pause = RECONCILE_INTERVAL;
        for error in errors.iter().filter(|error| !error.is_race()) {
            self.failure_log.report("keep a SiteLink", error);
            pause = pause.max(self.backoff.after(error));
        }
        pause
    }

    /// When the next gateway's report will be too old, unless it is renewed.
    fn next_report_expiry(&self, now: Instant) -> Option<Instant> {
        let expiries = self.renewals.values().map(|renewal| renewal.first_seen + REPORT_LIFETIME);
        expiries.filter(|&expiry| expiry > now).min()
    }

    /// Makes one pass over the links, and returns what failed.
    async fn reconcile(&mut self) -> Vec<Error> {
        self.note_renewals();
        if !self.is_synced() || !self.shared.leadership.holds() {
            return Vec::new();
        }
        let mut errors = Vec::new();
        let mut wanted = Vec::new();
        for link in self.links.objects.values() {
            let ends = status::ends(link, &self.sites.objects);
            if let Ok(ends) = &ends {
                wanted.push(self.key(link));
                if let Err(error) = self.reconcile_gateway(link, ends).await {
                    errors.push(error);
                }
            }
            if let Err(error) = self.reconcile_status(link, &ends).await {
                errors.push(error);
            }
            if errors.iter().any(|error| matches!(error, Error::Throttled(_))) {
                return errors;
            }
        }
        if let Err(error) = self.remove_orphans(&wanted).await {
            errors.push(error);
        }
        errors
    }

    fn is_synced(&self) -> bool {
        self.links.is_synced
            && self.sites.is_synced
            && self.deployments.is_synced
            && self.pods.is_synced
            && self.leases.is_synced
    }

    /// Notes the time for each Lease that has a new version.
    fn note_renewals(&mut self) {
        // A follower may have been out of touch, so a new leader gives every gateway its whole period.
        if !self.shared.leadership.holds() {
            self.renewals.clear();
        }
        self.renewals.retain(|key, renewal| {
            self.leases.objects.get(key).is_some_and(|lease| lease.resource_version() == renewal.version)
        });
        for (key, lease) in &self.leases.objects {
            let renewal = || Renewal { version: lease.resource_version(), first_seen: Instant::now() };
            self.renewals.entry(key.clone()).or_insert_with(renewal);
        }
    }

    /// The `<namespace>/<name>` of a link's Deployment, and of its Lease.
    fn key(&self, link: &SiteLink) -> String {
        format!("{}/{}", self.shared.namespace, LinkReport::object_name(&link.name_any()))
    }

    /// The API for one kind of object in the operator's namespace.
    fn api<K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.shared.client.clone(), &self.shared.namespace)
    }

    /// Creates or replaces a link's Deployment, unless it is up to date.
    async fn reconcile_gateway(&self, link: &SiteLink, ends: &Ends<'_>) -> Result<(), Error> {
        let mut desired =
            gateway::deployment(link, ends, &self.template).map_err(|error| Error::Invalid(error.to_string()))?;
        let existing = self.deployments.objects.get(&self.key(link));
        let is_current = existing
            .is_some_and(|existing| existing.annotations().get(REVISION) == desired.annotations().get(REVISION));
        if is_current || !self.shared.leadership.holds() {
            return Ok(());
        }
        // An uninstall must stop the gateway and keep the SiteLink, so the Deployment's owner is the chart.
        desired.metadata.owner_references = lease::chart_owner(&self.api()).await?;
        desired.metadata.resource_version = existing.and_then(ResourceExt::resource_version);
        match existing {
            Some(existing) => call(self.api().replace(&existing.name_any(), &PostParams::default(), &desired)).await?,
            None => call(self.api().create(&PostParams::default(), &desired)).await?,
        };
        tracing::info!(link = link.name_any(), "deployed a gateway");
        Ok(())
    }

    /// Writes a link's status, unless it is up to date.
    async fn reconcile_status(&self, link: &SiteLink, ends: &Result<Ends<'_>, String>) -> Result<(), Error> {
        let pod = self.newest_pod(link);
        let report = match pod {
            Some(pod) if ends.is_ok() => self.current_report(link, pod),
            _ => None,
        };
        let (status, notice) = status::desired(link, ends, pod, report, Now::read());
        if link.status.as_ref() == Some(&status) || !self.shared.leadership.holds() {
            return Ok(());
        }
        let links = Api::<SiteLink>::all(self.shared.client.clone());
        let patch = patch_if_unchanged(&link.metadata, json!({"status": status}));
        call(links.patch_status(&link.name_any(), &PatchParams::default(), &patch)).await?;
        if let Some(notice) = notice {
            self.shared.events.record(link.object_ref(&()), notice);
        }
        Ok(())
    }

    /// The newest pod of a link's gateway, of those that are not being deleted.
    fn newest_pod(&self, link: &SiteLink) -> Option<&Pod> {
        let name = link.name_any();
        let of_link = self.pods.objects.values().filter(|pod| pod.labels().get(LINK_LABEL) == Some(&name));
        of_link.filter(|pod| pod.metadata.deletion_timestamp.is_none()).max_by_key(|pod| pod.creation_timestamp())
    }

    /// The report on a link's Lease, if it is recent and comes from `pod`.
    fn current_report(&self, link: &SiteLink, pod: &Pod) -> Option<LinkReport> {
        let key = self.key(link);
        if self.renewals.get(&key)?.first_seen.elapsed() >= REPORT_LIFETIME {
            return None;
        }
        let lease = self.leases.objects.get(&key)?;
        LinkReport::of(lease).filter(|report| report.pod == pod.name_any())
    }

    /// Removes the gateways of links that are gone or invalid, and then their Leases.
    async fn remove_orphans(&self, wanted: &[String]) -> Result<(), Error> {
        for (key, deployment) in &self.deployments.objects {
            if !wanted.contains(key) && self.shared.leadership.holds() {
                let params = delete_if_unchanged(&deployment.metadata);
                call(self.api::<Deployment>().delete(&deployment.name_any(), &params)).await?;
            }
        }
        for (key, lease) in &self.leases.objects {
            if !wanted.contains(key) && self.shared.leadership.holds() {
                call(self.api::<Lease>().delete(&lease.name_any(), &DeleteParams::default())).await?;
            }
        }
        Ok(())
    }
}
