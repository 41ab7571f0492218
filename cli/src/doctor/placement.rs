//! Whether the pods that should be near some peers are.

use k8s_openapi::api::core::v1::{Node, Pod};
use kube::core::{PartialObjectMeta, SelectorExt};
use kube::{Client, ResourceExt};
use lanyard_cluster::Change;
use lanyard_cluster::internals::{Needs, selector_of};
use lanyard_crds::{PeerNode, labels};

use super::finding::{Finding, Findings};
use crate::cluster;
use crate::text::counted;

/// The most pods that get a finding each.
const MAX_DESCRIBED: usize = 10;
const LABEL_FIX: &str =
    "connect a Node to that network, and check the chart's nodeLabels.enabled and sidecar.interfaces";

/// Checks each pod that has `lanyard.dev/near` or belongs to a PeerWorkload.
pub async fn check(client: &Client, peers: &[PeerNode]) -> Findings {
    let mut pods: Vec<Pod> = cluster::all(client).await?;
    pods.retain(|pod| {
        !has_ended(pod) && (selector_of(&pod.metadata).is_some() || pod.labels().contains_key(labels::PEER))
    });
    let nodes = if pods.is_empty() { Vec::new() } else { cluster::all(client).await? };
    let mut findings: Vec<Finding> = pods.iter().filter_map(|pod| trouble(pod, peers, &nodes)).collect();
    if findings.len() > MAX_DESCRIBED {
        findings.sort_by_key(|finding| !finding.is_fault());
        let rest = findings.split_off(MAX_DESCRIBED);
        let what = format!("The same goes for {}.", counted(rest.len(), "more pod"));
        findings.push(Finding::warning(what, "mend those above, and run this again"));
    }
    Finding::or_good(findings, format!("{} to be near peers, none misplaced.", counted(pods.len(), "pod")))
}

fn has_ended(pod: &Pod) -> bool {
    let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
    pod.metadata.deletion_timestamp.is_some() || matches!(phase, Some("Succeeded" | "Failed"))
}

fn trouble(pod: &Pod, peers: &[PeerNode], nodes: &[PartialObjectMeta<Node>]) -> Option<Finding> {
    let key = Change::<Pod>::key(&pod.metadata);
    let selector = match selector_of(&pod.metadata).transpose() {
        Ok(selector) => selector,
        Err(problem) => return Some(Finding::fault(format!("The pod {key} has an invalid {problem}"), "correct it")),
    };
    let is_its_peer = |peer: &&PeerNode| {
        let is_named = pod.labels().get(labels::PEER).is_some_and(|name| *name == labels::of_peer(&peer.name_any()));
        peer.is_ready() && (is_named || selector.as_ref().is_some_and(|selector| selector.matches(peer.labels())))
    };
    let needs = Needs::of(peers.iter().filter(is_its_peer));
    if pod.labels().contains_key(labels::WAITING) {
        return Some(match needs {
            None => Finding::warning(
                format!("The pod {key} waits, because no Ready peer matches its {}.", labels::NEAR),
                "switch the device on, or compare the selector with: kubectl get peernodes --show-labels",
            ),
            Some(_) => Finding::fault(
                format!("The pod {key} still waits, although its peers are Ready."),
                "check that an operator of this release leads, and the chart's injection.enabled",
            ),
        });
    }
    let needs = needs?;
    let mut near = nodes.iter().filter(|node| needs.are_met_by(node.labels())).peekable();
    if near.peek().is_none() {
        let what = format!("No Node is near the peers of the pod {key}. It needs the label {}.", needs.describe());
        return Some(Finding::fault(what, LABEL_FIX));
    }
    let node = pod.spec.as_ref()?.node_name.as_ref()?;
    if near.any(|near| near.name_any() == *node) {
        return None;
    }
    let what = format!("The pod {key} is on {node}, which lacks the label {} of its peers.", needs.describe());
    Some(Finding::fault(what, "check that Node's cable, or delete the pod so that its successor is placed anew"))
}
