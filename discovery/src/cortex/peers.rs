//! Describes the nodes that publish topics as peers, and reads the topics back from such a peer.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::topics::MAX_NODE_TOPICS;
use super::{PROTOCOL, Topic};
use crate::text::escaped;
use crate::{Peer, PeerId, Roles, Service, shortened};

/// Names and attributes are cut to this many bytes.
const MAX_TEXT: usize = 255;

/// Makes one peer for each node of `topics`, with a service for each topic. A service has the port that `relay` gives
/// for its topic, or else 0.
///
/// Nodes on different hosts often share a name, so `host` is part of the id.
pub fn describe(
    host: &str,
    addresses: &[IpAddr],
    topics: &[Topic],
    relay: impl Fn(&Topic) -> Option<u16>,
) -> Vec<Peer> {
    let mut peers = BTreeMap::new();
    for topic in topics.iter().filter(|topic| !topic.name.is_empty()) {
        let node = &topic.publisher_node;
        let peer = peers.entry(node).or_insert_with(|| node_peer(node, host, addresses));
        let service = topic_service(topic, relay(topic).unwrap_or(0));
        if peer.services.len() < MAX_NODE_TOPICS {
            peer.services.push(service);
        }
    }
    peers.into_values().collect()
}

/// Makes the peer of a publishing node, without any services.
fn node_peer(node: &str, host: &str, addresses: &[IpAddr]) -> Peer {
    let node = &node[..node.floor_char_boundary(MAX_TEXT)];
    let id = PeerId::new(&format!("{}@{}", escaped(node.as_bytes()), short(host)));
    let mut peer = Peer::new(PROTOCOL, id, format!("{PROTOCOL}:{}", short(node)));
    peer.addresses = addresses.to_vec();
    peer.roles = Roles::SOURCE;
    peer.attributes.insert("host".to_owned(), short(host));
    peer
}

fn topic_service(topic: &Topic, port: u16) -> Service {
    let mut service = Service::tcp(&short(&topic.name), port);
    let details = [
        ("address", &topic.address),
        ("messageType", &topic.message_type),
        ("fingerprint", &topic.fingerprint.to_string()),
    ];
    service.attributes = details.map(|(key, value)| (key.to_owned(), short(value))).into();
    service
}

fn short(text: &str) -> String {
    shortened(text, MAX_TEXT)
}

/// Returns the topics of a [`describe`]d peer that are relayed, and so can be reached at its `address`. Each of
/// `services` is given as its name, its port and its attributes.
pub fn relayed_topics<'a>(
    name: &str,
    address: IpAddr,
    services: impl Iterator<Item = (&'a str, u16, &'a BTreeMap<String, String>)>,
) -> Vec<Topic> {
    let node = name.split_once(':').map_or(name, |(_, node)| node);
    let topic = |(name, port, attributes): (&str, u16, &BTreeMap<String, String>)| {
        if port == 0 {
            return None;
        }
        Some(Topic {
            name: name.to_owned(),
            address: format!("tcp://{}", SocketAddr::new(address, port)),
            message_type: attributes.get("messageType")?.clone(),
            fingerprint: attributes.get("fingerprint")?.parse().ok()?,
            publisher_node: node.to_owned(),
        })
    };
    services.filter_map(topic).collect()
}
