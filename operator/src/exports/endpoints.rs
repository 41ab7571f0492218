//! The endpoints that a Service should have: a pure function of the Service and its peers.
//!
//! All endpoints of a slice share its ports, so peers are grouped by address family and by the ports that they use.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{Service, ServicePort};
use k8s_openapi::api::discovery::v1::EndpointPort;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;
use lanyard_crds::{PeerNode, Transport, names};

use super::hostnames::Hostnames;
use super::labels::is_headless;
use super::slice::{EndpointKey, Wanted};
use crate::events::Notice;

/// The most peers that Events name as left out of one Service. More would crowd out other objects' Events.
const MAX_NOTICES: usize = 16;

/// The endpoints that have one address family and the same ports.
pub struct Group<'a> {
    /// `IPv4` or `IPv6`.
    pub family: &'static str,
    pub ports: Vec<EndpointPort>,
    pub endpoints: BTreeMap<EndpointKey, Wanted<'a>>,
}

/// The groups of the Ready peers among those that the Service selects, and why any peer cannot be reached through it.
pub fn desired<'a>(
    service: &Service,
    selected: impl Iterator<Item = &'a Arc<PeerNode>> + Clone,
) -> (Vec<Group<'a>>, Vec<Notice>) {
    let spec = service.spec.clone().unwrap_or_default();
    let mut notices = Vec::from_iter(local_policy(service));
    let ports = spec.ports.unwrap_or_default();
    let families = spec.ip_families.unwrap_or_default();
    let hostnames = Hostnames::new(selected.clone());
    let mut groups = BTreeMap::new();
    let mut served = HashSet::new();
    for peer in selected.filter(|peer| peer.is_ready()) {
        let numbers: Vec<Option<i32>> = ports.iter().map(|port| port_of(peer, port, ports.len() == 1)).collect();
        if !ports.is_empty() && numbers.iter().all(Option::is_none) {
            let note = format!(
                "The PeerNode {} is left out: it has no service for any port of this Service.",
                peer.name_any()
            );
            notices.push(Notice::warning("NoMatchingPort", note));
            continue;
        }
        let addresses = peer.spec.addresses.iter().map(IpAddr::to_canonical);
        let is_of_a_family = |address: IpAddr| families.iter().any(|wanted| wanted == family_of(address));
        if !addresses.clone().any(is_of_a_family) {
            let wanted = families.join(" or ");
            let note = format!("The PeerNode {} is left out: it has no {wanted} address.", peer.name_any());
            notices.push(Notice::warning("NoMatchingFamily", note));
        }
        for address in addresses {
            let family = family_of(address);
            if let Some(kind) = unusable(address) {
                let note = format!("The {kind} address {address} of the PeerNode {} is left out.", peer.name_any());
                notices.push(Notice::warning("UnusableAddress", note));
            } else if is_of_a_family(address) {
                // Peers at one address and port are one endpoint, except where each is to have a name.
                if !is_headless(service) && !served.insert((address, numbers.clone())) {
                    continue;
                }
                let new_group =
                    || Group { family, ports: endpoint_ports(&ports, &numbers), endpoints: BTreeMap::new() };
                let group = groups.entry((family, numbers.clone())).or_insert_with(new_group);
                let endpoint = Wanted { address, hostname: hostnames.of(peer), peer: peer.clone() };
                group.endpoints.entry(endpoint.key()).or_insert(endpoint);
            }
        }
    }
    notices.truncate(MAX_NOTICES);
    (groups.into_values().collect(), notices)
}

/// The warning for a traffic policy that sends only to pods on the same Node. A peer is on none.
fn local_policy(service: &Service) -> Option<Notice> {
    // No proxy has a part in a headless Service.
    if is_headless(service) {
        return None;
    }
    let spec = service.spec.as_ref()?;
    let policies = [
        ("internalTrafficPolicy", &spec.internal_traffic_policy),
        ("externalTrafficPolicy", &spec.external_traffic_policy),
    ];
    let (field, _) = policies.into_iter().find(|(_, policy)| policy.as_deref() == Some("Local"))?;
    let note = format!("With {field}: Local, that traffic reaches no peer, because peers are on no Node. Use Cluster.");
    Some(Notice::warning("LocalTrafficPolicy", note))
}

fn family_of(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IPv4" } else { "IPv6" }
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

/// A slice's ports: each of the Service's for which the peers have a number.
fn endpoint_ports(ports: &[ServicePort], numbers: &[Option<i32>]) -> Vec<EndpointPort> {
    let numbered = ports.iter().zip(numbers).filter_map(|(port, number)| Some(endpoint_port(port, (*number)?)));
    numbered.collect()
}

fn endpoint_port(port: &ServicePort, number: i32) -> EndpointPort {
    EndpointPort {
        name: Some(port.name.clone().unwrap_or_default()),
        port: Some(number),
        protocol: Some(port.protocol.clone().unwrap_or_else(|| "TCP".to_owned())),
        app_protocol: port.app_protocol.clone(),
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
}
