//! Whether the zone answers, and whether the cluster's DNS sends questions to it.

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::Error;
use lanyard_crds::PeerNode;

use super::cluster_dns;
use super::dns_client::{Questions, ask_pod, ask_server, is_running};
use super::finding::{Finding, Findings};
use super::installation::{Installation, OPERATOR_SELECTOR};
use crate::cli::Doctor;
use crate::cluster;

/// The port on which an operator pod serves DNS.
const PORT: u16 = 1053;

/// A server's name, and whether it answered.
type Outcome = (String, anyhow::Result<()>);

/// The DNS name of the oldest Ready peer, which is the least likely to change while it is asked for.
pub fn steadiest_name(peers: &[PeerNode]) -> Option<&str> {
    peers.iter().filter(|peer| peer.is_ready()).min_by_key(|peer| peer.creation_timestamp()).map(PeerNode::dns_name)
}

/// Checks that each operator pod, or else the server in `--dns-server`, answers for the zone, and for `name` in it.
pub async fn check(client: &Client, installation: &Installation, options: &Doctor, name: Option<&str>) -> Findings {
    let namespace = &installation.namespace;
    let zone = options.zone.as_deref().or(deployed_zone(installation)).unwrap_or("peers.internal");
    let zone = zone.trim().trim_end_matches('.');
    let questions = Questions { zone, peer: name.filter(|name| name.ends_with(zone)) };

    let outcomes = match &options.dns_server {
        Some(server) => vec![(server.clone(), ask_server(server, &questions).await)],
        None => ask_operator_pods(client, namespace, &questions).await?,
    };
    let mut findings = Vec::new();
    if outcomes.is_empty() {
        let fix = "start the operator; or, if it runs outside the cluster, give its address in --dns-server";
        findings.push(Finding::fault(format!("No operator pod is running, so nothing answers for {zone}."), fix));
    }
    let mut answering = Vec::new();
    for (server, result) in outcomes {
        match result {
            Ok(()) => answering.push(server),
            Err(error) => {
                let fix = format!(
                    "an operator answers once it has read the cluster; \
                     see kubectl -n {namespace} logs deployment/lanyard-operator"
                );
                findings.push(Finding::fault(format!("{server} does not answer for {zone}: {error:#}."), fix));
            }
        }
    }
    if !answering.is_empty() {
        findings.push(Finding::Good(format!("{zone} is served by {}.", answering.join(", "))));
        findings.extend(cluster_dns::check(client, namespace, &questions).await);
    }
    Ok(findings)
}

/// The last `--zone` among the arguments in the operator's Deployment.
fn deployed_zone(installation: &Installation) -> Option<&str> {
    let pod = installation.deployment.as_ref()?.spec.as_ref()?.template.spec.as_ref()?;
    let arguments = pod.containers.iter().flat_map(|container| container.args.iter().flatten());
    arguments.rev().find_map(|argument| argument.strip_prefix("--zone="))
}

/// Asks each running operator pod, through a port-forward.
async fn ask_operator_pods(client: &Client, namespace: &str, questions: &Questions<'_>) -> Result<Vec<Outcome>, Error> {
    let pods: Vec<Pod> = cluster::list(Api::namespaced(client.clone(), namespace), OPERATOR_SELECTOR).await?;
    let mut outcomes = Vec::new();
    for pod in pods.iter().filter(|pod| is_running(pod)) {
        outcomes.push((pod.name_any(), ask_pod(client, pod, PORT, questions).await?));
    }
    Ok(outcomes)
}
