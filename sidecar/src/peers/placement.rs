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

pub struct Placement {
    table: Arc<Table>,
    protocol: &'static str,
    subnets: Vec<Ipv4Net>,
    /// A peer has no place while this host has no network.
    peers: HashMap<PeerId, (Arc<Peer>, Option<Ipv4Net>)>,
}

impl Placement {
    pub fn new(table: Arc<Table>, protocol: &'static str) -> Self {
        Self { table, protocol, subnets: Vec::new(), peers: HashMap::new() }
    }

    /// `subnets` are in order. A peer that is on none of them is put on the first.
    pub fn set_subnets(&mut self, subnets: Vec<Ipv4Net>) {
        if std::mem::replace(&mut self.subnets, subnets) != self.subnets {
            let moved = self.peers.values().filter(|(peer, place)| self.place(peer) != *place);
            for peer in moved.map(|(peer, _)| peer.clone()).collect::<Vec<_>>() {
                self.publish(PeerEvent::Present(peer));
            }
        }
    }

    pub fn publish(&mut self, event: PeerEvent) {
        let old = self.peers.remove(event.id()).and_then(|(_, place)| place);
        let mut place = old;
        if let PeerEvent::Present(peer) = &event {
            place = self.place(peer);
            self.peers.insert(peer.id.clone(), (peer.clone(), place));
        }
        if let Some(left) = old.filter(|_| old != place) {
            self.table.publish(left, self.protocol, PeerEvent::Lost(event.id().clone()));
        }
        if let Some(subnet) = place {
            self.table.publish(subnet, self.protocol, event);
        }
    }

    /// Publishes what differs from `all`. The peers that are not in it have said goodbye, or else are lost.
    pub fn publish_all(&mut self, all: Vec<Arc<Peer>>, is_goodbye: bool) {
        let kept: HashSet<&PeerId> = all.iter().map(|peer| &peer.id).collect();
        for id in self.peers.keys().filter(|id| !kept.contains(id)).cloned().collect::<Vec<_>>() {
            self.publish(if is_goodbye { PeerEvent::Departed(id) } else { PeerEvent::Lost(id) });
        }
        for peer in all {
            if self.peers.get(&peer.id).is_none_or(|(known, _)| *known != peer) {
                self.publish(PeerEvent::Present(peer));
            }
        }
    }

    fn place(&self, peer: &Peer) -> Option<Ipv4Net> {
        let holding = |address: &IpAddr| {
            let all =
                self.subnets.iter().filter(|subnet| matches!(address, IpAddr::V4(address) if subnet.contains(address)));
            all.max_by_key(|subnet| subnet.prefix_len())
        };
        peer.addresses.iter().find_map(holding).or(self.subnets.first()).copied()
    }
}
