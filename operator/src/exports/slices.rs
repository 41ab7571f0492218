//! The EndpointSlices that a Service should have: a pure function of the Service and its peers.
//!
//! All endpoints of a slice share its ports, so peers are grouped by address family and by the ports that they use.

use std::collections::BTreeMap;
use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ObjectReference, Service, ServicePort};
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointConditions, EndpointPort, EndpointSlice};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use lanyard_crds::{PeerNode, Transport, names};

use super::labels::{MANAGED_BY, SERVICE_NAME};
use crate::events::Notice;

/// The most endpoints in one slice. It is half of what Kubernetes allows.
const MAX_ENDPOINTS: usize = 500;

/// What the endpoints of one slice have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    /// `IPv4` or `IPv6`.
    family: &'static str,
    /// For each of the Service's ports, the peers' own port number, if they have one.
    numbers: Vec<Option<i32>>,
}

/// The slices, and why any peer is missing from them.
pub fn desired<'a>(service: &Service, peers: impl Iterator<Item = &'a PeerNode>) -> (Vec<EndpointSlice>, Vec<Notice>) {
    let spec = service.spec.clone().unwrap_or_default();
    let ports = spec.ports.unwrap_or_default();
    let families = spec.ip_families.unwrap_or_default();
    let mut groups: BTreeMap<Group, BTreeMap<IpAddr, &PeerNode>> = BTreeMap::new();
    let mut notices = Vec::new();
    for peer in peers {
        let numbers: Vec<Option<i32>> = ports.iter().map(|port| port_of(peer, port, ports.len() == 1)).collect();
        if !ports.is_empty() && numbers.iter().all(Option::is_none) {
            let note = format!(
                "The PeerNode {} is left out: it has no service for any port of this Service.",
                peer.name_any()
            );
            notices.push(Notice::warning("NoMatchingPort", note));
            continue;
        }
        for address in peer.spec.addresses.iter().map(IpAddr::to_canonical) {
            let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
            if let Some(kind) = unusable(address) {
                let note = format!("The {kind} address {address} of the PeerNode {} is left out.", peer.name_any());
                notices.push(Notice::warning("UnusableAddress", note));
            } else if families.iter().any(|wanted| wanted == family) {
                let members = groups.entry(Group { family, numbers: numbers.clone() }).or_default();
                members.entry(address).or_insert(peer);
            }
        }
    }

    let mut slices = Vec::new();
    for (group, members) in groups {
        let endpoints: Vec<Endpoint> = members.into_iter().map(|(address, peer)| endpoint(address, peer)).collect();
        slices.extend(slices_of_group(service, &ports, &group, &endpoints));
    }
    (slices, notices)
}

/// As many slices as one group's endpoints need.
fn slices_of_group(
    service: &Service,
    ports: &[ServicePort],
    group: &Group,
    endpoints: &[Endpoint],
) -> Vec<EndpointSlice> {
    let mut slice_ports = Vec::new();
    for (port, number) in ports.iter().zip(&group.numbers) {
        if let Some(number) = number {
            slice_ports.push(endpoint_port(port, *number));
        }
    }
    let numbers: Vec<String> = group.numbers.iter().map(|number| number.unwrap_or_default().to_string()).collect();
    let mut slices = Vec::new();
    for (part, endpoints) in endpoints.chunks(MAX_ENDPOINTS).enumerate() {
        slices.push(EndpointSlice {
            metadata: metadata(service, &format!("{} {} {part}", group.family, numbers.join(","))),
            address_type: group.family.to_owned(),
            endpoints: endpoints.to_vec(),
            ports: if slice_ports.is_empty() { None } else { Some(slice_ports.clone()) },
        });
    }
    slices
}

/// The peer's own port for one of the Service's.
fn port_of(peer: &PeerNode, port: &ServicePort, is_only_port: bool) -> Option<i32> {
    let transport = match port.protocol.as_deref() {
        None | Some("TCP") => Transport::Tcp,
        Some("UDP") => Transport::Udp,
        Some(_) => return None,
    };
    let offered = || peer.spec.reachable_services().filter(move |service| service.transport == transport);
    let named = |name: &str| offered().find(|service| names::dns_label(&service.name) == name);
    let target = match &port.target_port {
        Some(IntOrString::String(name)) => return named(name).map(|service| service.port.into()),
        Some(IntOrString::Int(number)) => *number,
        None => port.port,
    };
    if peer.spec.services.is_empty() {
        return Some(target);
    }
    let same_name = port.name.as_deref().and_then(named);
    let same_number = offered().find(|service| i32::from(service.port) == target);
    let fallback = if is_only_port { offered().next() } else { None };
    let service = same_name.or(same_number).or(fallback)?;
    Some(service.port.into())
}

/// The kind of address that this is, if Kubernetes would refuse it or a pod could not use it.
fn unusable(address: IpAddr) -> Option<&'static str> {
    match address {
        _ if address.is_loopback() => Some("loopback"),
        _ if address.is_multicast() => Some("multicast"),
        _ if address.is_unspecified() => Some("unspecified"),
        IpAddr::V4(address) if address.is_broadcast() => Some("broadcast"),
        IpAddr::V4(address) if address.is_link_local() => Some("link-local"),
        IpAddr::V6(address) if address.is_unicast_link_local() => Some("link-local"),
        _ => None,
    }
}

fn endpoint(address: IpAddr, peer: &PeerNode) -> Endpoint {
    let instance = peer.status.as_ref().and_then(|status| status.dns_name.split('.').next());
    Endpoint {
        addresses: vec![address.to_string()],
        conditions: Some(EndpointConditions { ready: Some(true), serving: Some(true), terminating: Some(false) }),
        hostname: instance.filter(|label| !label.is_empty()).map(str::to_owned),
        target_ref: Some(ObjectReference { resource_version: None, ..peer.object_ref(&()) }),
        ..Endpoint::default()
    }
}

fn endpoint_port(port: &ServicePort, number: i32) -> EndpointPort {
    EndpointPort {
        name: Some(port.name.clone().unwrap_or_default()),
        port: Some(number),
        protocol: Some(port.protocol.clone().unwrap_or_else(|| "TCP".to_owned())),
        app_protocol: port.app_protocol.clone(),
    }
}

/// A slice's metadata. `slice_id` tells it from the Service's other slices, and goes into the hash in its name.
fn metadata(service: &Service, slice_id: &str) -> ObjectMeta {
    let name = service.name_any();
    let mut labels = vec![(SERVICE_NAME, name.as_str()), MANAGED_BY];
    if service.spec.as_ref().is_some_and(|spec| spec.cluster_ip.as_deref() == Some("None")) {
        labels.push(("service.kubernetes.io/headless", ""));
    }
    ObjectMeta {
        name: Some(format!("{name}-{}", names::short_hash(&[&service.uid().unwrap_or_default(), slice_id]))),
        namespace: service.namespace(),
        labels: Some(labels.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect()),
        owner_references: service.owner_ref(&()).map(|owner| vec![owner]),
        ..ObjectMeta::default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::fixtures::peer;

    #[test]
    fn each_service_port_finds_the_peers_own() {
        let mut camera = peer("cam:a");
        camera.spec.services = from_value(json!([
            {"name": "transport", "port": 8000},
            {"name": "RTSP", "port": 8554},
            {"name": "visca", "port": 52381, "transport": "UDP"},
        ]))
        .unwrap();
        for (port, is_only, expected) in [
            (json!({"port": 80}), true, Some(8000)),
            (json!({"port": 80}), false, None),
            (json!({"port": 80, "targetPort": 8554}), true, Some(8554)),
            (json!({"port": 80, "name": "rtsp"}), false, Some(8554)),
            (json!({"port": 80, "name": "transport", "targetPort": "rtsp"}), false, Some(8554)),
            (json!({"port": 80, "targetPort": "http"}), true, None),
            (json!({"port": 80, "protocol": "UDP"}), true, Some(52381)),
        ] {
            assert_eq!(port_of(&camera, &from_value(port.clone()).unwrap(), is_only), expected, "{port}");
        }
        camera.spec.services.clear();
        assert_eq!(port_of(&camera, &from_value(json!({"port": 80, "targetPort": 81})).unwrap(), false), Some(81));
    }

    #[test]
    fn a_crowd_is_split_over_slices() {
        let service = from_value(
            json!({"metadata": {"name": "cams"}, "spec": {"ipFamilies": ["IPv4"], "ports": [{"port": 80}]}}),
        );
        let peers = (0..1200).map(|n| {
            let mut peer = peer(&format!("cam:{n}"));
            peer.spec.addresses =
                vec![std::net::Ipv4Addr::from_bits(0x0a00_0000 + n).into(), "fd00::1".parse().unwrap()];
            peer
        });
        let (slices, _) = desired(&service.unwrap(), peers.collect::<Vec<_>>().iter());
        let sizes: Vec<usize> = slices.iter().map(|slice| slice.endpoints.len()).collect();
        assert_eq!(sizes, [500, 500, 200]);
        assert!(slices[0].metadata.name != slices[1].metadata.name);
    }
}
