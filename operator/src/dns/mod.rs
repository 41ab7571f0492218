//! The authoritative DNS server. It never recurses.

mod check;
mod lookup;
mod name;
mod response;
#[cfg(test)]
mod tests;
mod zone;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use anyhow::Context;
use hickory_proto::op::{Edns, Header, HeaderCounts, Metadata, OpCode, ResponseCode};
use hickory_server::Server;
use hickory_server::net::runtime::Time;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::MessageResponseBuilder;
use kube::ResourceExt;
use lanyard_crds::{PeerNode, labels};
use lanyard_telemetry::trace;
use tokio::net::{TcpListener, UdpSocket};
use tracing::Span;

use crate::index::Replacement;
use crate::metrics::Metrics;
pub use check::check;
pub use name::ZoneName;
use response::{Response, Room};
use zone::Zone;

/// The largest datagram that crosses any IPv6 path whole.
const MAX_DATAGRAM: u16 = 1232;
const TCP_IDLE: Duration = Duration::from_secs(5);

/// The zone, as the controller changes it and the server reads it.
#[derive(Clone, Debug)]
pub struct SharedZone(Arc<(RwLock<Zone>, AtomicBool)>);

impl SharedZone {
    pub fn new(name: &ZoneName) -> Self {
        Self(Arc::new((RwLock::new(Zone::new(name.clone())), AtomicBool::new(false))))
    }

    /// Starts answering. Until then the answer is SERVFAIL, because an empty zone would deny peers that exist.
    pub fn open(&self) {
        self.0.1.store(true, Ordering::Release);
    }

    fn is_open(&self) -> bool {
        self.0.1.load(Ordering::Acquire)
    }

    pub fn replace(&self, Replacement { old, new }: &Replacement) {
        let span = new.as_deref().filter(|_| self.is_open()).map(|new| publication(old.as_deref(), new));
        let _entered = span.map(Span::entered);
        self.0.0.write().unwrap_or_else(PoisonError::into_inner).replace(old.as_ref(), new.as_ref());
    }
}

/// The span that ends a packet's trace: the status for its spec has arrived, and the zone follows.
fn publication(old: Option<&PeerNode>, new: &PeerNode) -> Span {
    let judged = |object: &PeerNode| object.status.as_ref()?.observed_generation;
    let parent = new.annotations().get(labels::TRACEPARENT);
    let Some((parent, status)) = parent.zip(new.status.as_ref()).filter(|_| old.and_then(judged) != judged(new)) else {
        return Span::none();
    };
    trace::continuing(
        tracing::info_span!("dns.record", dns.name = status.dns_name, served = new.is_ready()),
        Some(parent),
    )
}

/// Serves on UDP and TCP until the server is dropped.
pub async fn serve(address: SocketAddr, zone: SharedZone, metrics: Metrics) -> anyhow::Result<Server<Handler>> {
    let advice = || format!("cannot serve DNS on {address}; see --dns-listen");
    let mut server = Server::new(Handler { zone, metrics });
    server.register_socket(UdpSocket::bind(address).await.with_context(advice)?);
    server.register_listener(TcpListener::bind(address).await.with_context(advice)?, TCP_IDLE, 8);
    Ok(server)
}

pub struct Handler {
    zone: SharedZone,
    metrics: Metrics,
}

impl Handler {
    fn respond(&self, request: &Request, room: Room) -> Response {
        match request.queries.queries() {
            _ if request.version() != 0 => Response::error(ResponseCode::BADVERS),
            _ if request.metadata.op_code != OpCode::Query => Response::error(ResponseCode::NotImp),
            [query] => {
                let is_open = self.zone.is_open();
                let zone = self.zone.0.0.read().unwrap_or_else(PoisonError::into_inner);
                response::respond(&zone, is_open, query.original(), room)
            }
            _ => Response::error(ResponseCode::FormErr),
        }
    }
}

#[async_trait::async_trait]
impl RequestHandler for Handler {
    async fn handle_request<R: ResponseHandler, T: Time>(&self, request: &Request, mut reply: R) -> ResponseInfo {
        let room = match request.protocol() {
            Protocol::Udp => Room::Datagram(request.max_payload().clamp(512, MAX_DATAGRAM)),
            _ => Room::Stream,
        };
        let response = self.respond(request, room);
        self.metrics.dns_responses.get_or_create(&[("code", code_label(response.code))]).inc();

        let mut metadata = Metadata::response_from_request(&request.metadata);
        metadata.response_code = response.code;
        metadata.authoritative = matches!(response.code, ResponseCode::NoError | ResponseCode::NXDomain);
        metadata.truncation = response.is_truncated;
        let mut edns = Edns::new();
        edns.set_max_payload(MAX_DATAGRAM).set_rcode_high(response.code.high());
        let builder = MessageResponseBuilder::new(&request.queries, request.edns.as_ref().map(|_| &edns));
        let message = builder.build(metadata, &response.answers, [], &response.authority, &response.additionals);
        let sent = reply.send_response(message).await;
        sent.unwrap_or_else(|_| Header { metadata, counts: HeaderCounts::default() }.into())
    }
}

fn code_label(code: ResponseCode) -> &'static str {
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
