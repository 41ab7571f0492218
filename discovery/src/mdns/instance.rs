//! Describes a DNS-SD instance as a peer.

use std::net::IpAddr;

use hickory_proto::rr::Name;

use super::{HOST_ATTRIBUTE, PROTOCOL};
use crate::text::escaped;
use crate::{Peer, PeerId, Roles, Service, Transport, printable};

/// The types whose every instance offers a stream.
const SOURCES: [&str; 2] = ["ndi", "rtsp"];
const MAX_TEXT_KEYS: usize = 63;

/// A list, because the smallest map takes half a kilobyte.
pub(super) type Attributes = Vec<(String, String)>;

/// Reads a TXT record as RFC 6763 §6 has it: keys ignore letter case, and the first of each counts.
pub(super) fn attributes(entries: &[Vec<u8>]) -> Attributes {
    let mut attributes = Attributes::new();
    for entry in entries {
        let mut parts = entry.splitn(2, |&byte| byte == b'=');
        let (key, value) = (printable(parts.next().unwrap_or_default()), printable(parts.next().unwrap_or_default()));
        let is_new = !key.is_empty() && !attributes.iter().any(|(known, _)| known.eq_ignore_ascii_case(&key));
        if is_new && !key.starts_with("lanyard.dev/") && attributes.len() < MAX_TEXT_KEYS {
            attributes.push((key, value));
        }
    }
    attributes.shrink_to_fit();
    attributes
}

/// `name` is `<instance>._<service>._<transport>.local`.
pub(super) fn describe(
    name: &Name,
    host: &Name,
    port: u16,
    mut addresses: Vec<IpAddr>,
    text: &Attributes,
) -> Option<Peer> {
    let [instance, service, transport, _] = name.iter().collect::<Vec<_>>()[..] else { return None };
    let [service, transport] =
        [service, transport].map(|label| printable(label.get(1..).unwrap_or_default()).to_lowercase());
    let id = PeerId::new(&format!("{}._{service}._{transport}", escaped(&instance.to_ascii_lowercase())));
    let mut peer = Peer::new(PROTOCOL, id, format!("{service}:{}", printable(instance)));

    // An IPv6 link-local address is of no use without its interface, so it is shown only when there is no other.
    let is_local = |address: &IpAddr| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    if !addresses.iter().all(is_local) {
        addresses.retain(|address| !is_local(address));
    }
    addresses.sort();
    peer.addresses = addresses;
    if port != 0 {
        let transport = if transport == "udp" { Transport::Udp } else { Transport::Tcp };
        peer.services = vec![Service { transport, ..Service::tcp(&service, port) }];
    }
    if SOURCES.contains(&service.as_str()) {
        peer.roles = Roles::SOURCE;
    }
    peer.attributes = text.iter().cloned().collect();
    peer.attributes.insert(HOST_ATTRIBUTE.to_owned(), host.iter().map(printable).collect::<Vec<_>>().join("."));
    Some(peer)
}
