//! From any request's bytes to its response's.

use std::net::Ipv4Addr;

use hickory_proto::op::{Edns, Header, Message, MessageType, Metadata, OpCode, ResponseCode};
use hickory_proto::serialize::binary::{BinDecodable, BinEncoder};
use hickory_server::net::xfer::Protocol;
use hickory_server::server::Request;
use hickory_server::zone_handler::MessageResponseBuilder;

use super::response::{self, Response, Room};
use super::zone::Zone;

/// The largest datagram that crosses any IPv6 path whole.
pub const MAX_DATAGRAM: u16 = 1232;

#[derive(Clone, Copy, Debug)]
pub enum Carrier {
    Datagram,
    Stream,
}

/// Writes the response in `reply`, and returns its code. What is not a question gets none, so that two servers can
/// never be set to answering each other.
pub fn answer(zone: &Zone, question: &[u8], carrier: Carrier, reply: &mut Vec<u8>) -> Option<ResponseCode> {
    let Header { metadata: asked, .. } = Header::from_bytes(question).ok()?;
    if asked.message_type == MessageType::Response {
        return None;
    }
    // Nothing below depends on who asked, or on the protocol given here.
    let request = Request::from_bytes(question.to_vec(), (Ipv4Addr::UNSPECIFIED, 0).into(), Protocol::Udp);
    // A response repeats its questions, and several might not fit.
    let Some(request) = request.ok().filter(|request| request.queries.queries().len() <= 1) else {
        *reply = Message::error_msg(asked.id, asked.op_code, ResponseCode::FormErr).to_vec().ok()?;
        return Some(ResponseCode::FormErr);
    };
    let room = match carrier {
        Carrier::Datagram => Room::Datagram(request.max_payload().clamp(512, MAX_DATAGRAM)),
        Carrier::Stream => Room::Stream,
    };
    let response = match request.queries.queries() {
        _ if request.version() != 0 => Response::error(ResponseCode::BADVERS),
        _ if asked.op_code != OpCode::Query => Response::error(ResponseCode::NotImp),
        [query] => response::respond(zone, query.original(), room),
        _ => Response::error(ResponseCode::FormErr),
    };

    let mut metadata = Metadata::response_from_request(&asked);
    metadata.response_code = response.code;
    metadata.authoritative = matches!(response.code, ResponseCode::NoError | ResponseCode::NXDomain);
    metadata.truncation = response.is_truncated;
    let mut edns = Edns::new();
    edns.set_max_payload(MAX_DATAGRAM).set_rcode_high(response.code.high());
    let builder = MessageResponseBuilder::new(&request.queries, request.edns.as_ref().map(|_| &edns));
    let message = builder.build(metadata, &response.answers, [], &response.authority, &response.additionals);
    reply.clear();
    message.destructive_emit(&mut BinEncoder::new(reply)).ok().map(|_| response.code)
}

pub fn code_label(code: ResponseCode) -> &'static str {
    match code {
        ResponseCode::NoError => "NOERROR",
        ResponseCode::NXDomain => "NXDOMAIN",
        ResponseCode::ServFail => "SERVFAIL",
        ResponseCode::Refused => "REFUSED",
        ResponseCode::NotImp => "NOTIMP",
        ResponseCode::BADVERS => "BADVERS",
        _ => "FORMERR",
    }
}
