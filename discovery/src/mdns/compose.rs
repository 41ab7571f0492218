//! Writes mDNS messages.

use hickory_proto::op::{Message, OpCode, Query};
use hickory_proto::rr::rdata::{NULL, PTR};
use hickory_proto::rr::{self, Name, RData, RecordType};

use super::wire::{CLASS_IN, Question, Record, TOP_BIT};

/// A query of this size passes any interface, over either IP version, without fragmenting.
const MAX_QUERY: usize = 1232;
const HEADER_LEN: usize = 12;
/// The bytes of a question's type and class.
const QUESTION_OVERHEAD: usize = 4;
/// The bytes of a record's type, class, TTL and length.
const RECORD_OVERHEAD: usize = 10;
/// A plain resolver hears of no change, so it must not keep an answer for long (RFC 6762 §6.7).
const PLAIN_TTL: u32 = 10;

/// A PTR record that the asker has already, and for how many more seconds.
pub(super) struct KnownAnswer {
    pub name: Name,
    pub target: Name,
    pub ttl: u32,
}

/// Encodes the questions in as few datagrams as hold them. Known answers that do not fit follow in more datagrams, as
/// RFC 6762 §7.2 describes.
pub(super) fn queries(questions: Vec<Question>, known: Vec<KnownAnswer>) -> Vec<Vec<u8>> {
    let wire_len = |name: &Name| name.iter().map(|label| 1 + label.len()).sum::<usize>() + 1;
    let mut messages: Vec<Message> = Vec::new();
    // The size of the last message. It starts as full, so that the first question begins a message.
    let mut used = MAX_QUERY;
    // This returns the index of a message that has room for `len` more bytes.
    let mut make_room = |messages: &mut Vec<Message>, len: usize, is_continued: bool| {
        used += len;
        if used > MAX_QUERY {
            if let Some(last) = messages.last_mut() {
                last.metadata.truncation = is_continued;
            }
            messages.push(Message::query());
            used = HEADER_LEN + len;
        }
        messages.len() - 1
    };
    for (name, kind) in questions {
        let last = make_room(&mut messages, wire_len(&name) + QUESTION_OVERHEAD, false);
        messages[last].add_query(Query::query(name, kind));
    }
    for KnownAnswer { name, target, ttl } in known {
        let last = make_room(&mut messages, wire_len(&name) + RECORD_OVERHEAD + wire_len(&target), true);
        messages[last].add_answer(rr::Record::from_rdata(name, ttl, RData::PTR(PTR(target))));
    }
    let encode = |mut message: Message| {
        message.metadata.id = 0;
        message.to_vec().ok()
    };
    messages.into_iter().filter_map(encode).collect()
}

/// Asks whether anyone has the names of `proposed`.
pub(super) fn probe(proposed: Vec<Record>) -> Option<Vec<u8>> {
    let mut message = Message::query();
    message.metadata.id = 0;
    let mut names: Vec<Name> = proposed.iter().map(|record| record.name.clone()).collect();
    names.dedup();
    message.add_queries(names.into_iter().map(|name| Query::query(name, RecordType::ANY)));
    message.add_authorities(proposed.into_iter().map(|record| encoded(Record { flushes: false, ..record })));
    message.to_vec().ok()
}

/// Encodes a multicast response, or returns `None` if there are no answers.
pub(super) fn response(
    answers: impl IntoIterator<Item = Record>,
    additionals: impl IntoIterator<Item = Record>,
) -> Option<Vec<u8>> {
    response_message(0, answers, additionals)?.to_vec().ok()
}

/// Encodes a response for a resolver that knows nothing of mDNS.
pub(super) fn plain_response(
    id: u16,
    (name, kind): Question,
    answers: Vec<Record>,
    additionals: Vec<Record>,
) -> Option<Vec<u8>> {
    let plain = |record: Record| Record { flushes: false, ttl: record.ttl.min(PLAIN_TTL), ..record };
    let mut message = response_message(id, answers.into_iter().map(plain), additionals.into_iter().map(plain))?;
    message.add_query(Query::query(name, kind));
    message.to_vec().ok()
}

/// Builds an authoritative response, or returns `None` if there are no answers.
fn response_message(
    id: u16,
    answers: impl IntoIterator<Item = Record>,
    additionals: impl IntoIterator<Item = Record>,
) -> Option<Message> {
    let mut message = Message::response(id, OpCode::Query);
    message.metadata.authoritative = true;
    message.add_answers(answers.into_iter().map(encoded));
    message.add_additionals(additionals.into_iter().map(encoded));
    if message.answers.is_empty() { None } else { Some(message) }
}

/// Converts a record to hickory's type. The top bit of its class is the cache-flush bit.
fn encoded(Record { name, ttl, flushes, data, .. }: Record) -> rr::Record {
    let rdata = RData::Unknown { code: data.kind(), rdata: NULL::with(data.bytes()) };
    let mut record = rr::Record::from_rdata(name, ttl, rdata);
    record.dns_class = (CLASS_IN | if flushes { TOP_BIT } else { 0 }).into();
    record
}
