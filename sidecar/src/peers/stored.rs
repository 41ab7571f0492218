//! What the PeerNodes of one network say of who has which id.

use std::collections::{HashMap, HashSet};

use lanyard_cluster::Change;
use lanyard_crds::names::object_name;
use lanyard_crds::{PeerNode, Presence};
use lanyard_discovery::{Peer, PeerId};

use super::hashes::{endpoint, hash};

/// A protocol, and an id that its senders claim.
pub type Claimed = (String, PeerId);

/// The little that is remembered of each PeerNode.
#[derive(Clone, Copy, Debug)]
pub struct StoredPeer {
    /// A hash of its first address and its first port.
    endpoint: u64,
    pub is_present: bool,
}

impl StoredPeer {
    pub fn describes(self, peer: &Peer) -> bool {
        self.endpoint == endpoint(&peer.addresses, peer.services.first().map(|service| service.port))
    }
}

/// The PeerNodes of one network, as its watch reports them.
#[derive(Debug)]
pub struct StoredPeers {
    /// The value of `spec.network`.
    network: String,
    /// Each object, by a hash of its name.
    objects: HashMap<u64, StoredPeer>,
    /// The objects whose id ends in a sender's key, by the same hash.
    with_sender: HashMap<u64, Claimed>,
    /// Whether the watch has listed them all.
    pub is_listed: bool,
}

impl StoredPeers {
    pub fn new(network: &str) -> Self {
        Self { network: network.to_owned(), objects: HashMap::new(), with_sender: HashMap::new(), is_listed: false }
    }

    /// The PeerNode that has this id, if there is one.
    pub fn get(&self, protocol: &str, id: &PeerId) -> Option<StoredPeer> {
        self.objects.get(&hash(object_name(protocol, &self.network, id.as_str()))).copied()
    }

    /// Whether any id on this network has been claimed by two senders, as far as the PeerNodes show.
    pub fn has_shared_ids(&self) -> bool {
        !self.with_sender.is_empty()
    }

    /// Takes in a change. If it is to one object, it returns the id whose senders it may concern.
    pub fn apply(&mut self, change: &Change<PeerNode>) -> Option<Claimed> {
        match change {
            Change::Applied(object) => Some(self.insert(object)),
            Change::Deleted(metadata) => {
                let key = hash(Change::<PeerNode>::key(metadata));
                self.objects.remove(&key);
                self.with_sender.remove(&key)
            }
            Change::Listed(names) => {
                let listed: HashSet<u64> = names.iter().map(hash).collect();
                self.objects.retain(|key, _| listed.contains(key));
                self.with_sender.retain(|key, _| listed.contains(key));
                self.is_listed = true;
                None
            }
            Change::Failed(_) => None,
        }
    }

    fn insert(&mut self, PeerNode { metadata, spec, .. }: &PeerNode) -> Claimed {
        let key = hash(Change::<PeerNode>::key(metadata));
        let endpoint = endpoint(&spec.addresses, spec.services.first().map(|service| service.port));
        self.objects.insert(key, StoredPeer { endpoint, is_present: spec.presence == Presence::Present });
        let Some(id) = spec.shared_id() else { return (spec.protocol.clone(), PeerId::new(&spec.id)) };
        let claimed = (spec.protocol.clone(), PeerId::new(id));
        self.with_sender.insert(key, claimed.clone());
        claimed
    }
}
