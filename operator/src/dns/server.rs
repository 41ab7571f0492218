//! The DNS server's sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hickory_proto::op::ResponseCode;
use lanyard_telemetry::http::Limits;
use lanyard_telemetry::listen;
use lanyard_telemetry::metrics::Counter;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::message::{self, Carrier, code_label};
use super::shared_zone::SharedZone;
use super::short_cut;
use super::socket::ReplySocket;
use crate::metrics::Metrics;

const TCP_LIMITS: Limits = Limits { connections: 1024, idle: Duration::from_secs(5) };
/// The most bytes of a question that are read. No real one needs a tenth of this. A longer one is cut short, and is
/// then answered as malformed.
const MAX_QUESTION: usize = 4096;

struct Server {
    zone: SharedZone,
    metrics: Metrics,
    /// The counter of NOERROR responses. They are the commonest, so it is kept here, and not looked up each time.
    successes: Counter,
}

/// Serves on UDP and TCP for as long as the process runs.
pub async fn serve(address: SocketAddr, zone: SharedZone, metrics: Metrics) -> anyhow::Result<()> {
    let advice = || format!("cannot serve DNS on {address}; see --dns-listen");
    let socket = ReplySocket::bind(address).with_context(advice)?;
    let listener = listen::tcp(address).with_context(advice)?;
    let successes = metrics.dns_responses.get_or_create_owned(&[("code", code_label(ResponseCode::NoError))]);
    let server = Arc::new(Server { zone, metrics, successes });
    let tcp_server = server.clone();
    tokio::spawn(TCP_LIMITS.accept(listener, move |stream| tcp_server.clone().serve_connection(stream)));
    // UDP has a thread of its own, so that nothing else that the operator does can delay an answer.
    std::thread::Builder::new().name("dns".into()).spawn(move || server.answer_datagrams(socket))?;
    Ok(())
}

impl Server {
    fn answer_datagrams(&self, mut socket: ReplySocket) {
        let mut question = [0; MAX_QUESTION];
        let mut reply = Vec::new();
        loop {
            // Either call fails only for one datagram, and its sender will ask again.
            let Ok((len, asker)) = socket.receive(&mut question) else { continue };
            if self.answer(&question[..len], Carrier::Datagram, asker.asked_at(), &mut reply) {
                let _ = socket.reply(&asker, &reply);
            }
        }
    }

    /// Answers questions until the connection fails, ends or is idle for too long.
    async fn serve_connection(self: Arc<Self>, mut stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        loop {
            let outcome = tokio::time::timeout(TCP_LIMITS.idle, self.exchange(&mut stream)).await;
            if !matches!(outcome, Ok(Ok(true))) {
                return;
            }
        }
    }

    /// Reads one question and answers it. It says whether the connection can carry another.
    async fn exchange(&self, stream: &mut TcpStream) -> io::Result<bool> {
        let len = usize::from(stream.read_u16().await?);
        let mut question = vec![0; len.min(MAX_QUESTION)];
        stream.read_exact(&mut question).await?;
        let mut reply = Vec::new();
        if !self.answer(&question, Carrier::Stream, stream.local_addr()?.ip().to_canonical(), &mut reply) {
            return Ok(false);
        }
        let Ok(reply_len) = u16::try_from(reply.len()) else { return Ok(false) };
        stream.write_all(&[&reply_len.to_be_bytes(), &reply[..]].concat()).await?;
        // The unread rest of a longer question would be taken for the next one.
        Ok(len <= MAX_QUESTION)
    }

    /// Writes the response in `reply` and counts it. It says whether there is one.
    fn answer(&self, question: &[u8], carrier: Carrier, asked_at: IpAddr, reply: &mut Vec<u8>) -> bool {
        let zone = self.zone.read();
        let code = match short_cut::answer(&zone, question, reply) {
            Some(()) => Some(ResponseCode::NoError),
            None => message::answer(&zone, question, carrier, asked_at, reply),
        };
        drop(zone);
        match code {
            Some(ResponseCode::NoError) => self.successes.inc(),
            other => self.metrics.dns_responses.get_or_create(&[("code", other.map_or("none", code_label))]).inc(),
        };
        code.is_some()
    }
}
