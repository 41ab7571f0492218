//! Reads mDNS messages.
//!
//! hickory reads the names, but the records are walked here: devices send records that a strict parser refuses, and
//! one that browsing has no use for must not cost the rest of the message.

use std::net::IpAddr;

use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::{Dropped, MAX_DATAGRAM};
use crate::announce;

pub(super) const CLASS_IN: u16 = 1;
/// In a record's class it means "flush the cache"; in a question's, "answer by unicast".
pub(super) const TOP_BIT: u16 = 0x8000;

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
    /// Those that will be answered by multicast.
    pub questions: Vec<Question>,
    pub unicast_questions: Vec<Question>,
    pub records: Vec<Record>,
}

pub(super) fn read(datagram: &[u8]) -> Result<Packet, Dropped> {
    if announce::wire::decode(datagram).is_ok() {
        return Err(Dropped::Announce);
    }
    Some(datagram).filter(|bytes| bytes.len() <= MAX_DATAGRAM).and_then(decode).ok_or(Dropped::Malformed)
}

fn decode(datagram: &[u8]) -> Option<Packet> {
    const OPCODE_AND_RESPONSE_CODE: u16 = 0x780f;
    let mut decoder = BinDecoder::new(datagram);
    let decoder = &mut decoder;
    let [id, flags, questions, answers, authorities, additionals] = [(); 6].map(|()| word(decoder));
    let flags = flags.filter(|flags| flags & OPCODE_AND_RESPONSE_CODE == 0)?;
    let mut packet = Packet {
        id: id?,
        is_response: flags & 0x8000 != 0,
        is_continued: flags & 0x0200 != 0,
        questions: vec![],
        unicast_questions: vec![],
        records: vec![],
    };
    for _ in 0..questions? {
        let (name, kind, class) = (Name::read(decoder).ok()?, word(decoder)?, word(decoder)?);
        let questions = if class & TOP_BIT == 0 { &mut packet.questions } else { &mut packet.unicast_questions };
        questions.extend((class & !TOP_BIT == CLASS_IN).then(|| (name, kind.into())));
    }
    let proposed = u32::from(answers?)..u32::from(answers?) + u32::from(authorities?);
    for n in 0..proposed.end + u32::from(additionals?) {
        let (name, kind, class) = (Name::read(decoder).ok()?, word(decoder)?, word(decoder)?);
        let (ttl, len) = (decoder.read_u32().ok()?.unverified(), word(decoder)?);
        let mut body = decoder.clone(decoder.index().try_into().ok()?);
        let bytes = decoder.read_slice(len.into()).ok()?.unverified();
        let data = data(kind.into(), bytes, &mut body).filter(|_| class & !TOP_BIT == CLASS_IN);
        let (flushes, is_proposed) = (class & TOP_BIT != 0, proposed.contains(&n));
        packet.records.extend(data.map(|data| Record { name, ttl, flushes, is_proposed, data }));
    }
    Some(packet)
}

fn word(decoder: &mut BinDecoder<'_>) -> Option<u16> {
    Some(decoder.read_u16().ok()?.unverified())
}

/// `body` stands at the start of `bytes`, and can follow a name's pointers into the rest of the message.
fn data(kind: RecordType, mut bytes: &[u8], body: &mut BinDecoder<'_>) -> Option<Data> {
    let end = body.index() + bytes.len();
    let data = match kind {
        RecordType::A => Data::Address(<[u8; 4]>::try_from(bytes).ok()?.into()),
        RecordType::AAAA => Data::Address(IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical()),
        RecordType::PTR => Data::Pointer(Name::read(body).ok()?),
        RecordType::SRV => {
            let [priority, weight, port] = [(); 3].map(|()| word(body));
            Data::Location { preference: [priority?, weight?], port: port?, host: Name::read(body).ok()? }
        }
        RecordType::TXT => {
            let next =
                || bytes.split_off_first().and_then(|&len| bytes.split_off(..usize::from(len))).map(<[u8]>::to_vec);
            Data::Text(std::iter::from_fn(next).collect())
        }
        _ => return None,
    };
    (body.index() <= end).then_some(data)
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
