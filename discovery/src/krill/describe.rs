//! Describes the sender of a beacon as a peer.

use std::net::Ipv4Addr;

use super::PROTOCOL;
use super::beacon::Beacon;
use crate::{Peer, PeerId, Roles, Service, shortened};

const MAX_TEXT: usize = 128;

/// The beacon's `host` is a bare name, so the address is the datagram's. `has_valid_token` is `None` where there is no
/// token, or no PIN to check it with.
pub(super) fn describe(id: PeerId, from: Ipv4Addr, beacon: &Beacon, has_valid_token: Option<bool>) -> Peer {
    let short = |text: &str| shortened(text, MAX_TEXT);
    let is_server = beacon.port != 0;
    // A host often runs a server and an app, and the two must not want one name.
    let namespace = if is_server { PROTOCOL } else { "krill-app" };
    let host = short(&beacon.host);
    let name = format!("{namespace}:{}", if host.is_empty() { id.as_str() } else { &host });

    let mut peer = Peer::new(PROTOCOL, id, name);
    peer.addresses = vec![from.into()];
    peer.session = beacon.session_id.as_deref().map(short);
    if is_server {
        peer.services = vec![Service::tcp(PROTOCOL, beacon.port)];
        peer.roles = Roles::CONTROLLER;
    }
    let kind = if is_server { "server" } else { "app" };
    peer.attributes.insert("kind".to_owned(), kind.to_owned());
    if let Some(platform) = &beacon.platform {
        peer.attributes.insert("platform".to_owned(), short(platform));
    }
    if beacon.cluster_token.is_some() {
        let verdict = match has_valid_token {
            Some(true) => "valid",
            Some(false) => "invalid",
            None => "unchecked",
        };
        peer.attributes.insert("token".to_owned(), verdict.to_owned());
    }
    peer
}
