//! Tells whether two PeerNodes describe the same peer.

use lanyard_crds::PeerNode;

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

/// A peer that is heard through a gateway has its site's id in front of its own, as in `2:cam:a`.
fn without_site_prefix(id: &str, site_id: u16) -> &str {
    match id.split_once(':') {
        Some((prefix, own_id)) if site_id != 0 && prefix.parse() == Ok(site_id) => own_id,
        _ => id,
    }
}
