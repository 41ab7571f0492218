//! Tells whether two PeerNodes describe the same peer, or the same machine.

use crate::PeerNode;

/// The peer's protocol and id. PeerNodes of one site that have the same identity are one peer, heard on several
/// networks. An object without an id is identified by its own name.
pub fn identity(object: &PeerNode) -> (&str, &str) {
    let spec = &object.spec;
    let id = if spec.id.is_empty() {
        object.metadata.name.as_deref().unwrap_or_default()
    } else {
        without_site_prefix(&spec.id, spec.site_id)
    };
    (&spec.protocol, id)
}

/// Whether two PeerNodes stand for one machine: they are one peer on two networks, or have an address in common.
///
/// A peer that is heard through a gateway has the gateway's address, which says nothing of its own machine.
pub fn is_same_machine(one: &PeerNode, other: &PeerNode) -> bool {
    if one.site() != other.site() {
        return false;
    }
    if identity(one) == identity(other) {
        return true;
    }
    let [one, other] = [&one.spec, &other.spec];
    let is_relayed = !one.via.is_empty() || !other.via.is_empty();
    // A hand-written peer usually names no network.
    let is_same_network = one.network == other.network || one.network.is_empty() || other.network.is_empty();
    !is_relayed && is_same_network && one.addresses.iter().any(|address| other.addresses.contains(address))
}

/// A peer that is heard through a gateway has its site's id in front of its own, as in `2:cam:a`.
fn without_site_prefix(id: &str, site_id: u16) -> &str {
    match id.split_once(':') {
        Some((prefix, own_id)) if site_id != 0 && prefix.parse() == Ok(site_id) => own_id,
        _ => id,
    }
}
