//! Where Lanyard is, and which of its daemons are alive. Their Leases say so, wherever the daemons run.

use std::collections::BTreeSet;
use std::time::Duration;

use k8s_openapi::api::apps::v1::{DaemonSet, Deployment};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{Node, PodSpec};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Error, SidecarReport, call, lease};

use super::{Finding, Findings};
use crate::cluster;
use crate::text::counted;

pub const OPERATOR: &str = "app.kubernetes.io/name=lanyard,app.kubernetes.io/component=operator";
/// By default, every daemon renews its Lease within this.
const RENEWAL: Duration = Duration::from_secs(6);

pub struct Installation {
    pub namespace: String,
    pub deployment: Option<Deployment>,
    live: Vec<Lease>,
}

impl Installation {
    /// Without a namespace, it is wherever Lanyard's Leases are.
    pub async fn find(client: &Client, namespace: Option<&str>) -> Result<Option<Self>, Error> {
        let leases = || {
            namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
        };
        let (of_chart, of_daemons): (Vec<Lease>, Vec<Lease>) =
            tokio::try_join!(cluster::list(leases(), OPERATOR), cluster::list(leases(), lease::LABEL))?;
        let Some(namespace) = of_chart.iter().chain(&of_daemons).find_map(ResourceExt::namespace) else {
            return Ok(None);
        };
        let is_here = |lease: &Lease| lease.namespace().as_ref() == Some(&namespace) && kind(lease) != Some("gateway");
        let (mut live, stale): (Vec<_>, Vec<_>) = of_daemons.into_iter().filter(is_here).partition(is_fresh);

        // This machine's clock may be the one that is wrong, so a Lease that looks old is watched for a renewal.
        if stale.iter().any(is_held) {
            tokio::time::sleep(RENEWAL).await;
            let is_renewed = |now: &Lease| stale.iter().any(|then| then.uid() == now.uid() && then.spec != now.spec);
            live.extend(cluster::list(leases(), lease::LABEL).await?.into_iter().filter(is_renewed));
        }
        let deployment = call(Api::namespaced(client.clone(), &namespace).get_opt("lanyard-operator")).await?;
        Ok(Some(Self { namespace, deployment, live }))
    }

    /// Each live sidecar's name and report.
    pub fn reports(&self) -> Vec<(String, SidecarReport)> {
        self.live.iter().filter_map(|lease| Some((lease.name_any(), SidecarReport::of(lease)?))).collect()
    }

    pub fn operator(&self) -> Findings {
        let fix = format!(
            "see why with: kubectl -n {0} describe pods -l {OPERATOR}; kubectl -n {0} logs deployment/lanyard-operator",
            self.namespace
        );
        let leader = self.live.iter().find(|lease| kind(lease) == Some("operator"));
        Ok(vec![match leader.and_then(|lease| lease.spec.as_ref()?.holder_identity.as_ref()) {
            Some(leader) => Finding::Good(format!("{leader} leads, in the namespace {}.", self.namespace)),
            None => Finding::fault("No operator is leading, so new peers get no phase and no DNS name.", fix),
        }])
    }

    pub async fn sidecars(&self, client: &Client) -> Findings {
        let count = self.live.iter().filter(|lease| kind(lease) == Some("sidecar")).count();
        let daemon_set: Option<DaemonSet> =
            call(Api::namespaced(client.clone(), &self.namespace).get_opt("lanyard-sidecar")).await?;
        let look = |selector: String| {
            format!(
                "see why with: kubectl -n {} describe pods -l app.kubernetes.io/component=sidecar{selector}",
                self.namespace
            )
        };
        let mut findings = Vec::new();
        if count == 0 {
            let fix = if daemon_set.is_some() {
                look(String::new())
            } else {
                "set the chart's daemonSet.enabled, or inject a sidecar into a pod".to_owned()
            };
            findings.push(Finding::fault("No sidecar is running, so nothing listens to the LAN.", fix));
        }
        let Some(pod) = daemon_set.and_then(|set| set.spec?.template.spec).filter(|_| count > 0) else {
            return Finding::or_good(findings, format!("{} running.", counted(count, "sidecar")));
        };
        let covered: BTreeSet<String> = self.reports().into_iter().filter_map(|(_, report)| report.node).collect();
        let is_selected =
            |node: &Node| pod.node_selector.iter().flatten().all(|(key, value)| node.labels().get(key) == Some(value));
        for node in cluster::all::<Node>(client)
            .await?
            .iter()
            .filter(|node| is_selected(node) && !covered.contains(&node.name_any()))
        {
            let what = format!("The Node {} has no sidecar.", node.name_any());
            findings.push(match obstacle(node, &pod) {
                Some(obstacle) => Finding::warning(what, format!("if it is on a media LAN, {obstacle}")),
                None => Finding::fault(what, look(format!(" --field-selector spec.nodeName={}", node.name_any()))),
            });
        }
        Finding::or_good(
            findings,
            format!("{} running, on every Node that should have one.", counted(count, "sidecar")),
        )
    }
}

/// A reason why the DaemonSet may be meant to leave a Node out.
fn obstacle(node: &Node, pod: &PodSpec) -> Option<String> {
    let is_tolerated =
        |key: &String| pod.tolerations.iter().flatten().any(|each| each.key.as_ref().is_none_or(|own| own == key));
    let mut taints = node.spec.iter().flat_map(|spec| spec.taints.iter().flatten());
    // Kubernetes sets its own on a Node that is unwell, which is a fault.
    let taint = taints.find(|taint| {
        taint.effect != "PreferNoSchedule" && !taint.key.starts_with("node.kubernetes.io/") && !is_tolerated(&taint.key)
    });
    let by_affinity = pod.affinity.as_ref().map(|_| "check the chart's daemonSet.affinity".to_owned());
    taint.map(|taint| format!("add its taint {} to the chart's daemonSet.tolerations", taint.key)).or(by_affinity)
}

fn kind(lease: &Lease) -> Option<&str> {
    lease.labels().get(lease::LABEL).map(String::as_str)
}

fn is_held(lease: &Lease) -> bool {
    lease.spec.as_ref().and_then(|spec| spec.holder_identity.as_ref()).is_some_and(|holder| !holder.is_empty())
}

fn is_fresh(lease: &Lease) -> bool {
    let period = lease.spec.as_ref().and_then(|spec| Some((spec.renew_time.as_ref()?.0, spec.lease_duration_seconds?)));
    is_held(lease)
        && period
            .is_some_and(|(renewed, seconds)| Timestamp::now().duration_since(renewed).as_secs().abs() < seconds.into())
}
