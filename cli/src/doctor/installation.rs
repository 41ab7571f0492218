//! Where Lanyard is, and which of its daemons are alive. Their Leases say so, wherever the daemons run.

use std::collections::BTreeSet;
use std::time::Duration;

use k8s_openapi::api::apps::v1::{DaemonSet, Deployment};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{Node, PodSpec, Taint};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Error, SidecarDetail, SidecarReport, WriteReport, call, lease};

use super::finding::{Finding, Findings};
use super::writes::Writer;
use crate::cluster;
use crate::text::counted;

/// Selects the operator's pods, and the Lease that the chart creates.
pub const OPERATOR_SELECTOR: &str = "app.kubernetes.io/name=lanyard,app.kubernetes.io/component=operator";
/// By default, every daemon renews its Lease within this time.
const RENEWAL_WAIT: Duration = Duration::from_secs(6);

/// One installation of Lanyard.
pub struct Installation {
    pub namespace: String,
    /// The operator's Deployment, unless the operator runs some other way.
    pub deployment: Option<Deployment>,
    /// The Leases of the leading operator and of the sidecars that are alive.
    live_leases: Vec<Lease>,
}

/// A live sidecar, and the report on its Lease.
pub struct Sidecar {
    pub name: String,
    pub report: SidecarReport,
    /// An older sidecar gives none.
    pub detail: Option<SidecarDetail>,
}

impl Sidecar {
    /// The start of a sentence about it.
    pub fn subject(&self) -> String {
        sidecar_subject(&self.name, self.report.node.as_deref())
    }

    /// The fault that another process has this sidecar's name, if one has.
    fn rivalry(&self) -> Option<Finding> {
        let rival = self.detail.as_ref()?.rival.as_ref()?;
        let what = format!("Two processes have the observer name {}, so {rival} writes nothing.", self.name);
        Some(Finding::fault(what, "stop one of them, or give each its own --observer"))
    }
}

impl Installation {
    /// Finds the installation by its Leases, in `namespace` or else in any.
    pub async fn find(client: &Client, namespace: Option<&str>) -> Result<Option<Self>, Error> {
        let leases = match namespace {
            Some(namespace) => Api::namespaced(client.clone(), namespace),
            None => Api::all(client.clone()),
        };
        let (of_chart, of_daemons): (Vec<Lease>, Vec<Lease>) = tokio::try_join!(
            cluster::list(leases.clone(), OPERATOR_SELECTOR),
            cluster::list(leases.clone(), lease::LABEL),
        )?;
        let Some(namespace) = of_chart.iter().chain(&of_daemons).find_map(ResourceExt::namespace) else {
            return Ok(None);
        };
        let is_relevant =
            |lease: &Lease| lease.namespace().as_ref() == Some(&namespace) && kind(lease) != Some("gateway");
        let (mut live_leases, stale): (Vec<_>, Vec<_>) = of_daemons.into_iter().filter(is_relevant).partition(is_fresh);

        // The user's clock may be the one that is wrong, so a Lease that looks old is watched for a renewal.
        if stale.iter().any(is_held) {
            tokio::time::sleep(RENEWAL_WAIT).await;
            let is_renewed = |now: &Lease| stale.iter().any(|then| then.uid() == now.uid() && then.spec != now.spec);
            let current = cluster::list(leases, lease::LABEL).await?;
            live_leases.extend(current.into_iter().filter(is_renewed));
        }
        let deployment = call(Api::namespaced(client.clone(), &namespace).get_opt("lanyard-operator")).await?;
        Ok(Some(Self { namespace, deployment, live_leases }))
    }

    /// The live sidecars whose Leases carry a report.
    pub fn reporting_sidecars(&self) -> Vec<Sidecar> {
        let sidecar = |lease: &Lease| {
            Some(Sidecar {
                name: lease.name_any(),
                report: SidecarReport::of(lease)?,
                detail: SidecarDetail::of(lease),
            })
        };
        self.live_leases.iter().filter_map(sidecar).collect()
    }

    /// The live daemons whose Leases carry a report on their writes.
    pub fn writers(&self) -> Vec<Writer> {
        let writer = |lease: &Lease| {
            let subject = match SidecarReport::of(lease) {
                Some(report) => sidecar_subject(&lease.name_any(), report.node.as_deref()),
                None => "The operator".to_owned(),
            };
            Some(Writer { subject, report: WriteReport::of(lease)? })
        };
        self.live_leases.iter().filter_map(writer).collect()
    }

    /// Checks that an operator leads.
    pub fn operator(&self) -> Findings {
        let namespace = &self.namespace;
        let lease = self.live_leases.iter().find(|lease| kind(lease) == Some("operator"));
        if let Some(leader) = lease.and_then(holder) {
            return Ok(vec![Finding::Good(format!("{leader} leads, in the namespace {namespace}."))]);
        }
        let fix = format!(
            "see why with: kubectl -n {namespace} describe pods -l {OPERATOR_SELECTOR}; \
             kubectl -n {namespace} logs deployment/lanyard-operator"
        );
        Ok(vec![Finding::fault("No operator is leading, so new peers get no phase and no DNS name.", fix)])
    }

    /// Checks that sidecars run, and that each Node which the DaemonSet selects has one.
    pub async fn sidecars(&self, client: &Client) -> Findings {
        let count = self.live_leases.iter().filter(|lease| kind(lease) == Some("sidecar")).count();
        let daemon_set: Option<DaemonSet> =
            call(Api::namespaced(client.clone(), &self.namespace).get_opt("lanyard-sidecar")).await?;
        if count == 0 {
            let fix = if daemon_set.is_some() {
                self.advice_on_sidecar_pods()
            } else {
                "set the chart's daemonSet.enabled, or inject a sidecar into a pod".to_owned()
            };
            return Ok(vec![Finding::fault("No sidecar is running, so nothing listens to the LAN.", fix)]);
        }
        let running = counted(count, "sidecar");
        let mut findings: Vec<Finding> = self.reporting_sidecars().iter().filter_map(Sidecar::rivalry).collect();
        let Some(pod) = daemon_set.and_then(|set| set.spec?.template.spec) else {
            return Finding::or_good(findings, format!("{running} running."));
        };

        let covered: BTreeSet<String> =
            self.reporting_sidecars().into_iter().filter_map(|sidecar| sidecar.report.node).collect();
        for node in cluster::all::<Node>(client).await? {
            let name = node.name_any();
            let is_selected =
                pod.node_selector.iter().flatten().all(|(key, value)| node.labels().get(key) == Some(value));
            if !is_selected || covered.contains(&name) {
                continue;
            }
            let what = format!("The Node {name} has no sidecar.");
            findings.push(match scheduling_advice(&node, &pod) {
                Some(advice) => Finding::warning(what, format!("if it is on a media LAN, {advice}")),
                None => {
                    let fix = format!("{} --field-selector spec.nodeName={name}", self.advice_on_sidecar_pods());
                    Finding::fault(what, fix)
                }
            });
        }
        Finding::or_good(findings, format!("{running} running, on every Node that should have one."))
    }

    fn advice_on_sidecar_pods(&self) -> String {
        format!("see why with: kubectl -n {} describe pods -l app.kubernetes.io/component=sidecar", self.namespace)
    }
}

fn sidecar_subject(name: &str, node: Option<&str>) -> String {
    match node {
        Some(node) => format!("The sidecar on {node}"),
        None => format!("The sidecar {name}"),
    }
}

/// How to get a sidecar onto a Node, if the DaemonSet may be leaving that Node out on purpose.
fn scheduling_advice(node: &Node, pod: &PodSpec) -> Option<String> {
    let mut taints = node.spec.iter().flat_map(|spec| spec.taints.iter().flatten());
    if let Some(taint) = taints.find(|taint| excludes_on_purpose(taint, pod)) {
        return Some(format!("add its taint {} to the chart's daemonSet.tolerations", taint.key));
    }
    if pod.affinity.is_some() {
        return Some("check the chart's daemonSet.affinity".to_owned());
    }
    None
}

/// Whether a taint keeps the pod away, and was set by a person.
fn excludes_on_purpose(taint: &Taint, pod: &PodSpec) -> bool {
    // Kubernetes sets its own taints on a Node that is unhealthy. A missing sidecar there is a fault.
    let is_automatic = taint.key.starts_with("node.kubernetes.io/");
    let mut tolerations = pod.tolerations.iter().flatten();
    let is_tolerated = tolerations.any(|toleration| toleration.key.as_ref().is_none_or(|key| *key == taint.key));
    taint.effect != "PreferNoSchedule" && !is_automatic && !is_tolerated
}

/// Which kind of daemon a Lease belongs to: `operator`, `sidecar` or `gateway`.
fn kind(lease: &Lease) -> Option<&str> {
    lease.labels().get(lease::LABEL).map(String::as_str)
}

fn holder(lease: &Lease) -> Option<&str> {
    lease::holder(lease.spec.as_ref()?)
}

fn is_held(lease: &Lease) -> bool {
    holder(lease).is_some()
}

/// Whether the Lease is held, and by the user's clock was renewed within its duration.
fn is_fresh(lease: &Lease) -> bool {
    let Some(spec) = &lease.spec else { return false };
    let Some(renewed) = &spec.renew_time else { return false };
    let Some(duration) = spec.lease_duration_seconds else { return false };
    let age = Timestamp::now().duration_since(renewed.0).as_secs();
    is_held(lease) && age.abs() < duration.into()
}
