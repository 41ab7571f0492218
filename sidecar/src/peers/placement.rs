//! Puts peers that are not heard on a network, such as registered NMOS Nodes, on one of this host's.
//!
//! The choice rests on the peer's own addresses, so that two hosts on the same networks make the same one, and share
//! one PeerNode.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};
use lanyard_discovery::{Peer, PeerEvent, PeerId};

use super::table::Table;

/// Chooses a subnet for each peer of one protocol, and publishes the peer to the table there.
pub struct Placement {
    table: Arc<Table>,
    protocol: &'static str,
    subnets: Vec<Ipv4Net>,
    peers: HashMap<PeerId, Placed>,
}

struct Placed {
    /// The peer as its protocol describes it.
    described: Arc<Peer>,
    /// The same, with only the addresses that can be reached.
    published: Arc<Peer>,
    /// The subnet that it is on. It has none while this host has no network.
    subnet: Option<Ipv4Net>,
}

impl Placement {
    pub fn new(table: Arc<Table>, protocol: &'static str) -> Self {
        Self { table, protocol, subnets: Vec::new(), peers: HashMap::new() }
    }

    /// Sets this host's subnets, and moves the peers that belong elsewhere as a result. A peer whose addresses are in
    /// none of them is put on the first.
    pub fn set_subnets(&mut self, subnets: Vec<Ipv4Net>) {
        if subnets == self.subnets {
            return;
        }
        self.subnets = subnets;
        let all: Vec<Arc<Peer>> = self.peers.values().map(|placed| placed.described.clone()).collect();
        for peer in all {
            self.publish(PeerEvent::Present(peer));
        }
    }

    /// Publishes an event on the peer's subnet. A peer that moves is first reported lost on the subnet that it leaves.
    pub fn publish(&mut self, event: PeerEvent) {
        let old = self.peers.remove(event.id());
        let old_subnet = old.as_ref().and_then(|old| old.subnet);
        let PeerEvent::Present(described) = event else {
            if let Some(subnet) = old_subnet {
                self.table.publish(subnet, self.protocol, event);
            }
            return;
        };
        let subnet = self.place(&described);
        let published = self.with_reachable_addresses(&described);
        if let Some(left) = old_subnet
            && old_subnet != subnet
        {
            self.table.publish(left, self.protocol, PeerEvent::Lost(described.id.clone()));
        }
        if let Some(subnet) = subnet
            && old.is_none_or(|old| old.subnet != Some(subnet) || old.published != published)
        {
            self.table.publish(subnet, self.protocol, PeerEvent::Present(published.clone()));
        }
        self.peers.insert(described.id.clone(), Placed { described, published, subnet });
    }

    /// Publishes what differs from `all`. The peers that are not in it have said goodbye, or else are lost.
    pub fn publish_all(&mut self, all: Vec<Arc<Peer>>, is_goodbye: bool) {
        let kept: HashSet<&PeerId> = all.iter().map(|peer| &peer.id).collect();
        let gone: Vec<PeerId> = self.peers.keys().filter(|id| !kept.contains(id)).cloned().collect();
        for id in gone {
            self.publish(if is_goodbye { PeerEvent::Departed(id) } else { PeerEvent::Lost(id) });
        }
        for peer in all {
            if self.peers.get(&peer.id).is_none_or(|known| known.described != peer) {
                self.publish(PeerEvent::Present(peer));
            }
        }
    }

    /// A peer that has addresses on this host's networks keeps those, such as a red and a blue one. Any other is left
    /// as it is, because a Node may well register from beyond a router.
    fn with_reachable_addresses(&self, peer: &Arc<Peer>) -> Arc<Peer> {
        let is_near = |address: &IpAddr| self.subnets.iter().any(|&subnet| IpNet::V4(subnet).contains(address));
        if !peer.addresses.iter().any(is_near) || peer.addresses.iter().all(is_near) {
            return peer.clone();
        }
        let mut peer = Peer::clone(peer);
        peer.keep_reachable_addresses(&self.subnets, None);
        Arc::new(peer)
    }

    /// The narrowest subnet that holds the first of the peer's addresses that is in any, or else the first subnet.
    fn place(&self, peer: &Peer) -> Option<Ipv4Net> {
        let holding = |address: &IpAddr| {
            let IpAddr::V4(address) = address else { return None };
            self.subnets.iter().filter(|subnet| subnet.contains(address)).max_by_key(|subnet| subnet.prefix_len())
        };
        peer.addresses.iter().find_map(holding).or(self.subnets.first()).copied()
    }
}

#[cfg(test)]
mod tests {
    use lanyard_crds::labels::OTHER_ADDRESSES;
    use lanyard_telemetry::metrics::Registry;

    use super::*;

    #[test]
    fn a_peer_keeps_its_addresses_on_this_hosts_networks() {
        let table = Table::new(None, Vec::new(), &mut Registry::default());
        let mut placement = Placement::new(table.clone(), "test");
        let mut peer = Peer::new("test", PeerId::new("a"), "a:b".into());
        peer.addresses = ["172.17.0.1", "10.1.0.7", "10.2.0.7"].map(|address| address.parse().unwrap()).into();
        placement.publish(PeerEvent::Present(peer.into()));
        let steps = [("10.9.0.0/24", 3, None), ("10.1.0.0/24 10.2.0.0/24", 2, Some("172.17.0.1"))];
        for (subnets, published, others) in steps {
            placement.set_subnets(subnets.split(' ').map(|subnet| subnet.parse().unwrap()).collect());
            let [spec] = &table.specs()[..] else { panic!("expected one peer") };
            assert_eq!(spec.addresses.len(), published);
            assert_eq!(spec.attributes.get(OTHER_ADDRESSES).map(String::as_str), others);
        }
    }
}
