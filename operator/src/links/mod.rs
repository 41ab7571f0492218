//! Runs a gateway for each SiteLink, and reports on it. Links are few, so every change reconsiders them all.

mod gateway;
mod status;

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::{FutureExt, StreamExt};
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
use crate::time::Now;
use crate::writes::{guarded, if_unchanged};
use gateway::{Ends, LINK_LABEL, REVISION};

/// A report counts for this long after it was last seen to be renewed.
const REPORT_KEEPS: Duration = Duration::from_secs(20);
/// Changes are gathered for this long, which also lets the watches catch up with the last writes.
const GAP: Duration = Duration::from_millis(500);

struct Links {
    shared: Shared,
    template: Value,
    links: Mirror<SiteLink>,
    sites: Mirror<Site>,
    deployments: Mirror<Deployment>,
    pods: Mirror<Pod>,
    leases: Mirror<Lease>,
    /// Each Lease's version, and when it was first seen.
    renewals: HashMap<String, (Option<String>, Instant)>,
}

/// Keeps the links for as long as the process runs.
pub fn start(template: &Path, shared: Shared) -> anyhow::Result<()> {
    let template =
        crate::json::read::<serde_json::Map<_, _>>(template).context("cannot use the gateway template")?.into();
    let (links, sites, deployments, pods, leases, renewals) = Default::default();
    tokio::spawn(Links { shared, template, links, sites, deployments, pods, leases, renewals }.run());
    Ok(())
}

impl Links {
    async fn run(mut self) {
        let (client, namespace) = (self.shared.client.clone(), self.shared.namespace.clone());
        let ours = || Config::default().labels(LINK_LABEL);
        let mut links = watch(Api::all(client.clone()), Config::default());
        let mut sites = watch(Api::all(client.clone()), Config::default());
        let mut deployments = watch(Api::namespaced(client.clone(), &namespace), ours());
        let mut pods = watch(Api::namespaced(client.clone(), &namespace), ours());
        let mut leases =
            watch(Api::namespaced(client, &namespace), Config::default().labels(&format!("{}=gateway", lease::LABEL)));
        let (mut backoff, mut failure_log) = (Backoff::default(), FailureLog::default());
        let (mut due, mut not_before, mut is_leading) = (None::<Instant>, Instant::now(), false);
        loop {
            tokio::select! {
                Some(change) = links.next() => self.links.apply(change),
                Some(change) = sites.next() => self.sites.apply(change),
                Some(change) = deployments.next() => self.deployments.apply(change),
                Some(change) = pods.next() => self.pods.apply(change),
                Some(change) = leases.next() => self.leases.apply(change),
                () = self.shared.leadership.changed() => {
                    if std::mem::replace(&mut is_leading, self.shared.leadership.holds()) == is_leading {
                        continue;
                    }
                }
                Some(()) = async { tokio::time::sleep_until(due?.into()).map(Some).await } => {
                    let errors = self.reconcile().await;
                    let failures = errors.iter().filter(|error| !error.is_race());
                    let pause = failures.inspect(|error| failure_log.report("keep a SiteLink", error)).map(|error| backoff.after(error)).max();
                    if errors.is_empty() {
                        backoff.reset();
                    }
                    let now = Instant::now();
                    not_before = now + pause.unwrap_or_default().max(GAP);
                    let expiries = self.renewals.values().map(|(_, seen)| *seen + REPORT_KEEPS).filter(|at| *at > now);
                    due = if errors.is_empty() { expiries.min() } else { Some(not_before) };
                    is_leading = self.shared.leadership.holds();
                    continue;
                }
            }
            due = Some(not_before);
        }
    }

    async fn reconcile(&mut self) -> Vec<Error> {
        self.note_renewals();
        let mirrors = [
            self.links.is_synced,
            self.sites.is_synced,
            self.deployments.is_synced,
            self.pods.is_synced,
            self.leases.is_synced,
        ];
        if mirrors.contains(&false) || !self.shared.leadership.holds() {
            return Vec::new();
        }
        let (mut errors, mut wanted) = (Vec::new(), Vec::new());
        for link in self.links.objects.values() {
            let ends = status::ends(link, &self.sites.objects);
            if let Ok(ends) = &ends {
                wanted.push(self.key(link));
                errors.extend(self.keep_gateway(link, ends).await.err());
            }
            errors.extend(self.keep_status(link, &ends).await.err());
            if errors.iter().any(|error| matches!(error, Error::Throttled(_))) {
                return errors;
            }
        }
        errors.extend(self.remove_strays(&wanted).await.err());
        errors
    }

    fn note_renewals(&mut self) {
        // A follower may have been out of touch, so a new leader gives every gateway its whole period.
        if !self.shared.leadership.holds() {
            self.renewals.clear();
        }
        self.renewals.retain(|key, (version, _)| {
            self.leases.objects.get(key).is_some_and(|lease| lease.resource_version() == *version)
        });
        for (key, lease) in &self.leases.objects {
            self.renewals.entry(key.clone()).or_insert_with(|| (lease.resource_version(), Instant::now()));
        }
    }

    fn key(&self, link: &SiteLink) -> String {
        format!("{}/{}", self.shared.namespace, LinkReport::object_name(&link.name_any()))
    }

    fn api<K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.shared.client.clone(), &self.shared.namespace)
    }

    async fn keep_gateway(&self, link: &SiteLink, ends: &Ends<'_>) -> Result<(), Error> {
        let mut desired =
            gateway::deployment(link, ends, &self.template).map_err(|error| Error::Invalid(error.to_string()))?;
        let existing = self.deployments.objects.get(&self.key(link));
        let is_current = existing
            .is_some_and(|existing| existing.annotations().get(REVISION) == desired.annotations().get(REVISION));
        if is_current || !self.shared.leadership.holds() {
            return Ok(());
        }
        // An uninstall must stop the gateway, and keep the SiteLink, so the chart owns it and the SiteLink does not.
        desired.metadata.owner_references = lease::chart_owner(&self.api()).await?;
        desired.metadata.resource_version = existing.and_then(ResourceExt::resource_version);
        match existing {
            Some(existing) => call(self.api().replace(&existing.name_any(), &PostParams::default(), &desired)).await?,
            None => call(self.api().create(&PostParams::default(), &desired)).await?,
        };
        tracing::info!(link = link.name_any(), "deployed a gateway");
        Ok(())
    }

    async fn keep_status(&self, link: &SiteLink, ends: &Result<Ends<'_>, String>) -> Result<(), Error> {
        let (name, key) = (link.name_any(), self.key(link));
        let pods = self.pods.objects.values().filter(|pod| pod.labels().get(LINK_LABEL) == Some(&name));
        let pod =
            pods.filter(|pod| pod.metadata.deletion_timestamp.is_none()).max_by_key(|pod| pod.creation_timestamp());
        let is_fresh = self.renewals.get(&key).is_some_and(|(_, seen)| seen.elapsed() < REPORT_KEEPS);
        let report = self.leases.objects.get(&key).and_then(LinkReport::of);
        let report =
            report.filter(|report| is_fresh && ends.is_ok() && pod.is_some_and(|pod| pod.name_any() == report.pod));

        let (status, notice) = status::desired(link, ends, pod, report, Now::read());
        if link.status.as_ref() != Some(&status) && self.shared.leadership.holds() {
            let patch = guarded(&link.metadata, json!({"status": status}));
            call(Api::<SiteLink>::all(self.shared.client.clone()).patch_status(&name, &PatchParams::default(), &patch))
                .await?;
            notice.into_iter().for_each(|notice| self.shared.events.record(link.object_ref(&()), notice));
        }
        Ok(())
    }

    /// Removes the gateways of links that are gone or invalid, and then their Leases.
    async fn remove_strays(&self, wanted: &[String]) -> Result<(), Error> {
        let is_stray = |key: &String| !wanted.contains(key) && self.shared.leadership.holds();
        for (_, deployment) in self.deployments.objects.iter().filter(|(key, _)| is_stray(key)) {
            call(self.api::<Deployment>().delete(&deployment.name_any(), &if_unchanged(&deployment.metadata))).await?;
        }
        for (_, lease) in self.leases.objects.iter().filter(|(key, _)| is_stray(key)) {
            call(self.api::<Lease>().delete(&lease.name_any(), &DeleteParams::default())).await?;
        }
        Ok(())
    }
}
