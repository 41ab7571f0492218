//! The labels and annotations that Lanyard sets or reads.

use std::collections::BTreeMap;

use kube::ResourceExt;

use crate::{PeerNode, PeerNodeSpec, Role, names};

/// On a PeerNode: its protocol.
pub const PROTOCOL: &str = "lanyard.dev/protocol";
/// On a PeerNode: the name of its Site.
pub const SITE: &str = "lanyard.dev/site";
/// On a PeerNode, followed by a role: `"true"` for each role that it has.
pub const ROLE_PREFIX: &str = "role.lanyard.dev/";
/// On a PeerNode: `"true"` if it is heard through a gateway.
pub const RELAYED: &str = "lanyard.dev/relayed";
/// On a PeerNode: the name of the Device that it belongs to.
pub const DEVICE: &str = "lanyard.dev/device";
/// An annotation on a PeerNode: the labels that its Device has given it, as `key=value` with commas between.
pub const DEVICE_LABELS: &str = "lanyard.dev/device-labels";
/// An annotation on a PeerNode that has shared its DNS name with another peer: the time that decides which of them
/// holds the name. It takes the place of the creation time, which a restore from a backup changes.
pub const SENIORITY: &str = "lanyard.dev/seniority";
/// An annotation on a Site: the id that it was given, so that it gets the same after a restore from a backup.
pub const SITE_ID: &str = "lanyard.dev/site-id";
/// On a Node: tells apart two LANs that use the same subnet.
pub const NETWORK: &str = "lanyard.dev/network";
/// An annotation on a PeerNode: the W3C trace context of the packet behind its latest spec, when tracing is on.
pub const TRACEPARENT: &str = "lanyard.dev/traceparent";

/// An attribute of a PeerNode: the addresses that the peer advertises and that are not published, with commas between.
pub const OTHER_ADDRESSES: &str = "lanyard.dev/other-addresses";
/// An attribute of a PeerNode: why the peer's streams are missing or may be outdated. It is a fixed word, a colon and a
/// sentence.
pub const STREAMS_PROBLEM: &str = "lanyard.dev/streams-problem";

/// An annotation on a Service: the label selector of the PeerNodes that are its endpoints.
pub const PEER_SELECTOR: &str = "lanyard.dev/peer-selector";

/// An annotation on a pod: the label selector of the PeerNodes that its Node must be able to reach.
pub const NEAR: &str = "lanyard.dev/near";
/// On a pod: `"true"` while it is not scheduled because no Ready peer matches its [`NEAR`].
pub const WAITING: &str = "lanyard.dev/waiting-for-peers";
/// On a Node, as the start of each label that [`of_network`] makes.
pub const NETWORK_PREFIX: &str = "network.lanyard.dev/";

/// On a PeerWorkload's Deployments and pods: the PeerWorkload's name.
pub const WORKLOAD: &str = "lanyard.dev/workload";
/// On a PeerWorkload's Deployments and pods: the Deployment's name.
pub const DEPLOYMENT: &str = "lanyard.dev/deployment";
/// On a PeerWorkload's Deployments and pods: the PeerNode's name, as [`of_peer`] gives it.
pub const PEER: &str = "lanyard.dev/peer";

/// The most bytes in a label's value, and in its key after the prefix.
const MAX_LABEL: usize = 63;

/// The key of the label that a Node on this network has. `network` is a PeerNode's `spec.network`.
///
/// Slashes become hyphens, as in `network.lanyard.dev/192.168.1.0-24`. What is still no label's name ends in a hash.
pub fn of_network(network: &str) -> String {
    let name = network.replace('/', "-");
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let has_good_ends = name.starts_with(char::is_alphanumeric) && name.ends_with(char::is_alphanumeric);
    if name.len() <= MAX_LABEL && has_good_ends && name.chars().all(is_allowed) {
        return format!("{NETWORK_PREFIX}{name}");
    }
    format!("{NETWORK_PREFIX}{}", names::object_name("", "", network))
}

/// The value of the label [`PEER`] for a PeerNode's name. It is that name, unless the name is too long for a label.
pub fn of_peer(object_name: &str) -> String {
    if object_name.len() <= MAX_LABEL { object_name.to_owned() } else { names::object_name("", "", object_name) }
}

/// The labels that a peer at `site` should have.
pub fn for_peer(spec: &PeerNodeSpec, site: &str) -> BTreeMap<String, String> {
    let mut labels = BTreeMap::new();
    labels.insert(PROTOCOL.to_owned(), spec.protocol.clone());
    labels.insert(SITE.to_owned(), site.to_owned());
    for role in &spec.roles {
        labels.insert(format!("{ROLE_PREFIX}{role}"), "true".to_owned());
    }
    if !spec.via.is_empty() {
        labels.insert(RELAYED.to_owned(), "true".to_owned());
    }
    labels
}

/// Whether a PeerNode's label is one of those that [`for_peer`] decides.
pub fn is_managed(key: &str) -> bool {
    match key.strip_prefix(ROLE_PREFIX) {
        Some(role) => role.parse::<Role>().is_ok(),
        None => [PROTOCOL, SITE, RELAYED].contains(&key),
    }
}

/// The labels that a PeerNode has from its Device. One whose value a person has changed since is not among them.
pub fn given_by_device(peer: &PeerNode) -> BTreeMap<&str, &str> {
    let recorded = peer.annotations().get(DEVICE_LABELS).into_iter().flat_map(|list| list.split(','));
    let is_unchanged = |(key, value): &(&str, &str)| peer.labels().get(*key).is_some_and(|current| current == value);
    recorded.filter_map(|label| label.split_once('=')).filter(is_unchanged).collect()
}

/// The labels of a PeerNode that are neither Lanyard's nor its Device's.
pub fn set_by_user(peer: &PeerNode) -> BTreeMap<&str, &str> {
    let given = given_by_device(peer);
    let all = peer.labels().iter().map(|(key, value)| (key.as_str(), value.as_str()));
    all.filter(|(key, _)| !is_managed(key) && *key != DEVICE && !given.contains_key(key)).collect()
}
