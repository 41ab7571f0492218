//! Answers one question from the zone. `docs/dns.md` lists the names.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hickory_proto::rr::rdata::{NS, PTR, SOA, SRV, TXT};
use hickory_proto::rr::{Name, RData, RecordType};
use lanyard_crds::names::dns_label;
use lanyard_crds::{PeerNode, Role, Service, Transport};

use super::zone::Zone;

/// A resolver forgets a missing name after this many seconds, so a new peer is not hidden for longer.
pub const NEGATIVE_TTL: u32 = 1;

/// Made lazily, so that a set too large for the response costs no more than the response.
pub type Records<'a> = Box<dyn Iterator<Item = RData> + 'a>;

/// The records of a name inside the zone, or `None` if there is no such name. A name that exists only because
/// others are below it has no records, which is not the same.
pub fn lookup<'a>(zone: &'a Zone, labels: &[&'a str], kind: RecordType) -> Option<Records<'a>> {
    let none = || Box::new(std::iter::empty()) as Records<'a>;
    let roles_at =
        |site: Option<&'a str>| Role::ALL.iter().filter(move |&&role| zone.with_role(role, site).next().is_some());
    let if_any_role = |site: &[&'a str]| roles_at(site.first().copied()).next().map(|_| none());
    let role =
        |label: &str| label.strip_prefix('_').and_then(|role| Role::ALL.iter().copied().find(|r| r.as_str() == role));

    match *labels {
        [] => Some(Box::new(apex(zone, kind).into_iter())),
        ["_tcp" | "_udp", ref site @ ..] | ["_dns-sd", "_udp", ref site @ ..] if site.len() <= 1 => if_any_role(site),
        ["_services", "_dns-sd", "_udp", ref site @ ..] if site.len() <= 1 => {
            roles_at(site.first().copied()).next()?;
            let suffix: String = site.iter().map(|site| format!(".{site}")).collect();
            let types = roles_at(site.first().copied()).filter(move |_| kind == RecordType::PTR);
            Some(Box::new(types.filter_map(move |role| pointer(zone, &format!("_{role}._tcp{suffix}")))))
        }
        [service, "_tcp", ref site @ ..] if site.len() <= 1 => {
            browse(zone, role(service)?, site.first().copied(), kind)
        }
        [instance, service, "_tcp", site] => {
            let name = zone.with_role(role(service)?, Some(site)).next()?.1.get(instance)?;
            let is_offered = matches!(kind, RecordType::SRV | RecordType::TXT);
            if is_offered { peer(zone, name, kind) } else { Some(none()) }
        }
        [_] | [_, _] => zone.has_branch(&labels.join(".")).then(none),
        [_, _, _] => peer(zone, &labels.join("."), kind),
        [transport, _, _, _] => {
            let name = labels[1..].join(".");
            zone.peer(&name)
                .flat_map(|object| &object.spec.services)
                .any(|s| transport_label(s) == transport)
                .then(none)
        }
        [service, transport, _, _, _] => {
            let (service, name) = (service.strip_prefix('_')?, labels[2..].join("."));
            let offered = zone.peer(&name).flat_map(|object| &object.spec.services);
            let matching = offered.filter(|s| transport_label(s) == transport && dns_label(&s.name) == service);
            let records = locations(zone, &name, matching);
            (!records.is_empty()).then(|| Box::new(records.into_iter().filter(move |_| kind == RecordType::SRV)) as _)
        }
        _ => None,
    }
}

pub fn start_of_authority(zone: &Zone) -> RData {
    let apex = zone.name.apex();
    let mailbox = zone.name.wire("hostmaster").unwrap_or_else(Name::root);
    RData::SOA(SOA::new(apex.clone(), mailbox, zone.serial, 3600, 600, 86_400, NEGATIVE_TTL))
}

fn apex(zone: &Zone, kind: RecordType) -> Option<RData> {
    match kind {
        RecordType::SOA | RecordType::ANY => Some(start_of_authority(zone)),
        RecordType::NS => Some(RData::NS(NS(zone.name.apex().clone()))),
        _ => None,
    }
}

fn browse<'a>(zone: &'a Zone, role: Role, site: Option<&'a str>, kind: RecordType) -> Option<Records<'a>> {
    zone.with_role(role, site).next()?;
    let instances =
        zone.with_role(role, site).flat_map(|(site, instances)| instances.iter().map(move |each| (site, each)));
    Some(match kind {
        RecordType::SRV => Box::new(instances.flat_map(|(_, (_, name))| first_locations(zone, name))),
        RecordType::PTR => Box::new(
            instances.filter_map(move |(site, (label, _))| pointer(zone, &format!("{label}._{role}._tcp.{site}"))),
        ),
        _ => Box::new(std::iter::empty()),
    })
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
    locations(zone, name, zone.peer(name).filter_map(|object| object.spec.services.first()))
}

fn locations<'a>(zone: &Zone, name: &str, services: impl Iterator<Item = &'a Service>) -> Vec<RData> {
    let ports: BTreeSet<u16> = services.map(|service| service.port).collect();
    ports.into_iter().filter_map(|port| Some(RData::SRV(SRV::new(0, 0, port, zone.name.wire(name)?)))).collect()
}

fn pointer(zone: &Zone, target: &str) -> Option<RData> {
    zone.name.wire(target).map(|target| RData::PTR(PTR(target)))
}

fn transport_label(service: &Service) -> &'static str {
    match service.transport {
        Transport::Tcp => "_tcp",
        Transport::Udp => "_udp",
    }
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
    let entries = own.into_iter().chain(attributes).map(|(key, value)| {
        let mut entry = format!("{key}={value}");
        entry.truncate(entry.floor_char_boundary(255));
        entry.into_bytes()
    });
    TXT::try_new(entries).ok().map(RData::TXT)
}
