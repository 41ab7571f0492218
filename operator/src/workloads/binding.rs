//! Which peer a Deployment is for, and what its pod is told of that peer.

use kube::ResourceExt;
use lanyard_crds::PeerNode;
use lanyard_crds::identity::identity;
use serde::{Deserialize, Serialize};

use crate::json::escaped;

/// A peer's site, protocol and id. One peer has the same on all its networks.
pub type Identity<'a> = [&'a str; 3];

pub fn identity_of(peer: &PeerNode) -> Identity<'_> {
    let (protocol, id) = identity(peer);
    [peer.site(), protocol, id]
}

/// What a Deployment records of its peer. It is stored as JSON in an annotation, so fields may only be added.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Binding {
    /// The Device that the peer belongs to.
    pub device: Option<String>,
    /// The PeerNode's name.
    pub object: String,
    pub identity: [String; 3],
    /// The identity of the Deployment's last peer before this one. The pod for that may still be stopping.
    pub previous: Option<[String; 3]>,
    pub network: String,
    pub name: String,
    pub host: String,
    pub address: String,
    pub port: String,
    pub url: String,
}

impl Binding {
    /// The binding to `peer`, for a Deployment that had `old`. What the same peer has stopped saying is kept, because
    /// it is usually missing only for a moment, as while a new observer asks a camera for its streams.
    pub fn to(peer: &PeerNode, device: Option<&str>, old: Option<&Self>) -> Self {
        let spec = &peer.spec;
        let mut binding = Self {
            device: device.map(str::to_owned),
            object: peer.name_any(),
            identity: identity_of(peer).map(str::to_owned),
            previous: None,
            network: spec.network.clone(),
            name: spec.name.clone(),
            host: peer.dns_name().to_owned(),
            address: spec.addresses.first().map(ToString::to_string).unwrap_or_default(),
            port: spec.reachable_services().next().map(|service| service.port.to_string()).unwrap_or_default(),
            url: first_url(peer).unwrap_or_default().to_owned(),
        };
        match old {
            Some(old) if old.object == binding.object => binding.fill_gaps(peer, old),
            Some(old) => binding.previous = Some(old.identity.clone()),
            None => {}
        }
        binding
    }

    fn fill_gaps(&mut self, peer: &PeerNode, old: &Self) {
        self.previous.clone_from(&old.previous);
        if peer.spec.addresses.is_empty() || old.is_at_address_of(peer) {
            self.address.clone_from(&old.address);
        }
        if self.port.is_empty() {
            self.port.clone_from(&old.port);
        }
        if self.url.is_empty() {
            self.url = with_host(&old.url, &old.address, &self.address);
        }
    }

    /// Whether `peer` has the address that the pod was given.
    pub fn is_at_address_of(&self, peer: &PeerNode) -> bool {
        self.address.parse().is_ok_and(|address| peer.spec.addresses.contains(&address))
    }

    pub fn identity(&self) -> Identity<'_> {
        self.identity.each_ref().map(String::as_str)
    }

    /// The variables of the pod's containers, in the form in which Kubernetes leaves each value as it is.
    pub fn variables(&self) -> [(&'static str, String); 7] {
        let location = self.url.split_once("://").map_or("", |(_, location)| location);
        let variables = [
            ("PEER_NAME", self.name.as_str()),
            ("PEER_OBJECT", &self.object),
            ("PEER_HOST", &self.host),
            ("PEER_ADDRESS", &self.address),
            ("PEER_PORT", &self.port),
            ("PEER_URL", &self.url),
            ("PEER_LOCATION", location),
        ];
        // A hand-written name may hold control characters.
        variables.map(|(name, value)| (name, escaped(value).replace(char::is_control, "\u{fffd}")))
    }
}

/// The URL of the first of a peer's streams that has one.
pub fn first_url(peer: &PeerNode) -> Option<&str> {
    peer.spec.streams.iter().find_map(|stream| stream.url.as_deref())
}

/// `url` at the address `new`, if its host is the address `old`.
fn with_host(url: &str, old: &str, new: &str) -> String {
    match url.split_once(&format!("://{old}")) {
        Some((scheme, rest)) if !old.is_empty() && (rest.is_empty() || rest.starts_with([':', '/'])) => {
            format!("{scheme}://{new}{rest}")
        }
        _ => url.to_owned(),
    }
}
