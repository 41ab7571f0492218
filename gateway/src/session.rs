//! One link, from the hello until it fails.
//!
//! Each end opens one stream for its announcements, and one for each connection that it accepts on its LAN. Each
//! stream has its own flow control, so one that stalls holds up no other.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::Duration;

use lanyard_discovery::PeerId;
use tokio::io::{AsyncWriteExt, BufWriter};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;
use tokio_rustls::TlsStream;
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use tokio_util::sync::CancellationToken;
use yamux::Mode;

use crate::bridge::Bridge;
use crate::error::LinkError;
use crate::forward::Connection;
use crate::imports::Door;
use crate::message::{HEADER_LEN, MAX_BODY, Message};
use crate::socket::Socket;

/// In each direction.
const MAX_CONNECTIONS: usize = 500;
/// yamux ends the link at its own limit, so that one has room for streams that are still closing.
const MAX_STREAMS: usize = 8 * MAX_CONNECTIONS;
/// Every stream may have 256 KiB unread. Busy ones share this much more, which is what fills a long, fast path.
const SPARE_WINDOW: usize = 8 << 20;
const BEAT: Duration = Duration::from_secs(1);
/// The link is dead after this many beats in which nothing arrived.
const SILENT_BEATS: u32 = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

type Stream = Compat<yamux::Stream>;

/// What a link's tasks share.
struct Session {
    bridge: Arc<Bridge>,
    openings: mpsc::UnboundedSender<oneshot::Sender<Stream>>,
    failures: mpsc::UnboundedSender<LinkError>,
    outgoing: Arc<Semaphore>,
    incoming: Semaphore,
    ended: CancellationToken,
}

/// Runs the link, and says why it ended. Its peers are withdrawn and its connections reset, also if it is dropped.
pub async fn run(bridge: Arc<Bridge>, mut tls: TlsStream<Socket>, remote: String) -> LinkError {
    let has_heard = tls.get_ref().0.has_heard.clone();
    let mode = if matches!(tls, TlsStream::Client(_)) { Mode::Client } else { Mode::Server };
    let mut config = yamux::Config::default();
    config.set_max_connection_receive_window(Some(MAX_STREAMS * yamux::DEFAULT_CREDIT as usize + SPARE_WINDOW));
    config.set_max_num_streams(MAX_STREAMS).set_split_send_size(HEADER_LEN + MAX_BODY);
    // yamux writes a frame's header and body apart. With room for both here and in TLS, a frame is one system call.
    let room = 2 * MAX_BODY;
    match &mut tls {
        TlsStream::Client(tls) => tls.get_mut().1.set_buffer_limit(Some(room)),
        TlsStream::Server(tls) => tls.get_mut().1.set_buffer_limit(Some(room)),
    }
    let multiplexer = yamux::Connection::new(BufWriter::with_capacity(room, tls).compat(), config, mode);

    let ((openings, wanted), (failures, mut failed)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
    let (outgoing, incoming) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), Semaphore::new(MAX_CONNECTIONS));
    let session = Arc::new(Session { bridge, openings, failures, outgoing, incoming, ended: CancellationToken::new() });
    let _end = End(session.clone());
    session.bridge.link_up(remote);
    session.spawn_vital(session.clone().multiplex(multiplexer, wanted));
    session.spawn_vital(session.clone().send_announcements());
    session.spawn_vital(watch_for_silence(has_heard));
    failed.recv().await.unwrap_or(LinkError::Closed)
}

struct End(Arc<Session>);

impl Drop for End {
    fn drop(&mut self) {
        self.0.ended.cancel();
        self.0.bridge.link_down();
    }
}

/// It counts beats instead of reading a clock, so a gateway that was itself paused gives the other end its chance.
async fn watch_for_silence(has_heard: Arc<AtomicBool>) -> Result<(), LinkError> {
    let mut silent = 0;
    while silent < SILENT_BEATS {
        tokio::time::sleep(BEAT).await;
        silent = if has_heard.swap(false, Ordering::Relaxed) { 0 } else { silent + 1 };
    }
    Err(LinkError::Silent)
}

impl Session {
    /// Runs a task until the link ends. It is not polled again after that.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let ended = self.ended.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = ended.cancelled() => {}
                () = task => {}
            }
        });
    }

    /// Runs a task that the link cannot do without.
    fn spawn_vital(&self, task: impl Future<Output = Result<(), LinkError>> + Send + 'static) {
        let failures = self.failures.clone();
        self.spawn(async move { drop(failures.send(task.await.err().unwrap_or(LinkError::Closed))) });
    }

    async fn multiplex(
        self: Arc<Self>,
        mut multiplexer: yamux::Connection<Compat<BufWriter<TlsStream<Socket>>>>,
        mut wanted: mpsc::UnboundedReceiver<oneshot::Sender<Stream>>,
    ) -> Result<(), LinkError> {
        let mut waiting = VecDeque::new();
        poll_fn(|cx| {
            while let Poll::Ready(Some(opener)) = wanted.poll_recv(cx) {
                waiting.push_back(opener);
            }
            while !waiting.is_empty()
                && let Poll::Ready(stream) = multiplexer.poll_new_outbound(cx)?
            {
                waiting.pop_front().map(|opener| opener.send(stream.compat()));
            }
            while let Some(stream) = std::task::ready!(multiplexer.poll_next_inbound(cx)) {
                self.spawn(self.clone().serve(stream?.compat()));
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    async fn open(&self) -> Result<Stream, LinkError> {
        let (opener, opened) = oneshot::channel();
        self.openings.send(opener).map_err(|_| LinkError::Closed)?;
        opened.await.map_err(|_| LinkError::Closed)
    }

    async fn send_announcements(self: Arc<Self>) -> Result<(), LinkError> {
        let (mut stream, exports) = (self.open().await?, self.bridge.follow_exports());
        Message::Alive.write(&mut stream).await?;
        loop {
            let message = |(id, news): (PeerId, crate::mailbox::News)| match news {
                Some(announcement) => Message::Announce(Arc::unwrap_or_clone(announcement)).encode(),
                None => Message::Withdraw(id).encode(),
            };
            let bytes = match timeout(BEAT, exports.take()).await {
                Ok(changes) => changes.into_iter().flat_map(message).collect(),
                Err(_) => Message::Alive.encode(),
            };
            stream.write_all(&bytes).await?;
        }
    }

    /// Handles a stream that the other end opened. Its first message says what it is for.
    async fn serve(self: Arc<Self>, mut stream: Stream) {
        match timeout(CONNECT_TIMEOUT, Message::read(&mut stream)).await {
            Ok(Ok(Message::Alive)) => self.spawn_vital(self.clone().receive_announcements(stream)),
            Ok(Ok(Message::Open(id))) => self.connect_to(id, stream).await,
            _ => self.refuse_stream("unknown_purpose"),
        }
    }

    async fn receive_announcements(self: Arc<Self>, mut stream: Stream) -> Result<(), LinkError> {
        loop {
            match Message::read(&mut stream).await? {
                Message::Announce(announcement) => {
                    if let Some(door) = self.bridge.import(announcement) {
                        self.spawn(self.clone().keep_door(door));
                    }
                }
                Message::Withdraw(id) => self.bridge.withdraw(&id),
                Message::Alive | Message::Unknown => {}
                _ => drop(self.bridge.metrics.protocol_errors.inc()),
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// The other end names a peer, never an address, so it can reach only what this gateway exports.
    async fn connect_to(&self, id: PeerId, mut stream: Stream) {
        let Ok(_permit) = self.incoming.try_acquire() else { return self.refuse_stream("limit") };
        let targets = self.bridge.targets(&id);
        for &target in &targets {
            let Ok(Ok(tcp)) = timeout(CONNECT_TIMEOUT, TcpStream::connect(target)).await else { continue };
            let connection = Connection::new(tcp, &self.bridge.metrics);
            let carry = async {
                Message::Open(id.clone()).write(&mut stream).await?;
                connection.carry(stream, &self.bridge.metrics).await
            };
            return report(&id, carry.await);
        }
        self.refuse_stream(if targets.is_empty() { "not_exported" } else { "unreachable" });
    }

    /// Accepts connections for one remote peer, until it is withdrawn.
    async fn keep_door(self: Arc<Self>, Door { id, listener, closed }: Door) {
        let accept = async {
            listener.set_nonblocking(true)?;
            let acceptor = TcpListener::from_std(listener.try_clone()?)?;
            loop {
                match acceptor.accept().await {
                    Ok((tcp, _)) => self.admit(&id, tcp),
                    // The process is out of files, and the connection waits its turn.
                    Err(_) => tokio::time::sleep(BEAT).await,
                }
            }
        };
        if let Some(Err::<(), std::io::Error>(error)) = closed.run_until_cancelled(accept).await {
            tracing::warn!(peer = %id, %error, "cannot accept connections for a remote peer");
        }
    }

    fn admit(self: &Arc<Self>, id: &PeerId, tcp: TcpStream) {
        // The port is open on every address, so that it survives a change of address, but serves only the LAN's.
        let is_from_lan = matches!(tcp.local_addr(), Ok(SocketAddr::V4(at)) if self.bridge.is_announced_at(*at.ip()));
        let connection = Connection::new(tcp, &self.bridge.metrics);
        if !is_from_lan {
            return self.refuse_stream("wrong_network");
        }
        let Ok(permit) = self.outgoing.clone().try_acquire_owned() else { return self.refuse_stream("limit") };
        let (session, id) = (self.clone(), id.clone());
        self.spawn(async move {
            let _permit = permit;
            let carry = async {
                let mut stream = session.open().await?;
                Message::Open(id.clone()).write(&mut stream).await?;
                connection.carry(stream, &session.bridge.metrics).await
            };
            report(&id, carry.await);
        });
    }

    fn refuse_stream(&self, reason: &'static str) {
        self.bridge.metrics.streams_refused.get_or_create(&[("reason", reason)]).inc();
    }
}

fn report(id: &PeerId, result: Result<(), LinkError>) {
    if let Err(error) = result {
        tracing::debug!(peer = %id, %error, "a forwarded connection was reset");
    }
}
