//! Reads mDNS messages, and writes queries.
//!
//! hickory reads the names, but the records are walked here: devices send records that a strict parser refuses, and
//! one that browsing has no use for must not cost the rest of the message.

use std::net::IpAddr;

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{self, Name, RData, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

/// Fits any link, over either IP version, without fragmenting.
const MAX_QUERY: usize = 1232;
const HEADER_LEN: usize = 12;
const CLASS_IN: u16 = 1;
/// In a record's class it means "flush the cache"; in a question's, "answer by unicast".
const TOP_BIT: u16 = 0x8000;

pub(super) type Question = (Name, RecordType);

#[derive(Debug)]
pub(super) enum Data {
    Pointer(Name),
    Location { host: Name, port: u16 },
    Text(Vec<Vec<u8>>),
    Address(IpAddr),
}

#[derive(Debug)]
pub(super) struct Record {
    pub name: Name,
    pub ttl: u32,
    pub flushes: bool,
    pub data: Data,
}

#[derive(Debug)]
pub(super) struct Packet {
    pub is_response: bool,
    /// More known answers follow.
    pub is_continued: bool,
    /// Those that will be answered by multicast.
    pub questions: Vec<Question>,
    pub records: Vec<Record>,
}

pub(super) fn decode(datagram: &[u8]) -> Option<Packet> {
    const OPCODE_AND_RESPONSE_CODE: u16 = 0x780f;
    let mut decoder = BinDecoder::new(datagram);
    let decoder = &mut decoder;
    let [_id, flags, questions, answers, authorities, additionals] = [(); 6].map(|()| word(decoder));
    let flags = flags.filter(|flags| flags & OPCODE_AND_RESPONSE_CODE == 0)?;
    let mut packet = Packet {
        is_response: flags & 0x8000 != 0,
        is_continued: flags & 0x0200 != 0,
        questions: vec![],
        records: vec![],
    };
    for _ in 0..questions? {
        let (name, kind, class) = (Name::read(decoder).ok()?, word(decoder)?, word(decoder)?);
        packet.questions.extend((class == CLASS_IN).then(|| (name, kind.into())));
    }
    for _ in 0..u32::from(answers?) + u32::from(authorities?) + u32::from(additionals?) {
        let (name, kind, class) = (Name::read(decoder).ok()?, word(decoder)?, word(decoder)?);
        let (ttl, len) = (decoder.read_u32().ok()?.unverified(), word(decoder)?);
        let mut body = decoder.clone(decoder.index().try_into().ok()?);
        let bytes = decoder.read_slice(len.into()).ok()?.unverified();
        let data = data(kind.into(), bytes, &mut body).filter(|_| class & !TOP_BIT == CLASS_IN);
        packet.records.extend(data.map(|data| Record { name, ttl, flushes: class & TOP_BIT != 0, data }));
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
            let [_priority, _weight, port] = [(); 3].map(|()| word(body));
            Data::Location { port: port?, host: Name::read(body).ok()? }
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

/// A PTR record that the asker has already, and for how many more seconds.
pub(super) struct KnownAnswer {
    pub name: Name,
    pub target: Name,
    pub ttl: u32,
}

/// As few datagrams as hold the questions. Known answers that do not fit follow in more, as RFC 6762 §7.2 has it.
pub(super) fn queries(questions: Vec<Question>, known: Vec<KnownAnswer>) -> Vec<Vec<u8>> {
    let wire_len = |name: &Name| name.iter().map(|label| 1 + label.len()).sum::<usize>() + 1;
    let (mut messages, mut used) = (Vec::<Message>::new(), MAX_QUERY);
    let mut make_room = |messages: &mut Vec<Message>, len: usize, is_continued: bool| {
        used += len;
        if used > MAX_QUERY {
            messages.last_mut().into_iter().for_each(|last| last.metadata.truncation = is_continued);
            messages.push(Message::query());
            used = HEADER_LEN + len;
        }
        messages.len() - 1
    };
    for (name, kind) in questions {
        let last = make_room(&mut messages, wire_len(&name) + 4, false);
        messages[last].add_query(Query::query(name, kind));
    }
    for KnownAnswer { name, target, ttl } in known {
        let last = make_room(&mut messages, wire_len(&name) + 10 + wire_len(&target), true);
        messages[last].add_answer(rr::Record::from_rdata(name, ttl, RData::PTR(PTR(target))));
    }
    let encode = |mut message: Message| {
        message.metadata.id = 0;
        message.to_vec().ok()
    };
    messages.into_iter().filter_map(encode).collect()
}
