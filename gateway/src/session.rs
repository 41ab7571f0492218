//! One link, from the hello until it fails.
//!
//! Each end opens one stream for its announcements, and one for each connection that it accepts on its LAN. Each
//! stream has its own flow control, so one that stalls holds up no other, and the scheduler shares the link among them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use lanyard_discovery::PeerId;
use tokio::io::{AsyncReadExt, BufWriter};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_rustls::TlsStream;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};
use tokio_util::sync::CancellationToken;
use yamux::Mode;

use crate::bridge::Bridge;
use crate::connection::Connection;
use crate::error::LinkError;
use crate::forward::{Forwarder, LocalSide, Pools};
use crate::imports::PeerListener;
use crate::mailbox::Update;
use crate::message::{FLOW_CONTROL, HEADER_LEN, Hello, MAX_BODY, Message};
use crate::race::first_success;
use crate::scheduler::{Rank, Scheduler};
use crate::slots::{MAX_CONNECTIONS, Slot, Slots};
use crate::socket::{Socket, SocketState};
use crate::stream::Stream;
use crate::window::Pool;

/// yamux's own limit on streams. It ends the link when that is passed, so the limit leaves room for streams that are
/// still closing.
const MAX_STREAMS: usize = 8 * MAX_CONNECTIONS;
/// Without the shared window, yamux lets every stream have 256 KiB unread, and gives this many bytes more to the first
/// streams that are busy.
const SPARE_WINDOW: usize = 8 << 20;
/// An end that has had nothing to announce for this long sends [`Message::Alive`].
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// The link is dead after this many keepalive intervals in a row in which nothing arrived.
const MAX_SILENT_INTERVALS: u32 = 4;
/// How long to wait for a new stream's first message, and for a peer to accept a connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after `accept` fails.
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_secs(1);

type Multiplexer = yamux::Connection<Compat<BufWriter<TlsStream<Socket>>>>;

/// What a link's tasks share.
struct Session {
    bridge: Arc<Bridge>,
    /// Asks the task that owns the multiplexer for a new stream.
    stream_requests: mpsc::UnboundedSender<oneshot::Sender<Stream>>,
    /// The first error that is sent here ends the link.
    failures: mpsc::UnboundedSender<LinkError>,
    /// Limits the connections from this site's LAN to remote peers.
    outgoing: Slots,
    /// Limits the connections from the other site to this site's peers.
    incoming: Slots,
    scheduler: Arc<Scheduler>,
    pools: Pools,
    /// The other gateway has the feature [`FLOW_CONTROL`].
    has_flow_control: bool,
    ended: CancellationToken,
}

/// Runs the link, and returns the reason why it ended. The remote peers are then withdrawn and the connections are
/// reset, as they also are if the future is dropped.
pub async fn run(bridge: Arc<Bridge>, tls: TlsStream<Socket>, remote: Hello) -> LinkError {
    let socket = tls.get_ref().0.state.clone();
    let has_flow_control = remote.features.iter().any(|feature| feature == FLOW_CONTROL);
    let multiplexer = new_multiplexer(tls, has_flow_control);

    let (stream_requests, requested_streams) = mpsc::unbounded_channel();
    let (failures, mut failed) = mpsc::unbounded_channel();
    let session = Arc::new(Session {
        bridge,
        stream_requests,
        failures,
        // An older gateway would keep its end of a displaced connection, and so run out of its own slots.
        outgoing: Slots::new(has_flow_control),
        incoming: Slots::new(true),
        scheduler: Arc::new(Scheduler::new(socket.clone())),
        pools: Pools { sending: has_flow_control.then(Pool::default), receiving: Pool::default() },
        has_flow_control,
        ended: CancellationToken::new(),
    });
    let _guard = SessionGuard(session.clone());
    session.bridge.link_up(remote.name);
    session.spawn_essential(session.clone().multiplex(multiplexer, requested_streams));
    session.spawn_essential(session.clone().send_announcements());
    session.spawn_essential(watch_for_silence(socket));
    failed.recv().await.unwrap_or(LinkError::Closed)
}

fn new_multiplexer(mut tls: TlsStream<Socket>, has_flow_control: bool) -> Multiplexer {
    let mode = if matches!(tls, TlsStream::Client(_)) { Mode::Client } else { Mode::Server };
    let mut config = yamux::Config::default();
    if has_flow_control {
        // Streams are read as soon as data arrives, and the shared window bounds that data. yamux's windows may grow.
        config.set_max_connection_receive_window(None);
    } else {
        config.set_max_connection_receive_window(Some(MAX_STREAMS * yamux::DEFAULT_CREDIT as usize + SPARE_WINDOW));
    }
    config.set_max_num_streams(MAX_STREAMS).set_split_send_size(HEADER_LEN + MAX_BODY);
    // yamux writes a frame's header and its body separately. With room for both in this buffer and in TLS's, a frame
    // takes one system call.
    let buffer_size = 2 * MAX_BODY;
    match &mut tls {
        TlsStream::Client(tls) => tls.get_mut().1.set_buffer_limit(Some(buffer_size)),
        TlsStream::Server(tls) => tls.get_mut().1.set_buffer_limit(Some(buffer_size)),
    }
    yamux::Connection::new(BufWriter::with_capacity(buffer_size, tls).compat(), config, mode)
}

/// Stops the link's tasks and withdraws the remote peers when it is dropped.
struct SessionGuard(Arc<Session>);

impl Drop for SessionGuard {
    fn drop(&mut self) {
        self.0.ended.cancel();
        self.0.bridge.link_down();
    }
}

/// Fails once nothing has arrived for several keepalive intervals. It counts intervals instead of reading a clock, so
/// that a gateway that was itself paused does not take its own pause for silence at the other end.
async fn watch_for_silence(socket: Arc<SocketState>) -> Result<(), LinkError> {
    let mut silent_intervals = 0;
    while silent_intervals < MAX_SILENT_INTERVALS {
        tokio::time::sleep(KEEPALIVE_INTERVAL).await;
        silent_intervals = if socket.take_has_received() { 0 } else { silent_intervals + 1 };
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

    /// Runs a task that the link cannot do without. When the task ends, so does the link.
    fn spawn_essential(&self, task: impl Future<Output = Result<(), LinkError>> + Send + 'static) {
        let failures = self.failures.clone();
        self.spawn(async move {
            let error = task.await.err().unwrap_or(LinkError::Closed);
            // Sending fails only if the link has ended already.
            let _ = failures.send(error);
        });
    }

    /// Drives the multiplexer: opens the streams that this end's tasks request, and serves those that the other end
    /// opens.
    async fn multiplex(
        self: Arc<Self>,
        mut multiplexer: Multiplexer,
        mut requested_streams: mpsc::UnboundedReceiver<oneshot::Sender<Stream>>,
    ) -> Result<(), LinkError> {
        let mut waiting = VecDeque::new();
        poll_fn(|cx| {
            while let Poll::Ready(Some(requester)) = requested_streams.poll_recv(cx) {
                waiting.push_back(requester);
            }
            while !waiting.is_empty()
                && let Poll::Ready(stream) = multiplexer.poll_new_outbound(cx)?
            {
                if let Some(requester) = waiting.pop_front() {
                    // If the requester has gone, the stream is dropped.
                    let _ = requester.send(Stream::new(stream, self.scheduler.clone()));
                }
            }
            while let Poll::Ready(inbound) = multiplexer.poll_next_inbound(cx) {
                let Some(stream) = inbound else { return Poll::Ready(Ok(())) };
                self.spawn(self.clone().serve(Stream::new(stream?, self.scheduler.clone())));
            }
            self.scheduler.advance(cx.waker());
            Poll::Pending
        })
        .await
    }

    /// Opens a new stream.
    async fn open(&self) -> Result<Stream, LinkError> {
        let (requester, opened) = oneshot::channel();
        self.stream_requests.send(requester).map_err(|_| LinkError::Closed)?;
        opened.await.map_err(|_| LinkError::Closed)
    }

    /// Sends the exported peers and each change in them, with keepalives in between.
    async fn send_announcements(self: Arc<Self>) -> Result<(), LinkError> {
        let stream = self.open().await?;
        let exports = self.bridge.follow_exports();
        stream.send_control(&Message::Alive).await?;
        loop {
            let bytes = match timeout(KEEPALIVE_INTERVAL, exports.take()).await {
                Ok(changes) => changes.into_iter().flat_map(|(id, update)| message_for(id, update).encode()).collect(),
                Err(_) => Message::Alive.encode(),
            };
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let (part, later) = rest.split_at(rest.len().min(stream.message_size()));
                stream.send(part, Rank::of_announcements(part.len())).await?;
                rest = later;
            }
        }
    }

    /// Handles a stream that the other end opened. Its first message says what it is for.
    async fn serve(self: Arc<Self>, stream: Stream) {
        match timeout(CONNECT_TIMEOUT, stream.receive()).await {
            Ok(Ok(Message::Alive)) => self.spawn_essential(self.clone().receive_announcements(stream)),
            Ok(Ok(Message::Open(id))) => self.connect_to_local(id, stream).await,
            _ => self.refuse_stream("unknown_purpose"),
        }
    }

    /// Imports and withdraws remote peers as the other end announces them.
    async fn receive_announcements(self: Arc<Self>, stream: Stream) -> Result<(), LinkError> {
        loop {
            match stream.receive().await? {
                Message::Announce(announcement) => {
                    if let Some(listener) = self.bridge.import(announcement) {
                        self.spawn(self.clone().accept_connections(listener));
                    }
                }
                Message::Withdraw(id) => self.bridge.withdraw(&id),
                Message::Alive | Message::Unknown => {}
                _ => {
                    self.bridge.metrics.protocol_errors.inc();
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Connects a stream to one of this site's peers. The other end names a peer and never an address, so it can reach
    /// only what this gateway exports.
    async fn connect_to_local(&self, id: PeerId, stream: Stream) {
        let targets = self.bridge.targets(&id);
        if targets.is_empty() {
            return self.refuse_stream("not_exported");
        }
        let Some(slot) = self.take_slot(&self.incoming, &id) else { return };
        let forward = async {
            // yamux opens no stream while 256 are unacknowledged, so this must not wait for a peer that may be dead.
            stream.send_control(&Message::Connecting).await?;
            let connect = async |target| timeout(CONNECT_TIMEOUT, TcpStream::connect(target)).await?;
            let attempts = targets.into_iter().map(&connect).collect();
            let Ok(tcp) = first_success(attempts).await else {
                self.refuse_stream("unreachable");
                return Ok(());
            };
            let connection = Connection::new(tcp, &self.bridge.metrics);
            stream.send_control(&Message::Open(id.clone())).await?;
            Forwarder::new(&stream, &slot, LocalSide::Peer, &self.pools, &self.bridge.metrics)
                .carry(connection, None)
                .await
        };
        self.run_in_slot(&id, &slot, forward).await;
    }

    /// Accepts connections for one remote peer, until it is withdrawn.
    async fn accept_connections(self: Arc<Self>, PeerListener { id, listener, closed }: PeerListener) {
        let accept = async {
            listener.set_nonblocking(true)?;
            let acceptor = TcpListener::from_std(listener.try_clone()?)?;
            loop {
                match acceptor.accept().await {
                    Ok((tcp, _)) => self.forward_to_remote(&id, tcp),
                    // The process is out of file descriptors. The connection waits in the backlog until the next try.
                    Err(_) => tokio::time::sleep(ACCEPT_RETRY_PAUSE).await,
                }
            }
        };
        if let Some(Err::<(), std::io::Error>(error)) = closed.run_until_cancelled(accept).await {
            tracing::warn!(peer = %id, %error, "cannot accept connections for a remote peer");
        }
    }

    /// Forwards a connection from this site's LAN to the remote peer `id`, or resets it if it is not allowed.
    fn forward_to_remote(self: &Arc<Self>, id: &PeerId, tcp: TcpStream) {
        // The port is open on every address, so that it survives a change of address, but serves only the LAN's.
        let is_from_lan = matches!(tcp.local_addr(), Ok(SocketAddr::V4(at)) if self.bridge.is_announced_at(*at.ip()));
        let connection = Connection::new(tcp, &self.bridge.metrics);
        if !is_from_lan {
            return self.refuse_stream("wrong_network");
        }
        let Some(slot) = self.take_slot(&self.outgoing, id) else { return };
        let session = self.clone();
        let id = id.clone();
        self.spawn(async move {
            session.run_in_slot(&id, &slot, session.carry_to_remote(&id, connection, &slot)).await;
        });
    }

    async fn carry_to_remote(&self, id: &PeerId, connection: Connection, slot: &Slot) -> Result<(), LinkError> {
        // An older gateway acknowledges a stream only once its peer has answered. The limit keeps a dead peer's streams
        // from stopping yamux from opening any other.
        let unacknowledged = if self.has_flow_control { None } else { slot.unacknowledged.acquire().await.ok() };
        let stream = self.open().await?;
        stream.send_control(&Message::Open(id.clone())).await?;

        let forwarder = Forwarder::new(&stream, slot, LocalSide::Client, &self.pools, &self.bridge.metrics);
        let result = forwarder.carry(connection, unacknowledged).await;
        if !self.has_flow_control && forwarder.awaits_answer() {
            // After a half-close, an older gateway keeps its end until the peer sends or closes. The slot stays taken
            // for as long, so that a hung peer cannot use up that gateway's slots.
            let _ = (&stream).read_u8().await;
        }
        result
    }

    /// Takes a slot for a connection to `id`, or counts the refusal.
    fn take_slot(&self, slots: &Slots, id: &PeerId) -> Option<Slot> {
        slots.take(id, Instant::now()).inspect_err(|no_slot| self.refuse_stream(no_slot.label())).ok()
    }

    /// Runs `forward` until it ends, or until a newcomer takes its slot.
    async fn run_in_slot(&self, id: &PeerId, slot: &Slot, forward: impl Future<Output = Result<(), LinkError>>) {
        match slot.displaced().run_until_cancelled(forward).await {
            Some(Ok(())) => {}
            Some(Err(error)) => tracing::debug!(peer = %id, %error, "a forwarded connection was reset"),
            None => self.refuse_stream("displaced"),
        }
    }

    fn refuse_stream(&self, reason: &'static str) {
        self.bridge.metrics.refuse_stream(reason);
    }
}

fn message_for(id: PeerId, update: Update) -> Message {
    match update {
        Some(announcement) => Message::Announce(Arc::unwrap_or_clone(announcement)),
        None => Message::Withdraw(id),
    }
}
