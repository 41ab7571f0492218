//! Whether DNS would outlast the loss of one Node.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{Node, Pod};
use kube::core::PartialObjectMeta;
use kube::{Api, Client};

use super::dns_client::is_running;
use super::finding::Finding;
use super::installation::OPERATOR_SELECTOR;
use crate::cluster;

/// Warns if every running replica of the operator is on one Node, although the cluster has more. It says nothing
/// without the right to list pods and Nodes.
pub async fn check(client: &Client, namespace: &str) -> Option<Finding> {
    let pods: Vec<Pod> = cluster::list(Api::namespaced(client.clone(), namespace), OPERATOR_SELECTOR).await.ok()?;
    let running: Vec<&Pod> = pods.iter().filter(|pod| is_running(pod)).collect();
    let nodes: BTreeSet<&String> = running.iter().filter_map(|pod| pod.spec.as_ref()?.node_name.as_ref()).collect();
    let only = nodes.first()?;
    if nodes.len() > 1 || cluster::all::<PartialObjectMeta<Node>>(client).await.ok()?.len() < 2 {
        return None;
    }
    let fix = if running.len() < pods.len() {
        format!("see what another waits for with: kubectl -n {namespace} describe pods -l {OPERATOR_SELECTOR}")
    } else if running.len() == 1 {
        "set the chart's operator.replicas to 2".to_owned()
    } else {
        format!("spread them again with: kubectl -n {namespace} rollout restart deployment/lanyard-operator")
    };
    Some(Finding::warning(format!("The operator runs only on {only}, so DNS would stop with that Node."), fix))
}
