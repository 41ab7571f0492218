//! Which of the senders that claim one id keeps it. The others have it with their sender's key added.
//!
//! Every sidecar must choose alike, and the choice must not swing. Datagrams cannot give that, because each sidecar has
//! heard them from another moment on. So the PeerNodes decide, which all sidecars see.

use lanyard_discovery::{Peer, PeerId};

use super::spec::POD_ATTRIBUTE;
use super::stored::StoredPeers;

/// The id of a sender that does not keep the one that it claims.
pub fn own_id(peer: &Peer) -> PeerId {
    match peer.sender {
        Some(sender) => peer.claimed_id().with_sender(sender),
        None => peer.id.clone(),
    }
}

/// One sender of an id.
pub struct Contender<'a> {
    pub peer: &'a Peer,
    /// Whether it has been published under its [`own_id`].
    pub was_set_apart: bool,
}

/// The place of the keeper among `contenders`. There is none if the keeper is not among them, because it is not heard.
///
/// `stored` is `None` where there is no cluster. A sender then keeps its own id for as long as it is heard.
pub fn keeper(contenders: &[Contender<'_>], stored: Option<&StoredPeers>) -> Option<usize> {
    let lowest = |is_eligible: &dyn Fn(&Contender<'_>) -> bool| {
        let eligible = contenders.iter().enumerate().filter(|(_, contender)| is_eligible(contender));
        eligible.min_by_key(|(_, contender)| contender.peer.sender).map(|(place, _)| place)
    };
    let Some(stored) = stored else { return lowest(&|contender| !contender.was_set_apart) };
    if contenders.len() == 1 && !stored.has_shared_ids() {
        return Some(0);
    }

    let first = contenders.first()?.peer;
    let object = stored.get(first.protocol, first.claimed_id());
    let is_described = |contender: &Contender<'_>| object.is_some_and(|object| object.describes(contender.peer));
    let has_no_own_object = |contender: &Contender<'_>| stored.get(first.protocol, &own_id(contender.peer)).is_none();
    // In a rolling update, a pod runs beside the one that it replaces. A camera never inherits in this way, because its
    // namesake may only be restarting.
    let is_vacant = !object.is_some_and(|object| object.is_present);
    let is_successor = |contender: &Contender<'_>| is_vacant && contender.peer.attributes.contains_key(POD_ATTRIBUTE);
    lowest(&is_described).or_else(|| lowest(&has_no_own_object)).or_else(|| lowest(&is_successor))
}
