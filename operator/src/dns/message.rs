//! Decodes any request, and encodes the response to it.

use std::net::{IpAddr, Ipv4Addr};

use hickory_proto::op::{Edns, Header, Message, MessageType, Metadata, OpCode, ResponseCode};
use hickory_proto::serialize::binary::{BinDecodable, BinEncoder};
use hickory_server::net::xfer::Protocol;
use hickory_server::server::Request;
use hickory_server::zone_handler::MessageResponseBuilder;

use super::response::{self, Response, SizeLimit};
use super::zone::Zone;

/// The largest datagram that crosses any IPv6 path whole.
pub const MAX_DATAGRAM: u16 = 1232;

/// The transport that a question came by.
#[derive(Clone, Copy, Debug)]
pub enum Carrier {
    /// UDP.
    Datagram,
    /// TCP.
    Stream,
}

/// Writes the response in `reply`, and returns its code. A message that is not a question gets no response, so that
/// two servers can never be made to answer each other for ever. `asked_at` is the address that it was sent to.
pub fn answer(
    zone: &Zone,
    question: &[u8],
    carrier: Carrier,
    asked_at: IpAddr,
    reply: &mut Vec<u8>,
) -> Option<ResponseCode> {
    let Header { metadata: asked, .. } = Header::from_bytes(question).ok()?;
    if asked.message_type == MessageType::Response {
        return None;
    }
    // Nothing below depends on who asked, or on the protocol given here.
    let request = Request::from_bytes(question.to_vec(), (Ipv4Addr::UNSPECIFIED, 0).into(), Protocol::Udp);
    // A request with several questions is refused, because a response repeats its questions, and they might not fit.
    let Some(request) = request.ok().filter(|request| request.queries.queries().len() <= 1) else {
        *reply = Message::error_msg(asked.id, asked.op_code, ResponseCode::FormErr).to_vec().ok()?;
        return Some(ResponseCode::FormErr);
    };
    let limit = match carrier {
        Carrier::Datagram => SizeLimit::Datagram(request.max_payload().clamp(512, MAX_DATAGRAM)),
        Carrier::Stream => SizeLimit::Stream,
    };
    let mut response = match request.queries.queries() {
        _ if request.version() != 0 => Response::error(ResponseCode::BADVERS),
        _ if asked.op_code != OpCode::Query => Response::error(ResponseCode::NotImp),
        [query] => response::respond(zone, query.original(), limit, asked_at),
        _ => Response::error(ResponseCode::FormErr),
    };

    let mut metadata = Metadata::response_from_request(&asked);
    metadata.response_code = response.code;
    metadata.authoritative = matches!(response.code, ResponseCode::NoError | ResponseCode::NXDomain);
    let mut edns = Edns::new();
    edns.set_max_payload(MAX_DATAGRAM).set_rcode_high(response.code.high());
    let edns_if_asked = if request.edns.is_some() { Some(&edns) } else { None };
    // How well names compress is known only afterwards, so the response may have to shed a record or two.
    loop {
        metadata.truncation = response.is_truncated;
        let builder = MessageResponseBuilder::new(&request.queries, edns_if_asked);
        let message = builder.build(metadata, &response.answers, [], &response.authority, &response.additionals);
        reply.clear();
        message.destructive_emit(&mut BinEncoder::new(reply)).ok()?;
        if reply.len() <= limit.bytes() || !response.shed_record() {
            return Some(response.code);
        }
    }
}

/// A response code, as the value of a metric label.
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
