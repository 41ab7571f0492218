//! Reads mDNS messages.
//!
//! hickory reads the names, but the records are walked here: devices send records that a strict parser refuses, and a
//! damaged record must cost only itself.

use std::net::IpAddr;

use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::{Dropped, MAX_DATAGRAM};
use crate::announce;

pub(super) const CLASS_IN: u16 = 1;
/// In a record's class it means "flush the cache"; in a question's, "answer by unicast".
pub(super) const TOP_BIT: u16 = 0x8000;

const KINDS_OF_USE: [RecordType; 5] =
    [RecordType::A, RecordType::AAAA, RecordType::PTR, RecordType::SRV, RecordType::TXT];

pub(super) type Question = (Name, RecordType);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Data {
    Pointer(Name),
    /// The preference is its priority and its weight.
    Location {
        preference: [u16; 2],
        host: Name,
        port: u16,
    },
    Text(Vec<Vec<u8>>),
    Address(IpAddr),
    /// An NSEC record, which says that a host has no other. It is written, but never read.
    OnlyIpv4(Name),
}

#[derive(Clone, Debug)]
pub(super) struct Record {
    pub name: Name,
    pub ttl: u32,
    pub flushes: bool,
    /// It is in the authority section, where a probe has the records that it wants.
    pub is_proposed: bool,
    pub data: Data,
}

#[derive(Debug)]
pub(super) struct Packet {
    pub id: u16,
    pub is_response: bool,
    /// More known answers follow.
    pub is_continued: bool,
    /// Some of it could not be read, and is left out.
    pub is_damaged: bool,
    /// Those that will be answered by multicast.
    pub questions: Vec<Question>,
    pub unicast_questions: Vec<Question>,
    pub records: Vec<Record>,
}

pub(super) fn read(datagram: &[u8]) -> Result<Packet, Dropped> {
    if announce::wire::decode(datagram).is_ok() {
        return Err(Dropped::Announce);
    }
    if datagram.len() > MAX_DATAGRAM {
        return Err(Dropped::Malformed);
    }
    let packet = decode(datagram).ok_or(Dropped::Malformed)?;
    // A query is of no use without all its known answers.
    if packet.is_damaged && (!packet.is_response || packet.records.is_empty()) {
        return Err(Dropped::Malformed);
    }
    Ok(packet)
}

fn decode(datagram: &[u8]) -> Option<Packet> {
    const RESPONSE: u16 = 0x8000;
    const TRUNCATED: u16 = 0x0200;
    const OPCODE_AND_RESPONSE_CODE: u16 = 0x780f;
    let decoder = &mut BinDecoder::new(datagram);
    let id = word(decoder)?;
    let flags = word(decoder)?;
    if flags & OPCODE_AND_RESPONSE_CODE != 0 {
        return None;
    }
    let questions = word(decoder)?;
    let answers = word(decoder)?;
    let authorities = word(decoder)?;
    let additionals = word(decoder)?;
    let mut packet = Packet {
        id,
        is_response: flags & RESPONSE != 0,
        is_continued: flags & TRUNCATED != 0,
        is_damaged: false,
        questions: vec![],
        unicast_questions: vec![],
        records: vec![],
    };
    if read_sections(decoder, [questions, answers, authorities, additionals], &mut packet).is_none() {
        packet.is_damaged = true;
    }
    Some(packet)
}

/// Reads as many entries as the header counts in each section. `None` if the message cannot be read to that end.
fn read_sections(decoder: &mut BinDecoder<'_>, counts: [u16; 4], packet: &mut Packet) -> Option<()> {
    let [questions, answers, authorities, additionals] = counts;
    for _ in 0..questions {
        read_question(decoder, packet)?;
    }
    for (count, is_proposed) in [(answers, false), (authorities, true), (additionals, false)] {
        for _ in 0..count {
            read_record(decoder, is_proposed, packet)?;
        }
    }
    Some(())
}

/// Adds the next question to `packet`, if it is of the Internet class. `None` if the message cannot be read on.
fn read_question(decoder: &mut BinDecoder<'_>, packet: &mut Packet) -> Option<()> {
    let name = owner_name(decoder)?;
    let kind = word(decoder)?;
    let class = word(decoder)?;
    let questions = if class & TOP_BIT == 0 { &mut packet.questions } else { &mut packet.unicast_questions };
    match name {
        Some(name) if class & !TOP_BIT == CLASS_IN => questions.push((name, kind.into())),
        Some(_) => {}
        None => packet.is_damaged = true,
    }
    Some(())
}

/// Adds the next record to `packet`, if it is of use and can be read. `None` if the message cannot be read on.
fn read_record(decoder: &mut BinDecoder<'_>, is_proposed: bool, packet: &mut Packet) -> Option<()> {
    let name = owner_name(decoder)?;
    let kind = RecordType::from(word(decoder)?);
    let class = word(decoder)?;
    let ttl = decoder.read_u32().ok()?.unverified();
    let len = word(decoder)?;
    let mut body = decoder.clone(decoder.index().try_into().ok()?);
    let bytes = decoder.read_slice(len.into()).ok()?.unverified();
    if class & !TOP_BIT != CLASS_IN || !KINDS_OF_USE.contains(&kind) {
        return Some(());
    }
    match name.zip(data(kind, bytes, &mut body)) {
        Some((name, data)) => {
            packet.records.push(Record { name, ttl, flushes: class & TOP_BIT != 0, is_proposed, data });
        }
        None => packet.is_damaged = true,
    }
    Some(())
}

/// Reads the name that an entry begins with. It is `Some(None)` if the name cannot be read, but its end can be found.
fn owner_name(decoder: &mut BinDecoder<'_>) -> Option<Option<Name>> {
    const POINTER: u8 = 0xc0;
    let mut from_start = decoder.clone(decoder.index().try_into().ok()?);
    if let Ok(name) = Name::read(decoder) {
        return Some(Some(name));
    }
    loop {
        match from_start.read_u8().ok()?.unverified() {
            0 => break,
            POINTER.. => {
                from_start.read_u8().ok()?;
                break;
            }
            len => from_start.read_slice(len.into()).ok()?,
        };
    }
    *decoder = from_start;
    Some(None)
}

fn word(decoder: &mut BinDecoder<'_>) -> Option<u16> {
    Some(decoder.read_u16().ok()?.unverified())
}

/// `body` stands at the start of `bytes`, and can follow a name's pointers into the rest of the message.
fn data(kind: RecordType, bytes: &[u8], body: &mut BinDecoder<'_>) -> Option<Data> {
    let end = body.index() + bytes.len();
    let data = match kind {
        RecordType::A => Data::Address(<[u8; 4]>::try_from(bytes).ok()?.into()),
        RecordType::AAAA => Data::Address(IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical()),
        RecordType::PTR => Data::Pointer(Name::read(body).ok()?),
        RecordType::SRV => {
            let priority = word(body)?;
            let weight = word(body)?;
            let port = word(body)?;
            Data::Location { preference: [priority, weight], port, host: Name::read(body).ok()? }
        }
        RecordType::TXT => Data::Text(text_entries(bytes)),
        _ => return None,
    };
    (body.index() <= end).then_some(data)
}

/// Each entry has its length in front. One that is cut short ends the list.
fn text_entries(mut bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut entries = Vec::new();
    while let Some(&len) = bytes.split_off_first()
        && let Some(entry) = bytes.split_off(..usize::from(len))
    {
        entries.push(entry.to_vec());
    }
    entries
}

impl Packet {
    pub fn all_questions(&self) -> impl Iterator<Item = &Question> {
        self.questions.iter().chain(&self.unicast_questions)
    }
}

impl Record {
    pub fn is_same(&self, other: &Self) -> bool {
        self.name == other.name && self.data == other.data
    }
}

impl Data {
    pub fn kind(&self) -> RecordType {
        match self {
            Self::Pointer(_) => RecordType::PTR,
            Self::Location { .. } => RecordType::SRV,
            Self::Text(_) => RecordType::TXT,
            Self::Address(IpAddr::V4(_)) => RecordType::A,
            Self::Address(IpAddr::V6(_)) => RecordType::AAAA,
            Self::OnlyIpv4(_) => RecordType::NSEC,
        }
    }

    /// Its wire form, with no name compressed.
    pub fn bytes(&self) -> Vec<u8> {
        let counted = |part: &[u8]| [&[part.len() as u8], part].concat();
        let name = |name: &Name| name.iter().flat_map(counted).chain([0]).collect::<Vec<u8>>();
        match self {
            Self::Pointer(target) => name(target),
            Self::Location { preference: [priority, weight], host, port } => {
                [priority, weight, port].into_iter().flat_map(|word| word.to_be_bytes()).chain(name(host)).collect()
            }
            Self::Text(entries) => entries.iter().flat_map(|entry| counted(entry)).collect(),
            Self::Address(IpAddr::V4(address)) => address.octets().into(),
            Self::Address(IpAddr::V6(address)) => address.octets().into(),
            // The first window of the type bitmap, one byte long, with the bit of type 1.
            Self::OnlyIpv4(host) => [name(host), vec![0, 1, 0x40]].concat(),
        }
    }
}
