//! Describes a Node and its resources as a peer. Nothing here changes when a connection is made or broken.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use axum::http::Uri;
use lanyard_discovery::{Peer, PeerId, Roles, Service};

use crate::dns_sd::{NODE_SERVICE, scheme};
use crate::json::Json;
use crate::model::{Id, Kind};
use crate::resource::Resource;

/// The value of `spec.protocol` for a registered Node.
pub const PROTOCOL: &str = "nmos";

/// This many Senders are listed, and this many Receivers.
const MAX_LISTED: usize = 16;
const MAX_ADDRESSES: usize = 8;

struct Endpoint {
    address: Option<IpAddr>,
    port: u16,
    is_secure: bool,
}

/// `registered_from` stands in where the Node gives only host names.
pub fn describe(node: &Resource, resources: &[Arc<Resource>], registered_from: IpAddr) -> Peer {
    let json = node.json();
    let mut peer = Peer::new(PROTOCOL, PeerId::new(&node.id.to_string()), format!("{PROTOCOL}:{}", node.name()));

    let endpoints = endpoints(&json);
    let is_usable =
        |address: &IpAddr| !address.is_unspecified() && (!address.is_loopback() || registered_from.is_loopback());
    for address in endpoints.iter().filter_map(|endpoint| endpoint.address).filter(is_usable) {
        if !peer.addresses.contains(&address) && peer.addresses.len() < MAX_ADDRESSES {
            peer.addresses.push(address);
        }
    }
    if peer.addresses.is_empty() {
        peer.addresses.push(registered_from);
    }
    peer.services.extend(endpoints.first().map(|endpoint| Service::tcp(NODE_SERVICE, endpoint.port)));

    let mut set = |key: &str, value: String| {
        if !value.is_empty() {
            peer.attributes.insert(key.to_owned(), value);
        }
    };
    set("api_proto", scheme(endpoints.first().is_some_and(|endpoint| endpoint.is_secure)).to_owned());
    set("api_ver", node.api.to_string());
    ["href", "description"].into_iter().for_each(|key| set(key, json.short_text(key)));

    let of_kind = |kind| resources.iter().filter(move |resource| resource.kind == kind);
    let flows: HashMap<Id, &Resource> = of_kind(Kind::Flow).map(|flow| (flow.id, &**flow)).collect();
    for (kind, role) in [(Kind::Sender, Roles::SOURCE), (Kind::Receiver, Roles::SINK)] {
        let streams: BTreeSet<(String, Id)> = of_kind(kind).map(|end| (stream(&end.json(), &flows), end.id)).collect();
        set(kind.plural(), streams.len().to_string());
        for (n, (line, id)) in streams.iter().take(MAX_LISTED).enumerate() {
            set(&format!("{kind}.{}", n + 1), format!("{line} {id}"));
            peer.roles = peer.roles | role;
        }
    }
    peer
}

/// `<label> (<format>, <transport>)`. A Sender's format is its Flow's.
fn stream(end: &Json<'_>, flows: &HashMap<Id, &Resource>) -> String {
    let flow = Id::parse(&end.short_text("flow_id")).and_then(|id| flows.get(&id));
    let urns = [
        flow.map_or_else(|| end.short_text("format"), |flow| flow.json().short_text("format")),
        end.short_text("transport"),
    ];
    let details: Vec<&str> =
        urns.iter().filter_map(|urn| urn.rsplit(':').next()).filter(|name| !name.is_empty()).collect();
    format!("{} ({})", end.short_text("label"), details.join(", ")).trim_start().to_owned()
}

/// Those of `api`, and then `href`, which is all that a v1.0 Node has.
fn endpoints(node: &Json<'_>) -> Vec<Endpoint> {
    let address = |host: &str| host.trim_matches(['[', ']']).parse().ok().map(|address: IpAddr| address.to_canonical());
    let listed = node.get("api").get("endpoints").items().filter_map(|endpoint| {
        let port = endpoint.raw("port")?.parse().ok()?;
        Some(Endpoint {
            address: address(&endpoint.short_text("host")),
            port,
            is_secure: endpoint.short_text("protocol") == "https",
        })
    });
    let href = node.get("href").text().and_then(|href| href.parse::<Uri>().ok()).filter(|href| href.scheme().is_some());
    let href = href.map(|href| {
        let is_secure = href.scheme_str() == Some("https");
        let port = href.port_u16().unwrap_or(if is_secure { 443 } else { 80 });
        Endpoint { address: href.host().and_then(address), port, is_secure }
    });
    listed.chain(href).filter(|endpoint| endpoint.port != 0).collect()
}
