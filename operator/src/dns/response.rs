//! Turns a lookup into the sections of a response that fits.

use std::collections::HashSet;

use hickory_proto::op::{Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use super::lookup::{NEGATIVE_TTL, addresses, lookup, start_of_authority};
use super::zone::Zone;

pub const TTL: u32 = 5;
/// The header, a question's type and class, and an OPT record.
const FIXED_BYTES: usize = 12 + 4 + 11;
/// A record's type, class, TTL and length.
const RECORD_BYTES: usize = 10;

/// How much a response may hold.
#[derive(Clone, Copy, Debug)]
pub enum Room {
    /// Past this many bytes, the client is told to ask again over TCP.
    Datagram(u16),
    /// Past 65,535 bytes there is nowhere to go, so the client gets what fits.
    Stream,
}

#[derive(Debug, Default)]
pub struct Response {
    pub code: ResponseCode,
    pub is_truncated: bool,
    pub answers: Vec<Record>,
    pub authority: Option<Record>,
    pub additionals: Vec<Record>,
}

impl Response {
    pub fn error(code: ResponseCode) -> Self {
        Self { code, ..Self::default() }
    }
}

pub fn respond(zone: &Zone, query: &Query, room: Room) -> Response {
    let (owner, kind) = (query.name(), query.query_type());
    let is_transfer = matches!(kind, RecordType::AXFR | RecordType::IXFR);
    if is_transfer || query.query_class() != DNSClass::IN || !zone.name.apex().zone_of(owner) {
        return Response::error(ResponseCode::Refused);
    }
    if !zone.is_open {
        return Response::error(ResponseCode::ServFail);
    }

    let labels = inner_labels(zone, owner);
    let labels: Vec<&str> = labels.iter().map(String::as_str).collect();
    // A dot inside a label is part of it, and no name here has one.
    let records = lookup(zone, &labels, kind).filter(|_| !labels.iter().any(|label| label.contains('.')));
    let mut response = Response::error(if records.is_some() { ResponseCode::NoError } else { ResponseCode::NXDomain });

    let limit = match room {
        Room::Datagram(bytes) => bytes,
        Room::Stream => u16::MAX,
    };
    let mut free = usize::from(limit).saturating_sub(FIXED_BYTES + wire_len(owner));
    let mut fits = |owner_len: usize, data: &RData| {
        free.checked_sub(owner_len + RECORD_BYTES + data_len(data)).map(|rest| free = rest).is_some()
    };
    // hickory compresses only a message's first names, so a long stream is counted without compression.
    let owner_len = if matches!(room, Room::Stream) { wire_len(owner) } else { 2 };
    for data in records.into_iter().flatten() {
        if fits(owner_len, &data) {
            response.answers.push(Record::from_rdata(owner.clone(), TTL, data));
        } else if matches!(room, Room::Stream) {
            break;
        } else {
            return Response { is_truncated: true, ..Response::default() };
        }
    }
    if response.answers.is_empty() {
        response.authority = Some(Record::from_rdata(zone.name.apex().clone(), NEGATIVE_TTL, start_of_authority(zone)));
    }

    let mut targets = HashSet::new();
    for record in &response.answers {
        let RData::SRV(service) = &record.data else { continue };
        let glue: Vec<RData> = addresses(zone, &inner_labels(zone, &service.target).join(".")).collect();
        if !glue.iter().all(|data| fits(wire_len(&service.target), data)) {
            break;
        }
        if targets.insert(&service.target) {
            response
                .additionals
                .extend(glue.into_iter().map(|data| Record::from_rdata(service.target.clone(), TTL, data)));
        }
    }
    response
}

fn inner_labels(zone: &Zone, name: &Name) -> Vec<String> {
    let inner = name.iter().take(name.iter().len() - zone.name.apex().iter().len());
    inner.map(|label| String::from_utf8_lossy(label).to_ascii_lowercase()).collect()
}

fn wire_len(name: &Name) -> usize {
    name.iter().map(|label| 1 + label.len()).sum::<usize>() + 1
}

/// At least as many bytes as the data takes.
fn data_len(data: &RData) -> usize {
    match data {
        RData::A(_) => 4,
        RData::AAAA(_) => 16,
        RData::SRV(service) => 6 + wire_len(&service.target),
        RData::PTR(pointer) => wire_len(pointer),
        RData::TXT(text) => text.txt_data.iter().map(|entry| 1 + entry.len()).sum(),
        // The apex's SOA or NS, which name only the zone.
        _ => 200,
    }
}
