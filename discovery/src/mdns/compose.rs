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
pub(super) fn queries(questions: Vec<Question>, known: impl IntoIterator<Item = KnownAnswer>) -> Vec<Vec<u8>> {
    let mut writer = QueryWriter::default();
    for (name, kind) in questions {
        let message = writer.with_room(wire_len(&name) + QUESTION_OVERHEAD, false);
        message.add_query(Query::query(name, kind));
    }
    for KnownAnswer { name, target, ttl } in known {
        let message = writer.with_room(wire_len(&name) + RECORD_OVERHEAD + wire_len(&target), true);
        message.add_answer(rr::Record::from_rdata(name, ttl, RData::PTR(PTR(target))));
    }
    writer.finish_message(false);
    writer.datagrams
}

/// Encodes a one-shot query. It has one question, and no known answers, because Avahi ignores one that has any.
pub(super) fn one_shot(id: u16, (name, kind): Question) -> Option<Vec<u8>> {
    let mut message = Message::query();
    message.metadata.id = id;
    message.add_query(Query::query(name, kind));
    message.to_vec().ok()
}

/// Encodes each message as soon as it is full. Before that, a crowd of known answers takes far more memory.
#[derive(Default)]
struct QueryWriter {
    datagrams: Vec<Vec<u8>>,
    message: Option<Message>,
    /// The size of that message's questions and answers.
    used: usize,
}

impl QueryWriter {
    /// A message that has room for `len` more bytes. If it is a new one, the one before says whether it `is_continued`.
    fn with_room(&mut self, len: usize, is_continued: bool) -> &mut Message {
        if HEADER_LEN + self.used + len > MAX_QUERY {
            self.finish_message(is_continued);
        }
        self.used += len;
        self.message.get_or_insert_with(Message::query)
    }

    fn finish_message(&mut self, is_continued: bool) {
        let Some(mut message) = self.message.take() else { return };
        message.metadata.id = 0;
        message.metadata.truncation = is_continued;
        if let Ok(datagram) = message.to_vec() {
            self.datagrams.push(datagram);
        }
        self.used = 0;
    }
}

/// The size of a name that is not compressed.
fn wire_len(name: &Name) -> usize {
    name.iter().map(|label| 1 + label.len()).sum::<usize>() + 1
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
