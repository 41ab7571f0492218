//! Answers one question from the zone. `docs/dns.md` lists the names.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hickory_proto::rr::rdata::{NS, PTR, SOA, SRV, TXT};
use hickory_proto::rr::{Name, RData, RecordType};
use lanyard_crds::{PeerNode, Service};

use super::zone::{Zone, is_role, service_type};

/// A resolver forgets a missing name after this many seconds, so a new peer is not hidden for longer.
pub const NEGATIVE_TTL: u32 = 1;

/// Refresh, retry and expire. No secondary server reads them.
pub const SOA_TIMERS: [i32; 3] = [3600, 600, 86_400];

/// Made lazily, so that a set too large for the response costs no more than the response.
pub type Records<'a> = Box<dyn Iterator<Item = RData> + 'a>;

/// The records of a name inside the zone, or `None` if there is no such name. A name that exists only because
/// others are below it has no records, which is not the same.
pub fn lookup<'a>(zone: &'a Zone, labels: &[&'a str], kind: RecordType) -> Option<Records<'a>> {
    let none = || Box::new(std::iter::empty()) as Records<'a>;
    match *labels {
        [] => Some(Box::new(apex(zone, kind).into_iter())),
        ["_tcp", ref site @ ..] if site.len() <= 1 => {
            zone.types(site.first().copied()).any(|kind| kind.ends_with("._tcp")).then(none)
        }
        ["_udp", ref site @ ..] | ["_dns-sd", "_udp", ref site @ ..] if site.len() <= 1 => {
            zone.types(site.first().copied()).next().map(|_| none())
        }
        ["_services", "_dns-sd", "_udp", ref site @ ..] if site.len() <= 1 => {
            let (site, suffix) =
                (site.first().copied(), site.iter().map(|site| format!(".{site}")).collect::<String>());
            zone.types(site).next()?;
            let types = zone.types(site).filter(move |_| kind == RecordType::PTR);
            Some(Box::new(types.filter_map(move |service| pointer(zone, &format!("{service}{suffix}")))))
        }
        [service, transport @ ("_tcp" | "_udp"), ref site @ ..] if site.len() <= 1 => {
            browse(zone, format!("{service}.{transport}"), site.first().copied(), kind)
        }
        [instance, service, transport @ ("_tcp" | "_udp"), site] => {
            let service = format!("{service}.{transport}");
            let name = zone.of_type(&service, Some(site)).next()?.1.get(instance)?;
            let records = match kind {
                RecordType::SRV => instance_locations(zone, name, &service),
                RecordType::TXT if is_role(&service) => return peer(zone, name, kind),
                RecordType::TXT => zone.peer(name).next().and_then(own_text).into_iter().collect(),
                _ => Vec::new(),
            };
            Some(Box::new(records.into_iter()))
        }
        [_] | [_, _] => zone.has_branch(&labels.join(".")).then(none),
        [_, _, _] => peer(zone, &labels.join("."), kind),
        [transport, _, _, _] => {
            let name = labels[1..].join(".");
            zone.peer(&name)
                .flat_map(|object| object.spec.reachable_services())
                .any(|s| service_type(s).ends_with(&format!(".{transport}")))
                .then(none)
        }
        [service, transport, _, _, _] => {
            let records = service_locations(zone, &labels[2..].join("."), &format!("{service}.{transport}"));
            (!records.is_empty()).then(|| Box::new(records.into_iter().filter(move |_| kind == RecordType::SRV)) as _)
        }
        _ => None,
    }
}

pub fn start_of_authority(zone: &Zone) -> RData {
    let apex = zone.name.apex();
    let mailbox = zone.name.wire("hostmaster").unwrap_or_else(Name::root);
    let [refresh, retry, expire] = SOA_TIMERS;
    RData::SOA(SOA::new(apex.clone(), mailbox, zone.serial, refresh, retry, expire, NEGATIVE_TTL))
}

fn apex(zone: &Zone, kind: RecordType) -> Option<RData> {
    match kind {
        RecordType::SOA | RecordType::ANY => Some(start_of_authority(zone)),
        RecordType::NS => Some(RData::NS(NS(zone.name.apex().clone()))),
        _ => None,
    }
}

fn browse<'a>(zone: &'a Zone, service: String, site: Option<&'a str>, kind: RecordType) -> Option<Records<'a>> {
    zone.of_type(&service, site).next()?;
    let instances =
        zone.of_type(&service, site).flat_map(|(site, instances)| instances.iter().map(move |each| (site, each)));
    Some(match kind {
        RecordType::SRV => Box::new(instances.flat_map(move |(_, (_, name))| instance_locations(zone, name, &service))),
        RecordType::PTR => Box::new(
            instances.filter_map(move |(site, (label, _))| pointer(zone, &format!("{label}.{service}.{site}"))),
        ),
        _ => Box::new(std::iter::empty()),
    })
}

/// A role is found at the peer's first service, and any other type at its own.
fn instance_locations(zone: &Zone, name: &str, service: &str) -> Vec<RData> {
    if is_role(service) { first_locations(zone, name) } else { service_locations(zone, name, service) }
}

fn service_locations(zone: &Zone, name: &str, service: &str) -> Vec<RData> {
    locations(
        zone,
        name,
        zone.peer(name)
            .flat_map(|object| object.spec.reachable_services())
            .filter(|offered| service_type(offered) == service),
    )
}

fn peer<'a>(zone: &Zone, name: &str, kind: RecordType) -> Option<Records<'a>> {
    let first = zone.peer(name).next()?;
    let records = match kind {
        RecordType::SRV => first_locations(zone, name),
        RecordType::TXT => text(first).into_iter().collect(),
        // As RFC 8482 allows, ANY gets only some of the records.
        RecordType::ANY => addresses(zone, name).collect(),
        _ => addresses(zone, name).filter(|record| record.record_type() == kind).collect(),
    };
    Some(Box::new(records.into_iter()))
}

/// A peer's A and AAAA records.
pub fn addresses(zone: &Zone, name: &str) -> impl Iterator<Item = RData> + use<> {
    let all: BTreeSet<IpAddr> = zone.peer(name).flat_map(|object| &object.spec.addresses).copied().collect();
    all.into_iter().map(RData::from)
}

fn first_locations(zone: &Zone, name: &str) -> Vec<RData> {
    locations(zone, name, zone.peer(name).filter_map(|object| object.spec.reachable_services().next()))
}

fn locations<'a>(zone: &Zone, name: &str, services: impl Iterator<Item = &'a Service>) -> Vec<RData> {
    let ports: BTreeSet<u16> = services.map(|service| service.port).collect();
    ports.into_iter().filter_map(|port| Some(RData::SRV(SRV::new(0, 0, port, zone.name.wire(name)?)))).collect()
}

fn pointer(zone: &Zone, target: &str) -> Option<RData> {
    zone.name.wire(target).map(|target| RData::PTR(PTR(target)))
}

/// The peer's attributes alone, as a client of its service expects them. An empty TXT record holds one empty string.
fn own_text(object: &PeerNode) -> Option<RData> {
    let attributes =
        object.spec.attributes.iter().filter(|(key, _)| !key.contains('=') && !key.starts_with("lanyard.dev/"));
    let entries: Vec<String> = attributes.map(|(key, value)| format!("{key}={value}")).collect();
    text_record(if entries.is_empty() { vec![String::new()] } else { entries })
}

fn text_record(entries: Vec<String>) -> Option<RData> {
    let cut = entries.into_iter().map(|entry| entry.as_bytes()[..entry.floor_char_boundary(255)].to_vec());
    TXT::try_new(cut).ok().map(RData::TXT)
}

/// Lanyard's own keys, then the peer's attributes, which cannot stand in for them.
fn text(object: &PeerNode) -> Option<RData> {
    let (spec, status) = (&object.spec, object.status.as_ref());
    let roles = spec.roles.iter().map(|role| role.as_str()).collect::<Vec<_>>().join(",");
    let own = [
        ("name", spec.name.as_str()),
        ("address", status.map_or("", |status| &status.address)),
        ("site", status.map_or("", |status| &status.site)),
        ("protocol", &spec.protocol),
        ("roles", &roles),
    ];
    let is_free = |key: &str| !key.contains('=') && !own.iter().any(|(own, _)| own.eq_ignore_ascii_case(key));
    let attributes = spec.attributes.iter().map(|(key, value)| (&**key, &**value)).filter(|(key, _)| is_free(key));
    text_record(own.into_iter().chain(attributes).map(|(key, value)| format!("{key}={value}")).collect())
}
