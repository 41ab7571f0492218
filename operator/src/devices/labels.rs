//! The labels that a Device gives to its peers.

use std::collections::BTreeMap;

use kube::ResourceExt;
use kube::api::Patch;
use lanyard_crds::labels::{DEVICE, DEVICE_LABELS, given_by_device, is_managed, set_by_user};
use lanyard_crds::{Device, PeerNode};
use serde_json::json;

use crate::reconcile::Write;

/// The most labels that a Device gives.
const MAX_LABELS: usize = 64;

/// The labels by which deployment tools recognise their own objects. A tool that found one on a PeerNode could prune it.
const TOOL_LABELS: [&str; 2] = ["app.kubernetes.io/instance", "app.kubernetes.io/managed-by"];
/// The domains in which every label is of that kind.
const TOOL_DOMAINS: [&str; 8] = [
    "applyset.kubernetes.io",
    "argocd.argoproj.io",
    "fluxcd.io",
    "helm.sh",
    "k14s.io",
    "objectset.rio.cattle.io",
    "skaffold.dev",
    "velero.io",
];

/// The labels of a Device that are meant for its peers.
fn offered(device: &Device) -> impl Iterator<Item = (&str, &str)> {
    let all = device.labels().iter().map(|(key, value)| (key.as_str(), value.as_str()));
    all.filter(|(key, _)| !is_managed(key) && *key != DEVICE && !is_of_a_tool(key))
}

fn is_of_a_tool(key: &str) -> bool {
    let domain = key.split_once('/').map_or("", |(domain, _)| domain);
    let is_within = |tool: &&str| domain.strip_suffix(tool).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
    TOOL_LABELS.contains(&key) || TOOL_DOMAINS.iter().any(is_within)
}

/// Why one of a Device's labels is not on one of its peers, if that is so.
pub fn conflict(device: &Device, peers: &[&PeerNode]) -> Option<String> {
    if offered(device).count() > MAX_LABELS {
        return Some(format!("Only the first {MAX_LABELS} labels are given to the peers."));
    }
    for peer in peers {
        let own = set_by_user(peer);
        let differs = |(key, value): &(&str, &str)| own.get(key).is_some_and(|own| own != value);
        if let Some((key, _)) = offered(device).find(differs) {
            let name = peer.name_any();
            return Some(format!(
                "The PeerNode {name} keeps its own value for {key}. To replace it: kubectl label peernode {name} {key}-"
            ));
        }
    }
    None
}

/// The write that gives a peer the labels of its Device, and takes away those that it should no longer have. A label
/// that a person has put on the PeerNode is never changed.
pub fn write(peer: &PeerNode, device: Option<&Device>) -> Option<Write> {
    let own = set_by_user(peer);
    let offered = device.into_iter().flat_map(offered).take(MAX_LABELS);
    let given: BTreeMap<&str, &str> = offered.filter(|(key, _)| !own.contains_key(key)).collect();

    // In a merge patch, `None` removes a label.
    let mut changes: BTreeMap<&str, Option<&str>> = given_by_device(peer).into_keys().map(|key| (key, None)).collect();
    changes.extend(given.iter().map(|(&key, &value)| (key, Some(value))));
    changes.insert(DEVICE, device.and_then(|device| device.metadata.name.as_deref()));
    changes.retain(|key, value| peer.labels().get(*key).map(String::as_str) != *value);

    let list: Vec<String> = given.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let annotation = if list.is_empty() { None } else { Some(list.join(",")) };
    let mut fields: Vec<String> = changes.keys().map(|key| format!("the label {key}")).collect();
    if peer.annotations().get(DEVICE_LABELS) != annotation.as_ref() {
        fields.push(format!("the annotation {DEVICE_LABELS}"));
    }
    if fields.is_empty() {
        return None;
    }
    let patch = json!({"metadata": {"labels": changes, "annotations": {DEVICE_LABELS: annotation}}});
    Some(Write::patch("peernode_device", peer, Patch::Merge, patch, fields))
}
