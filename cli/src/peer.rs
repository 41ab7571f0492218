//! What several commands read from a PeerNode's status.

use lanyard_crds::{PeerNode, Phase};

/// The peer's phase, once the operator has given it one.
pub fn phase_of(peer: &PeerNode) -> Option<Phase> {
    peer.status.as_ref()?.phase
}

/// Whether the peer is at `site`, which is a name or an id.
pub fn is_at(peer: &PeerNode, site: &str) -> bool {
    let own_id = peer.status.as_ref().and_then(|status| status.address.split(':').next()?.parse::<u16>().ok());
    peer.site().eq_ignore_ascii_case(site) || own_id.is_some_and(|id| site.parse() == Ok(id))
}

/// Orders peers by site, and then by name.
pub fn sort_key(peer: &PeerNode) -> (String, String) {
    (peer.site().to_owned(), peer.spec.name.to_lowercase())
}
