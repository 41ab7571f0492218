//! The labels and annotations that Lanyard sets or reads.

use std::collections::BTreeMap;

use crate::PeerNodeSpec;

/// On a PeerNode: its protocol.
pub const PROTOCOL: &str = "lanyard.dev/protocol";
/// On a PeerNode: the name of its Site.
pub const SITE: &str = "lanyard.dev/site";
/// On a PeerNode, followed by a role: `"true"` for each role that it has.
pub const ROLE_PREFIX: &str = "role.lanyard.dev/";
/// On a PeerNode: `"true"` if it is heard through a gateway.
pub const RELAYED: &str = "lanyard.dev/relayed";
/// On a Node: tells apart two LANs that use the same subnet.
pub const NETWORK: &str = "lanyard.dev/network";
/// An annotation on a PeerNode: the W3C trace context of the packet behind its latest spec, when tracing is on.
pub const TRACEPARENT: &str = "lanyard.dev/traceparent";

/// An annotation on a Service: the label selector of the PeerNodes that are its endpoints.
pub const PEER_SELECTOR: &str = "lanyard.dev/peer-selector";

/// The labels that a peer at `site` should have.
pub fn for_peer(spec: &PeerNodeSpec, site: &str) -> BTreeMap<String, String> {
    let roles = spec.roles.iter().map(|role| (format!("{ROLE_PREFIX}{role}"), "true".to_owned()));
    let relayed = spec.via.first().map(|_| (RELAYED, "true"));
    let fixed = [(PROTOCOL, spec.protocol.as_str()), (SITE, site)].into_iter().chain(relayed);
    roles.chain(fixed.map(|(key, value)| (key.to_owned(), value.to_owned()))).collect()
}

/// Whether a PeerNode's label is Lanyard's to set and to remove. All others are the user's.
pub fn is_managed(key: &str) -> bool {
    key.strip_prefix(ROLE_PREFIX)
        .map_or([PROTOCOL, SITE, RELAYED].contains(&key), |role| role.parse::<crate::Role>().is_ok())
}
