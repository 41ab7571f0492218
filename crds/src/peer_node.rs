//! The PeerNode resource, and the half of it that sidecars and people write.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{PeerNodeStatus, Phase, Role, Stream};

/// What is known of the peer. A sidecar writes it, or a person does for a device that does not announce itself.
#[derive(CustomResource, Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "lanyard.dev",
    version = "v1alpha1",
    kind = "PeerNode",
    shortname = "pn",
    category = "lanyard",
    status = "PeerNodeStatus",
    derive = "PartialEq",
    doc = "A PeerNode is one device or program, as heard on one network.",
    selectable = ".spec.protocol",
    selectable = ".spec.network",
    selectable = ".spec.pod.namespace",
    selectable = ".spec.pod.name",
    selectable = ".status.phase",
    selectable = ".status.site",
    printcolumn(name = "Peer", type_ = "string", json_path = ".spec.name"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Site", type_ = "string", json_path = ".status.site"),
    printcolumn(name = "IP", type_ = "string", json_path = ".spec.addresses[0]"),
    printcolumn(name = "Port", type_ = "integer", json_path = ".spec.services[0].port"),
    printcolumn(name = "Roles", type_ = "string", json_path = ".spec.roles"),
    printcolumn(name = "Protocol", type_ = "string", json_path = ".spec.protocol"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "DNS", type_ = "string", json_path = ".status.dnsName", priority = 1),
    printcolumn(name = "Network", type_ = "string", json_path = ".spec.network", priority = 1),
    printcolumn(name = "Restarts", type_ = "integer", json_path = ".status.restarts", priority = 1),
    printcolumn(name = "Pod", type_ = "string", json_path = ".spec.pod.name", priority = 1),
    printcolumn(name = "Observer", type_ = "string", json_path = ".spec.observer.name", priority = 1)
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerNodeSpec {
    /// The protocol that the peer was heard by, such as `announce`; `static` for a hand-written object.
    #[serde(default = "static_protocol")]
    #[schemars(length(max = 32), regex(pattern = "^[a-z0-9]([a-z0-9-]*[a-z0-9])?$"))]
    pub protocol: String,

    /// The protocol's stable identity for the peer, never an address. When empty, the object's name stands in.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 1024))]
    pub id: String,

    /// `namespace:instance`, as the peer spelled it. Invalid UTF-8 and control characters are shown as U+FFFD.
    #[schemars(length(min = 1, max = 512))]
    pub name: String,

    /// The link that the peer was heard on: its subnet, after `<network label>/` where the node has one.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 128))]
    pub network: String,

    /// The site id that the peer announces. 0 means local, and leaves the choice of Site to the operator.
    #[serde(default)]
    pub site_id: u16,

    /// The ids of the sites that gateways have carried the peer's announcement out of, its own first. Unless this is
    /// empty, the addresses and ports here are those of a gateway, which forwards connections to the peer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub via: Vec<u16>,

    /// The peer's IPv4 and IPv6 addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<String>", length(max = 32), inner(length(max = 45)))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.all(address, isIP(address))",
        "message": "each must be an IP address, such as 192.168.1.40",
    }]))]
    pub addresses: Vec<IpAddr>,

    /// The ports that the peer offers. The first one answers SRV queries for the peer's own name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub services: Vec<Service>,

    /// Where the peer's media is. The first stream is its main one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 512), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.map(s, size(s.name) + (has(s.url) ? size(s.url) : 0) + (has(s.sdp) ? size(s.sdp) : 0) \
                 + (has(s.attributes) ? s.attributes.map(k, size(k) + size(s.attributes[k])).sum() : 0)).sum() \
                 <= 262144",
        "message": "the streams must hold at most 256 KiB of text in all",
    }]))]
    pub streams: Vec<Stream>,

    /// What the peer does.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "set"))]
    pub roles: Vec<Role>,

    /// Changes when the peer restarts. Absent where the protocol cannot tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub session: Option<String>,

    /// Protocol detail, as the peer gave it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "attributes")]
    pub attributes: BTreeMap<String, String>,

    /// The pod that the peer says it runs in. Like the rest of the spec, this is the peer's own word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodReference>,

    /// Present while the observer hears the peer, Lost after silence, Departed after a goodbye.
    #[serde(default)]
    pub presence: Presence,

    /// The sidecar that vouches for the peer. Absent on a hand-written object, which sidecars never change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observer: Option<Observer>,
}

fn static_protocol() -> String {
    "static".to_owned()
}

fn attributes(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "maxProperties": 64,
        "additionalProperties": {"type": "string", "maxLength": 2048},
    })
}

impl PeerNodeSpec {
    /// A hand-written peer that has only a name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            protocol: static_protocol(),
            id: String::new(),
            name: name.into(),
            network: String::new(),
            site_id: 0,
            via: Vec::new(),
            addresses: Vec::new(),
            services: Vec::new(),
            streams: Vec::new(),
            roles: Vec::new(),
            session: None,
            attributes: BTreeMap::new(),
            pod: None,
            presence: Presence::Present,
            observer: None,
        }
    }
}

impl PeerNode {
    /// Whether the operator serves this peer: it is Online, Suspect or Unknown, and has not said goodbye.
    pub fn is_ready(&self) -> bool {
        let phase = self.status.as_ref().and_then(|status| status.phase);
        phase.is_some_and(Phase::is_ready) && self.spec.presence != Presence::Departed
    }

    /// The name of the peer's Site, which is empty until the operator has placed it.
    pub fn site(&self) -> &str {
        self.status.as_ref().map_or("", |status| &status.site)
    }

    /// The peer's DNS name, which is empty until the operator has given it one.
    pub fn dns_name(&self) -> &str {
        self.status.as_ref().map_or("", |status| &status.dns_name)
    }
}

/// A port that a peer offers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.port > 0 || has(self.attributes) && 'address' in self.attributes",
    "message": "port must be from 1 to 65535",
}]))]
pub struct Service {
    /// What the port is for. It is served in DNS as `_<name>._tcp` or `_<name>._udp`, under the peer's name.
    #[schemars(length(min = 1, max = 255))]
    pub name: String,

    /// The port number. It is 0 for a service that only its own host can reach, at the attribute `address`.
    pub port: u16,

    /// The port's transport protocol.
    #[serde(default)]
    pub transport: Transport,

    /// Protocol detail about this service.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "attributes")]
    pub attributes: BTreeMap<String, String>,
}

impl PeerNodeSpec {
    /// The id that the peer claims, if another sender keeps that one. Its own then ends in `@address` or
    /// `@address:port`.
    pub fn shared_id(&self) -> Option<&str> {
        let (id, sender) = self.id.rsplit_once('@')?;
        let is_sender = sender.parse::<SocketAddr>().is_ok() || sender.parse::<IpAddr>().is_ok();
        is_sender.then_some(id)
    }

    /// The services that have a port.
    pub fn reachable_services(&self) -> impl Iterator<Item = &Service> + Clone {
        self.services.iter().filter(|service| service.port != 0)
    }
}

impl Service {
    /// A service on a TCP port.
    pub fn new(name: impl Into<String>, port: u16) -> Self {
        Self { name: name.into(), port, transport: Transport::Tcp, attributes: BTreeMap::new() }
    }
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Transport {
    #[default]
    Tcp,
    Udp,
}

/// What the observer last knew of the peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Presence {
    #[default]
    Present,
    Lost,
    Departed,
}

/// A sidecar.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Observer {
    /// The sidecar's name, which is also the name of its Lease in the operator's namespace.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,

    /// The Kubernetes Node that the sidecar runs on, if it runs on one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub node: Option<String>,
}

impl Observer {
    /// A sidecar, on a Node or outside the cluster.
    pub fn new(name: impl Into<String>, node: Option<String>) -> Self {
        Self { name: name.into(), node }
    }
}

/// A pod.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PodReference {
    /// The pod's namespace.
    #[schemars(length(min = 1, max = 63))]
    pub namespace: String,

    /// The pod's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl PodReference {
    /// Reads `namespace/name`, if both are names that Kubernetes allows.
    pub fn parse(text: &str) -> Option<Self> {
        let is_name = |name: &str, max: usize| {
            let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
            (1..=max).contains(&name.len()) && name.bytes().all(is_allowed)
        };
        let (namespace, name) = text.split_once('/')?;
        if !is_name(namespace, 63) || !is_name(name, 253) {
            return None;
        }
        Some(Self { namespace: namespace.to_owned(), name: name.to_owned() })
    }
}
