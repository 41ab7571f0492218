//! The sockets.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hickory_proto::op::ResponseCode;
use lanyard_telemetry::http::Limits;
use lanyard_telemetry::metrics::Counter;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::message::{self, Carrier, code_label};
use super::{SharedZone, short_cut};
use crate::metrics::Metrics;

const TCP: Limits = Limits { connections: 1024, idle: Duration::from_secs(5) };
/// No question needs a tenth of it. A longer one is read as far as this, and is then malformed.
const MAX_QUESTION: usize = 4096;

struct Server {
    zone: SharedZone,
    metrics: Metrics,
    /// The commonest code's counter, which is not looked up each time.
    successes: Counter,
}

/// Serves on UDP and TCP for as long as the process runs.
pub async fn serve(address: SocketAddr, zone: SharedZone, metrics: Metrics) -> anyhow::Result<()> {
    let advice = || format!("cannot serve DNS on {address}; see --dns-listen");
    let (socket, listener) = (UdpSocket::bind(address).with_context(advice)?, TcpListener::bind(address).await);
    let successes = metrics.dns_responses.get_or_create_owned(&[("code", code_label(ResponseCode::NoError))]);
    let server = Arc::new(Server { zone, metrics, successes });
    let for_streams = server.clone();
    tokio::spawn(TCP.accept(listener.with_context(advice)?, move |stream| for_streams.clone().converse(stream)));
    // A thread of its own, so that nothing else that the operator does can delay an answer.
    std::thread::Builder::new().name("dns".into()).spawn(move || server.answer_datagrams(&socket))?;
    Ok(())
}

impl Server {
    fn answer_datagrams(&self, socket: &UdpSocket) {
        let (mut question, mut reply) = ([0; MAX_QUESTION], Vec::new());
        loop {
            // Either call fails only for one datagram, and its sender will ask again.
            let Ok((len, from)) = socket.recv_from(&mut question) else { continue };
            if self.answer(&question[..len], Carrier::Datagram, &mut reply) {
                let _ = socket.send_to(&reply, from);
            }
        }
    }

    async fn converse(self: Arc<Self>, mut stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        while let Ok(Some(())) = tokio::time::timeout(TCP.idle, self.exchange(&mut stream)).await {}
    }

    /// `None` ends the connection.
    async fn exchange(&self, stream: &mut TcpStream) -> Option<()> {
        let len = usize::from(stream.read_u16().await.ok()?);
        let (mut question, mut reply) = (vec![0; len.min(MAX_QUESTION)], Vec::new());
        stream.read_exact(&mut question).await.ok()?;
        self.answer(&question, Carrier::Stream, &mut reply).then_some(())?;
        stream.write_all(&[&u16::try_from(reply.len()).ok()?.to_be_bytes(), &reply[..]].concat()).await.ok()?;
        (len <= MAX_QUESTION).then_some(())
    }

    /// Says whether there is a reply.
    fn answer(&self, question: &[u8], carrier: Carrier, reply: &mut Vec<u8>) -> bool {
        let zone = self.zone.read();
        let code = match short_cut::answer(&zone, question, reply) {
            Some(()) => Some(ResponseCode::NoError),
            None => message::answer(&zone, question, carrier, reply),
        };
        drop(zone);
        match code {
            Some(ResponseCode::NoError) => self.successes.inc(),
            other => self.metrics.dns_responses.get_or_create(&[("code", other.map_or("none", code_label))]).inc(),
        };
        code.is_some()
    }
}
