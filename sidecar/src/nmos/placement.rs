//! Puts each registered Node on one of the registry's networks.
//!
//! A registration may be routed from anywhere. The choice rests on the Node's own addresses, so that two registries
//! on the same networks make the same one, and share one PeerNode.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::Ipv4Net;
use lanyard_discovery::{Peer, PeerEvent, PeerId};
use lanyard_nmos::PROTOCOL;

use crate::table::Table;

pub struct Placement {
    table: Arc<Table>,
    subnets: Vec<Ipv4Net>,
    /// A Node has no place while the registry has no network.
    nodes: HashMap<PeerId, (Arc<Peer>, Option<Ipv4Net>)>,
}

impl Placement {
    pub fn new(table: Arc<Table>) -> Self {
        Self { table, subnets: Vec::new(), nodes: HashMap::new() }
    }

    /// `subnets` are in order. A Node that is on none of them is put on the first.
    pub fn set_subnets(&mut self, subnets: Vec<Ipv4Net>) {
        if std::mem::replace(&mut self.subnets, subnets) != self.subnets {
            let moved = self.nodes.values().filter(|(peer, place)| self.place(peer) != *place);
            for peer in moved.map(|(peer, _)| peer.clone()).collect::<Vec<_>>() {
                self.publish(PeerEvent::Present(peer));
            }
        }
    }

    pub fn publish(&mut self, event: PeerEvent) {
        let old = self.nodes.remove(event.id()).and_then(|(_, place)| place);
        let mut place = old;
        if let PeerEvent::Present(peer) = &event {
            place = self.place(peer);
            self.nodes.insert(peer.id.clone(), (peer.clone(), place));
        }
        if let Some(left) = old.filter(|_| old != place) {
            self.table.publish(left, PROTOCOL, PeerEvent::Lost(event.id().clone()));
        }
        if let Some(subnet) = place {
            self.table.publish(subnet, PROTOCOL, event);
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
