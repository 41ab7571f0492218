//! Publishing nodes as peers, and back again.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::topics::MAX_NODE_TOPICS;
use super::{PROTOCOL, Topic};
use crate::text::escaped;
use crate::{Peer, PeerId, Roles, Service, shortened};

const MAX_TEXT: usize = 255;

/// One peer for each node of `topics`, with a service for each topic. Its port is its relay's, or else 0.
///
/// Nodes on different hosts often share a name, so `host` is part of the id.
pub fn describe(
    host: &str,
    addresses: &[IpAddr],
    topics: &[Topic],
    relay: impl Fn(&Topic) -> Option<u16>,
) -> Vec<Peer> {
    let short = |text: &str| shortened(text, MAX_TEXT);
    let mut peers = BTreeMap::new();
    for topic in topics.iter().filter(|topic| !topic.name.is_empty()) {
        let peer: &mut Peer = peers.entry(&topic.publisher_node).or_insert_with(|| {
            let node = &topic.publisher_node[..topic.publisher_node.floor_char_boundary(MAX_TEXT)];
            let id = PeerId::new(&format!("{}@{}", escaped(node.as_bytes()), short(host)));
            let mut peer = Peer::new(PROTOCOL, id, format!("{PROTOCOL}:{}", short(node)));
            (peer.addresses, peer.roles) = (addresses.to_vec(), Roles::SOURCE);
            peer.attributes.insert("host".to_owned(), short(host));
            peer
        });
        let mut service = Service::tcp(&short(&topic.name), relay(topic).unwrap_or(0));
        let details = [
            ("address", &topic.address),
            ("messageType", &topic.message_type),
            ("fingerprint", &topic.fingerprint.to_string()),
        ];
        service.attributes = details.map(|(key, value)| (key.to_owned(), short(value))).into();
        peer.services.extend((peer.services.len() < MAX_NODE_TOPICS).then_some(service));
    }
    peers.into_values().collect()
}

/// The topics of a [`describe`]d peer that can be reached at its `address`. Each service is its name, port and attributes.
pub fn relayed_topics<'a>(
    name: &str,
    address: IpAddr,
    services: impl Iterator<Item = (&'a str, u16, &'a BTreeMap<String, String>)>,
) -> Vec<Topic> {
    let node = name.split_once(':').map_or(name, |(_, node)| node);
    let topic = |(name, port, attributes): (&str, u16, &BTreeMap<String, String>)| {
        Some(Topic {
            name: name.to_owned(),
            address: format!("tcp://{}", SocketAddr::new(address, Some(port).filter(|port| *port != 0)?)),
            message_type: attributes.get("messageType")?.clone(),
            fingerprint: attributes.get("fingerprint")?.parse().ok()?,
            publisher_node: node.to_owned(),
        })
    };
    services.filter_map(topic).collect()
}
