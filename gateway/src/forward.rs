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

/// These settings detect, in about a minute, a device that lost power while it had a connection open.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(3));

/// The bytes that the open connections share for one read each. yamux queues a dozen messages for each stream. With a
/// shared budget, a few connections get large, quick reads, and many still fit in little memory.
const READ_BUFFER_BUDGET: usize = 1 << 20;
const MIN_READ_SIZE: usize = 4096;

/// A connection on this site's LAN. Dropping it resets it, unless [`Connection::carry`] has finished cleanly.
pub struct Connection {
    tcp: TcpStream,
    /// The gauge that counts this connection for as long as it exists.
    open_connections: Gauge,
    is_finished: bool,
}

impl Connection {
    pub fn new(tcp: TcpStream, metrics: &Metrics) -> Self {
        metrics.streams.inc();
        Self { tcp, open_connections: metrics.streams.clone(), is_finished: false }
    }

    /// Copies data both ways between this connection and one of the link's streams, until both directions have ended.
    pub async fn carry(mut self, stream: impl AsyncRead + AsyncWrite, metrics: &Metrics) -> Result<(), LinkError> {
        self.tcp.set_nodelay(true)?;
        SockRef::from(&self.tcp).set_tcp_keepalive(&KEEPALIVE)?;
        let (from_lan, to_lan) = self.tcp.split();
        let (from_link, to_link) = tokio::io::split(stream);
        tokio::try_join!(lan_to_link(from_lan, to_link, metrics), link_to_lan(from_link, to_lan, metrics))?;
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.open_connections.dec();
        if !self.is_finished {
            // With a linger time of zero, closing the socket sends a reset.
            let _ = SockRef::from(&self.tcp).set_linger(Some(Duration::ZERO));
        }
    }
}

async fn lan_to_link(lan: ReadHalf<'_>, mut link: impl AsyncWrite + Unpin, metrics: &Metrics) -> Result<(), LinkError> {
    let sent = metrics.bytes.get_or_create_owned(&[("direction", "sent")]);
    let mut lan = lan.take(0);
    loop {
        // The buffer is allocated only once there is something to read, so that an idle connection holds none.
        lan.get_ref().readable().await?;
        let open_connections = metrics.streams.get().max(1) as usize;
        let share = (READ_BUFFER_BUDGET / open_connections).clamp(MIN_READ_SIZE, MAX_BODY);
        let mut message = Vec::with_capacity(HEADER_LEN + share);
        message.extend([0; HEADER_LEN]);
        lan.set_limit(share as u64);
        let Some(read) = coop::unconstrained(lan.read_buf(&mut message)).now_or_never() else { continue };
        let len = read?;
        if len == 0 {
            Message::End.write(&mut link).await?;
            return Ok(());
        }
        message[..HEADER_LEN].copy_from_slice(&data_header(len));
        link.write_all(&message).await?;
        sent.inc_by(len as u64);
        coop::consume_budget().await;
    }
}

async fn link_to_lan(
    mut link: impl AsyncRead + Unpin,
    mut lan: WriteHalf<'_>,
    metrics: &Metrics,
) -> Result<(), LinkError> {
    let received = metrics.bytes.get_or_create_owned(&[("direction", "received")]);
    loop {
        match Message::read(&mut link).await? {
            Message::Data(bytes) => {
                lan.write_all(&bytes).await?;
                received.inc_by(bytes.len() as u64);
            }
            Message::End => return lan.shutdown().await.or_else(ignore_already_closed),
            Message::Open(_) | Message::Unknown => {}
            _ => return Err(LinkError::Protocol("a connection's stream holds another kind of message")),
        }
    }
}

fn ignore_already_closed(error: io::Error) -> Result<(), LinkError> {
    if error.kind() == io::ErrorKind::NotConnected { Ok(()) } else { Err(error.into()) }
}
