//! Translates between the engines' peer model and the Kubernetes API's.

use lanyard_crds::{PeerNodeSpec, PodReference, Role, Service, Stream, Transport};
use lanyard_discovery::{self as discovery, Peer, Roles};

/// The attribute in which a sidecar announces its pod, so that every observer writes the same `spec.pod`.
pub const POD_ATTRIBUTE: &str = "lanyard.dev/pod";

const ROLES: [(Role, Roles); 5] = [
    (Role::Source, Roles::SOURCE),
    (Role::Relay, Roles::RELAY),
    (Role::Sink, Roles::SINK),
    (Role::Controller, Roles::CONTROLLER),
    (Role::Gateway, Roles::GATEWAY),
];

/// Converts the API's list of roles to the engines' flags.
pub fn role_flags(roles: &[Role]) -> Roles {
    ROLES.iter().filter(|(role, _)| roles.contains(role)).fold(Roles::default(), |all, &(_, flag)| all | flag)
}

/// The spec of a present peer, with no observer yet.
pub fn describe(peer: &Peer, network: &str) -> PeerNodeSpec {
    let mut spec = PeerNodeSpec::new(&peer.name);
    spec.protocol = peer.protocol.to_owned();
    spec.id = peer.id.to_string();
    spec.network = network.to_owned();
    spec.site_id = peer.site_id;
    spec.via = peer.via.clone();
    spec.addresses = peer.addresses.clone();
    spec.services = peer.services.iter().map(service).collect();
    spec.streams = peer.streams.iter().map(stream).collect();
    spec.roles = ROLES.iter().filter(|(_, flag)| peer.roles.intersects(*flag)).map(|&(role, _)| role).collect();
    spec.session = peer.session.clone();
    spec.attributes = peer.attributes.clone();
    let pod = spec.attributes.remove(POD_ATTRIBUTE);
    // A pod at another site may be in another cluster, so only a local one is named.
    if peer.via.is_empty() {
        spec.pod = pod.and_then(|pod| PodReference::parse(&pod));
    }
    spec
}

fn service(heard: &discovery::Service) -> Service {
    let mut service = Service::new(&heard.name, heard.port);
    service.transport = match heard.transport {
        discovery::Transport::Tcp => Transport::Tcp,
        discovery::Transport::Udp => Transport::Udp,
    };
    service.attributes = heard.attributes.clone();
    service
}

fn stream(heard: &discovery::Stream) -> Stream {
    let mut stream = Stream::new(&heard.name);
    stream.url = heard.url.clone();
    stream.sdp = heard.sdp.clone();
    stream.attributes = heard.attributes.clone();
    stream
}

/// A stream of a PeerNode, as an engine has it.
pub fn stored_stream(stored: &Stream) -> discovery::Stream {
    let mut stream = discovery::Stream::new(&stored.name);
    stream.url = stored.url.clone();
    stream.sdp = stored.sdp.clone();
    stream.attributes = stored.attributes.clone();
    stream
}
