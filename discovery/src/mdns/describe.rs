//! Describes a DNS-SD instance as a peer.

use std::net::{IpAddr, SocketAddr};

use hickory_proto::rr::Name;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::service_type::is_type_labels;
use super::{HOST_ATTRIBUTE, PROTOCOL};
use crate::text::push_escaped;
use crate::{Peer, PeerId, Roles, Service, Stream, Transport, printable};

/// The types whose instances offer a stream.
const SOURCES: [&str; 2] = ["ndi", "rtsp"];
const MAX_TEXT_KEYS: usize = 63;

/// A TXT record's keys and values. It is a list, because the smallest map takes half a kilobyte.
pub(super) type Attributes = Vec<(String, String)>;

/// Reads a TXT record as RFC 6763 §6 has it: keys ignore letter case, and the first of each counts.
pub(super) fn attributes(entries: &[Vec<u8>]) -> Attributes {
    let mut attributes = Attributes::new();
    for entry in entries {
        let mut parts = entry.splitn(2, |&byte| byte == b'=');
        let key = printable(parts.next().unwrap_or_default());
        let value = printable(parts.next().unwrap_or_default());
        let is_new = !key.is_empty() && !attributes.iter().any(|(known, _)| known.eq_ignore_ascii_case(&key));
        if is_new && !key.starts_with("lanyard.dev/") && attributes.len() < MAX_TEXT_KEYS {
            attributes.push((key, value));
        }
    }
    attributes.shrink_to_fit();
    attributes
}

/// The parts of a name that has the shape `<instance>._<service>._<transport>.local`, without the last.
///
/// Many responders write a dot in an instance's name as the end of a label, so the instance may have several.
fn instance_labels(name: &Name) -> Option<(Vec<u8>, &[u8], &[u8])> {
    let labels: Vec<&[u8]> = name.iter().collect();
    let (instance, &[service, transport, domain]) = labels.split_last_chunk()?;
    if instance.is_empty() || !is_type_labels(service, transport, domain) {
        return None;
    }
    Some((instance.join(&b'.'), service, transport))
}

/// The id of the instance with this name: the name in lower case, without `.local`. `None` if it is no instance's.
pub(super) fn peer_id(name: &Name) -> Option<String> {
    let (instance, service, transport) = instance_labels(name)?;
    let mut id = String::with_capacity(name.len());
    push_escaped(&mut id, &instance.to_ascii_lowercase());
    for label in [service, transport] {
        id.push('.');
        id.extend(label.iter().map(|byte| char::from(byte.to_ascii_lowercase())));
    }
    Some(id)
}

/// The peer that the instance `name` is.
pub(super) fn peer(
    id: PeerId,
    name: &Name,
    host: &Name,
    port: u16,
    mut addresses: Vec<IpAddr>,
    text: &[(String, String)],
) -> Option<Peer> {
    let (instance, service, transport) = instance_labels(name)?;
    let without_underscore = |label: &[u8]| printable(label.get(1..).unwrap_or_default()).to_lowercase();
    let service = without_underscore(service);
    let transport = without_underscore(transport);
    let mut peer = Peer::new(PROTOCOL, id, format!("{service}:{}", printable(&instance)));

    // An IPv6 link-local address is of no use without its interface, so it is shown only when there is no other.
    let is_local = |address: &IpAddr| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    if !addresses.iter().all(is_local) {
        addresses.retain(|address| !is_local(address));
    }
    addresses.sort();
    addresses.dedup();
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

/// The stream of a peer that is an `_rtsp._tcp` instance, at its first address. A RAVENNA session is found by its name.
pub(super) fn rtsp_stream(peer: &Peer, is_ravenna_session: bool) -> Option<Stream> {
    let service = peer.services.first().filter(|it| it.name == "rtsp" && it.transport == Transport::Tcp)?;
    let default_path = match peer.name.split_once(':') {
        Some((_, instance)) if is_ravenna_session => {
            format!("by-name/{}", utf8_percent_encode(instance, NON_ALPHANUMERIC))
        }
        _ => String::new(),
    };
    let server = SocketAddr::new(*peer.addresses.first()?, service.port);
    Some(Stream::of_rtsp_server(server, &peer.attributes, &default_path))
}
