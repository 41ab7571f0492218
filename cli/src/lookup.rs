//! Finds the peers that a user means by a name.

use std::collections::BTreeMap;

use lanyard_crds::{PeerAddress, PeerNode};

use crate::peer::is_at;

/// Each peer that the text may mean, as its PeerNodes: one for each network. A peer that is not Ready counts only if
/// none is.
pub fn find<'a>(all: impl IntoIterator<Item = &'a PeerNode> + Clone, text: &str) -> Vec<Vec<&'a PeerNode>> {
    let mut matching: Vec<&PeerNode> = Vec::new();
    // The most exact reading that fits any peer is the one that is meant.
    for fits in [is_site_and_name, is_name_or_dns_name, is_instance] {
        matching = all.clone().into_iter().filter(|peer| fits(text, peer)).collect();
        if !matching.is_empty() {
            break;
        }
    }
    let mut by_dns_name: BTreeMap<&str, Vec<&PeerNode>> = BTreeMap::new();
    for peer in ready_if_any(matching) {
        by_dns_name.entry(peer.dns_name()).or_default().push(peer);
    }
    by_dns_name.into_values().collect()
}

/// The PeerNode that has this name, or else those of each peer that the text may mean.
pub fn find_objects<'a>(all: impl IntoIterator<Item = &'a PeerNode> + Clone, text: &str) -> Vec<&'a PeerNode> {
    match all.clone().into_iter().find(|peer| peer.metadata.name.as_deref() == Some(text)) {
        Some(peer) => vec![peer],
        None => find(all, text).concat(),
    }
}

/// The Ready peers, or all of them if none is Ready.
pub fn ready_if_any(mut peers: Vec<&PeerNode>) -> Vec<&PeerNode> {
    if peers.iter().any(|peer| peer.is_ready()) {
        peers.retain(|peer| peer.is_ready());
    }
    peers
}

/// Whether the text is the peer's `SITE:NAMESPACE:INSTANCE`.
fn is_site_and_name(text: &str, peer: &PeerNode) -> bool {
    text.split_once(':').is_some_and(|(site, name)| is_at(peer, site) && is_name(name, peer))
}

fn is_name_or_dns_name(text: &str, peer: &PeerNode) -> bool {
    is_name(text, peer) || equal_ignoring_case(text.trim_end_matches('.'), peer.dns_name())
}

/// Whether the text is the peer's `NAMESPACE:INSTANCE`.
fn is_name(text: &str, peer: &PeerNode) -> bool {
    equal_ignoring_case(text, &PeerAddress::new(None, &peer.spec.name).to_string())
}

/// Whether the text is the peer's `INSTANCE` alone.
fn is_instance(text: &str, peer: &PeerNode) -> bool {
    equal_ignoring_case(text, &PeerAddress::new(None, &peer.spec.name).instance)
}

fn equal_ignoring_case(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}
