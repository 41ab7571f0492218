//! Where the zone says that it is served. A resolver that has it as a stub zone, or reaches it by a delegation, believes
//! this over its own settings.

use std::net::IpAddr;
use std::str::FromStr;

use hickory_proto::rr::rdata::NS;
use hickory_proto::rr::{Name, RData};
use k8s_openapi::api::core::v1::Service;

/// One way to reach the zone's servers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NameServer {
    /// An address. The zone's own name has it, and is then the name of a server.
    Address(IpAddr),
    /// A name outside the zone, such as a load balancer's.
    Host(Name),
}

impl FromStr for NameServer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Address(address));
        }
        let host = text.trim_end_matches('.').to_ascii_lowercase();
        let has_last_label =
            host.rsplit('.').next().is_some_and(|last| last.starts_with(|c: char| c.is_ascii_lowercase()));
        match Name::from_ascii(format!("{host}.")) {
            Ok(name) if has_last_label => Ok(Self::Host(name)),
            _ => Err("write an IP address or a host name, without a port"),
        }
    }
}

/// Where a Service is reached from outside the cluster, or else from inside it.
pub fn of_service(service: &Service) -> Vec<NameServer> {
    let spec = service.spec.clone().unwrap_or_default();
    let balancer = service.status.as_ref().and_then(|status| status.load_balancer.as_ref());
    let ingress = balancer.into_iter().flat_map(|balancer| balancer.ingress.iter().flatten());
    let mut outside: Vec<String> = ingress.filter_map(|each| each.ip.clone().or(each.hostname.clone())).collect();
    outside.extend(spec.external_ips.unwrap_or_default());
    let chosen = if outside.is_empty() { spec.cluster_ips.unwrap_or_default() } else { outside };
    chosen.iter().filter(|text| *text != "None").filter_map(|text| text.parse().ok()).collect()
}

/// The NS records of the zone `apex`, and the address records of its own name. Without any `servers`, the server is
/// at the address that the question was sent to.
pub fn records(apex: &Name, servers: &[NameServer], asked_at: IpAddr) -> Vec<RData> {
    let fallback = [NameServer::Address(asked_at.to_canonical())];
    let mut records = Vec::new();
    for server in if servers.is_empty() { &fallback } else { servers } {
        let of_server = match server {
            NameServer::Address(address) => vec![RData::NS(NS(apex.clone())), RData::from(*address)],
            NameServer::Host(host) => vec![RData::NS(NS(host.clone()))],
        };
        for record in of_server {
            if !records.contains(&record) {
                records.push(record);
            }
        }
    }
    records
}
