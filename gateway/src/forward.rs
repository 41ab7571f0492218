//! Carries one TCP connection over one of the link's streams.
//!
//! To its reader, a yamux stream that was reset looks like one that was closed. Data therefore travels in messages,
//! and a clean end is a message too. Any other end resets the TCP connection, so that a cut-off transfer can never
//! pass for a whole one.

use std::io;
use std::time::Duration;

use futures::FutureExt;
use prometheus_client::metrics::gauge::Gauge;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::task::coop;

use crate::error::LinkError;
use crate::message::{HEADER_LEN, MAX_BODY, Message, data_header};
use crate::metrics::Metrics;

/// Finds a device that lost power with a connection open, in about a minute.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(3));

/// The open connections share this much for one read each. yamux queues a dozen messages for each stream, so few
/// connections get large, quick reads, and many still fit in little memory.
const ALL_READS: usize = 1 << 20;
const MIN_READ: usize = 4096;

/// A connection on this site's LAN. Dropping it resets it, unless [`Connection::carry`] has finished cleanly.
pub struct Connection {
    tcp: TcpStream,
    open: Gauge,
    is_finished: bool,
}

impl Connection {
    pub fn new(tcp: TcpStream, metrics: &Metrics) -> Self {
        metrics.streams.inc();
        Self { tcp, open: metrics.streams.clone(), is_finished: false }
    }

    pub async fn carry(mut self, stream: impl AsyncRead + AsyncWrite, metrics: &Metrics) -> Result<(), LinkError> {
        self.tcp.set_nodelay(true)?;
        SockRef::from(&self.tcp).set_tcp_keepalive(&KEEPALIVE)?;
        let ((from_lan, to_lan), (from_link, to_link)) = (self.tcp.split(), tokio::io::split(stream));
        tokio::try_join!(outward(from_lan, to_link, metrics), inward(from_link, to_lan, metrics))?;
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.open.dec();
        if !self.is_finished {
            let _ = SockRef::from(&self.tcp).set_linger(Some(Duration::ZERO));
        }
    }
}

async fn outward(lan: ReadHalf<'_>, mut link: impl AsyncWrite + Unpin, metrics: &Metrics) -> Result<(), LinkError> {
    let sent = metrics.bytes.get_or_create_owned(&[("direction", "sent")]);
    let mut lan = lan.take(0);
    loop {
        // An idle connection holds no buffer.
        lan.get_ref().readable().await?;
        let share = (ALL_READS / metrics.streams.get().max(1) as usize).clamp(MIN_READ, MAX_BODY);
        let mut message = Vec::with_capacity(HEADER_LEN + share);
        message.extend([0; HEADER_LEN]);
        lan.set_limit(share as u64);
        let Some(read) = coop::unconstrained(lan.read_buf(&mut message)).now_or_never() else { continue };
        match read? {
            0 => return Ok(Message::End.write(&mut link).await?),
            len => message[..HEADER_LEN].copy_from_slice(&data_header(len)),
        }
        link.write_all(&message).await?;
        sent.inc_by((message.len() - HEADER_LEN) as u64);
        coop::consume_budget().await;
    }
}

async fn inward(mut link: impl AsyncRead + Unpin, mut lan: WriteHalf<'_>, metrics: &Metrics) -> Result<(), LinkError> {
    let received = metrics.bytes.get_or_create_owned(&[("direction", "received")]);
    loop {
        match Message::read(&mut link).await? {
            Message::Data(bytes) => {
                lan.write_all(&bytes).await?;
                received.inc_by(bytes.len() as u64);
            }
            Message::End => return lan.shutdown().await.or_else(already_closed),
            Message::Open(_) | Message::Unknown => {}
            _ => return Err(LinkError::Protocol("a connection's stream holds another kind of message")),
        }
    }
}

fn already_closed(error: io::Error) -> Result<(), LinkError> {
    if error.kind() == io::ErrorKind::NotConnected { Ok(()) } else { Err(error.into()) }
}
