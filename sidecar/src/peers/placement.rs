//! Puts peers that are not heard on a network, such as registered NMOS Nodes, on one of this host's.
//!
//! The choice rests on the peer's own addresses, so that two hosts on the same networks make the same one, and share
//! one PeerNode.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::Ipv4Net;
use lanyard_discovery::{Peer, PeerEvent, PeerId};

use super::table::Table;

/// Chooses a subnet for each peer of one protocol, and publishes the peer to the table there.
pub struct Placement {
    table: Arc<Table>,
    protocol: &'static str,
    subnets: Vec<Ipv4Net>,
    /// Each peer, with the subnet that it is on. It has none while this host has no network.
    peers: HashMap<PeerId, (Arc<Peer>, Option<Ipv4Net>)>,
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
        let misplaced = self.peers.values().filter(|(peer, place)| self.place(peer) != *place);
        let misplaced: Vec<Arc<Peer>> = misplaced.map(|(peer, _)| peer.clone()).collect();
        for peer in misplaced {
            self.publish(PeerEvent::Present(peer));
        }
    }

    /// Publishes an event on the peer's subnet. A peer that moves is first reported lost on the subnet that it leaves.
    pub fn publish(&mut self, event: PeerEvent) {
        let old = self.peers.remove(event.id()).and_then(|(_, place)| place);
        let mut place = old;
        if let PeerEvent::Present(peer) = &event {
            place = self.place(peer);
            self.peers.insert(peer.id.clone(), (peer.clone(), place));
        }
        if let Some(left) = old
            && old != place
        {
            self.table.publish(left, self.protocol, PeerEvent::Lost(event.id().clone()));
        }
        if let Some(subnet) = place {
            self.table.publish(subnet, self.protocol, event);
        }
    }

    /// Publishes what differs from `all`. The peers that are not in it have said goodbye, or else are lost.
    pub fn publish_all(&mut self, all: Vec<Arc<Peer>>, is_goodbye: bool) {
        let kept: HashSet<&PeerId> = all.iter().map(|peer| &peer.id).collect();
        let gone: Vec<PeerId> = self.peers.keys().filter(|id| !kept.contains(id)).cloned().collect();
        for id in gone {
            self.publish(if is_goodbye { PeerEvent::Departed(id) } else { PeerEvent::Lost(id) });
        }
        for peer in all {
            if self.peers.get(&peer.id).is_none_or(|(known, _)| *known != peer) {
                self.publish(PeerEvent::Present(peer));
            }
        }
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
