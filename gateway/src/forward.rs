//! Carries one TCP connection over one of the link's streams.
//!
//! ```text
//! LAN -- send ------------------------> stream     limited by the window, and ordered by the scheduler
//! LAN <-- deliver -- inbox <-- receive -- stream
//! ```
//!
//! Both the socket and the stream are watched even while no data can move, so that a hung program at one end cannot
//! hide that the other end has gone.
//!
//! To its reader, a yamux stream that was reset looks like one that was closed. Data therefore travels in messages,
//! and a clean end is a message too. Any other end resets the TCP connection, so that a cut-off transfer can never
//! pass for a whole one.

use std::future::poll_fn;
use std::io;
use std::net::Shutdown;
use std::pin::pin;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::FutureExt;
use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::sync::{Notify, SemaphorePermit};
use tokio::task::coop;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::bytes::BufMut;

use crate::connection::{Connection, Departure, departure};
use crate::error::LinkError;
use crate::inbox::{Ending, Inbox};
use crate::mailbox::lock;
use crate::message::{HEADER_LEN, Message, data_header};
use crate::metrics::Metrics;
use crate::scheduler::Burst;
use crate::slots::Slot;
use crate::stream::Stream;
use crate::window::{BASE_WINDOW, Pool, SendWindow};

/// How long the data that came before a reset may take to pass. It may hold the reason for the reset.
const RESET_GRACE: Duration = Duration::from_secs(1);
/// The data that a departed side has left is dropped when none of it has moved for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How often a stream that is not being read is checked for a reset. yamux has no way to wait for one.
const RESET_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Fewer delivered bytes than this are not reported. It is less than the base window, so that a sender that has
/// borrowed nothing can go on.
const MIN_REPORT: usize = BASE_WINDOW / 2;
/// While data keeps coming, delivered bytes are gathered up to this many, because each report costs a packet.
const MAX_REPORT: usize = 512 * 1024;
/// They are reported sooner if no data comes for this long.
const REPORT_DELAY: Duration = Duration::from_millis(2);

/// What all the connections of a link share.
#[derive(Debug)]
pub struct Pools {
    /// The pool of the shared window. There is none if the other gateway lacks that feature.
    pub sending: Option<Pool>,
    pub receiving: Pool,
}

/// Which side of the connection is on this site's LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LocalSide {
    Client,
    Peer,
}

/// One connection that is being forwarded.
pub struct Forwarder<'a> {
    stream: &'a Stream,
    slot: &'a Slot,
    local_side: LocalSide,
    metrics: &'a Metrics,
    /// Without the shared window, yamux's own window holds the sender back.
    window: Option<Mutex<SendWindow>>,
    window_opened: Notify,
    inbox: Mutex<Inbox>,
    inbox_drained: Notify,
    is_lan_broken: AtomicBool,
    has_sent_end: AtomicBool,
}

impl<'a> Forwarder<'a> {
    pub fn new(stream: &'a Stream, slot: &'a Slot, local_side: LocalSide, pools: &Pools, metrics: &'a Metrics) -> Self {
        Self {
            stream,
            slot,
            local_side,
            metrics,
            window: pools.sending.clone().map(|pool| Mutex::new(SendWindow::new(pool, Instant::now()))),
            window_opened: Notify::new(),
            inbox: Mutex::new(Inbox::new(pools.receiving.clone())),
            inbox_drained: Notify::new(),
            is_lan_broken: AtomicBool::new(false),
            has_sent_end: AtomicBool::new(false),
        }
    }

    /// Whether this side has finished sending, and the other has not.
    pub fn awaits_answer(&self) -> bool {
        self.has_sent_end.load(Ordering::Relaxed) && lock(&self.inbox).ending.is_none()
    }

    /// Copies data both ways, until both directions have ended or one side has gone. `unacknowledged` is held until the
    /// stream's first message arrives.
    pub async fn carry(
        &self,
        mut lan: Connection,
        unacknowledged: Option<SemaphorePermit<'_>>,
    ) -> Result<(), LinkError> {
        lan.set_options()?;
        self.run_until_finished(&mut lan.tcp, unacknowledged).await?;
        lan.close();
        Ok(())
    }

    async fn run_until_finished(
        &self,
        tcp: &mut TcpStream,
        mut unacknowledged: Option<SemaphorePermit<'_>>,
    ) -> Result<(), LinkError> {
        let (reader, writer) = tcp.split();
        let lan = writer.as_ref();
        let mut deliver = pin!(self.deliver(lan));
        let mut receive = pin!(self.receive());
        let mut send = pin!(self.send(reader));
        let mut watch_lan = pin!(self.watch_lan(lan));
        let mut grace = pin!(async { sleep(RESET_GRACE).await });
        let mut stall = pin!(self.stall());
        let mut is_all_sent = false;
        let mut is_all_delivered = false;
        let mut has_remote_left = false;
        let mut is_remote_reset = false;
        let mut has_local_left = false;
        loop {
            let is_sending_over = is_all_sent || has_remote_left;
            let is_delivery_over = is_all_delivered || has_local_left;
            if is_sending_over && is_delivery_over && !is_remote_reset {
                return Ok(());
            }
            // A stream also closes when both directions have ended. A slow reader then has all the time that it needs.
            let is_orphaned = has_local_left || (has_remote_left && !self.has_sent_end.load(Ordering::Relaxed));
            // Each message is delivered before the next is read, if the LAN takes it. It is then still in the cache.
            tokio::select! {
                biased;
                result = &mut deliver, if !is_delivery_over => {
                    result?;
                    is_all_delivered = true;
                }
                message = &mut receive, if !has_remote_left => {
                    drop(unacknowledged.take());
                    if let Ok(message) = message {
                        self.handle(message)?;
                        receive.set(self.receive());
                    } else {
                        has_remote_left = true;
                        is_remote_reset = *lock(&self.inbox).ending.get_or_insert(Ending::Reset) == Ending::Reset;
                    }
                }
                result = &mut send, if !is_sending_over => {
                    result?;
                    is_all_sent = true;
                }
                result = &mut watch_lan, if !has_local_left => {
                    result?;
                    has_local_left = true;
                }
                () = &mut grace, if is_remote_reset => return Err(LinkError::Closed),
                () = &mut stall, if is_orphaned => return Err(io::Error::from(io::ErrorKind::TimedOut).into()),
            }
        }
    }

    /// Sends the LAN's data, and then its end.
    async fn send(&self, mut lan: ReadHalf<'_>) -> Result<(), LinkError> {
        let sent = self.metrics.bytes.get_or_create_owned(&[("direction", "sent")]);
        let mut burst = Burst::default();
        loop {
            // The buffer is allocated only once there is something to read, so that an idle connection holds none.
            lan.readable().await?;
            let limit = self.available_window().min(self.stream.message_size());
            if limit == 0 {
                self.window_opened.notified().await;
                continue;
            }
            let mut message = Vec::with_capacity(HEADER_LEN + limit);
            message.extend([0; HEADER_LEN]);
            let mut body = (&mut message).limit(limit);
            let Some(read) = coop::unconstrained(lan.read_buf(&mut body)).now_or_never() else { continue };
            let len = read?;
            if len == 0 {
                break;
            }
            message[..HEADER_LEN].copy_from_slice(&data_header(len));
            if let Some(window) = &self.window {
                lock(window).record_sent(len);
            }
            self.stream.send(&message, burst.rank(len, len < limit)).await?;
            sent.inc_by(len as u64);
            self.record_progress(self.local_side == LocalSide::Peer);
            coop::consume_budget().await;
        }
        self.send_end().await
    }

    async fn send_end(&self) -> Result<(), LinkError> {
        if self.is_lan_broken.load(Ordering::Relaxed) {
            return Err(io::Error::from(io::ErrorKind::ConnectionReset).into());
        }
        self.slot.update(|activity| activity.is_half_closed = true);
        self.stream.send_control(&Message::End).await?;
        self.has_sent_end.store(true, Ordering::Relaxed);
        // The loan must not return to the pool while the other end still holds the data.
        while self.window.as_ref().is_some_and(|window| lock(window).has_loan()) {
            self.window_opened.notified().await;
        }
        Ok(())
    }

    fn available_window(&self) -> usize {
        self.window.as_ref().map_or(usize::MAX, |window| lock(window).available(Instant::now()))
    }

    /// Reads the stream's next message. It fails when the stream has closed.
    async fn receive(&self) -> Result<Message, LinkError> {
        coop::consume_budget().await;
        self.wait_for_room().await;
        self.stream.receive().await
    }

    /// Without the shared window, only leaving the stream unread holds the sender back. Once the stream has closed, the
    /// rest of it is read in any case, to learn how it ended.
    async fn wait_for_room(&self) {
        while self.window.is_none() && !lock(&self.inbox).is_empty() && !self.stream.is_closed() {
            let _ = timeout(RESET_CHECK_INTERVAL, self.inbox_drained.notified()).await;
        }
    }

    fn handle(&self, message: Message) -> Result<(), LinkError> {
        let mut inbox = lock(&self.inbox);
        match (message, &self.window) {
            (Message::Data(bytes), window) if inbox.ending.is_none() => {
                inbox.push(bytes);
                if window.is_some() && inbox.check_window().is_err() {
                    self.metrics.refuse_stream("overrun");
                    return Err(LinkError::Protocol("it sent more than the window allows"));
                }
            }
            (Message::End, _) => {
                inbox.ending = Some(Ending::Clean);
                self.slot.update(|activity| activity.is_half_closed = true);
            }
            (Message::Delivered(len), Some(window)) => {
                lock(window).record_delivered(Instant::now(), len as usize);
                self.record_progress(false);
                self.window_opened.notify_one();
            }
            (Message::Connecting | Message::Open(_) | Message::Unknown, _) => {}
            _ => return Err(LinkError::Protocol("a connection's stream holds another kind of message")),
        }
        Ok(())
    }

    /// Writes the inbox to the LAN, and then its end.
    async fn deliver(&self, lan: &TcpStream) -> Result<(), LinkError> {
        let received = self.metrics.bytes.get_or_create_owned(&[("direction", "received")]);
        let mut unreported = 0;
        loop {
            if unreported >= MAX_REPORT || (unreported >= MIN_REPORT && !self.has_more_soon().await) {
                // This fails only if the stream has closed, which `receive` finds too.
                let _ = self.stream.send_control(&Message::Delivered(unreported as u32)).await;
                unreported = 0;
            }
            let Some(chunk) = self.next_chunk().await? else { break };
            self.write_to_lan(lan, &chunk).await?;
            received.inc_by(chunk.len() as u64);
            lock(&self.inbox).record_delivered(chunk.len());
            if self.window.is_some() {
                unreported += chunk.len();
            } else {
                self.inbox_drained.notify_one();
            }
        }
        match SockRef::from(lan).shutdown(Shutdown::Write) {
            Err(error) if error.kind() != io::ErrorKind::NotConnected => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Whether the inbox has data, or gets some within [`REPORT_DELAY`].
    async fn has_more_soon(&self) -> bool {
        let _ = timeout(REPORT_DELAY, self.wait_for_inbox()).await;
        !lock(&self.inbox).is_empty()
    }

    /// Waits for the inbox's next chunk. It returns `None` after a clean end.
    async fn next_chunk(&self) -> Result<Option<Vec<u8>>, LinkError> {
        self.wait_for_inbox().await;
        let mut inbox = lock(&self.inbox);
        match inbox.pop() {
            None if inbox.ending == Some(Ending::Reset) => Err(LinkError::Closed),
            chunk => Ok(chunk),
        }
    }

    /// Waits until the inbox has data, or has ended. It needs no waker: only `run_until_finished` changes that, and it
    /// polls `deliver` right afterwards.
    async fn wait_for_inbox(&self) {
        poll_fn(|_| if lock(&self.inbox).is_waiting() { Poll::Pending } else { Poll::Ready(()) }).await;
    }

    async fn write_to_lan(&self, lan: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match lan.try_write(bytes) {
                Ok(len) => {
                    bytes = &bytes[len..];
                    self.record_progress(self.local_side == LocalSide::Client);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => lan.writable().await?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Waits until the LAN's side has gone. That is an error, unless it had finished sending.
    async fn watch_lan(&self, lan: &TcpStream) -> Result<(), LinkError> {
        if departure(lan).await == Departure::Closed {
            return Ok(());
        }
        self.is_lan_broken.store(true, Ordering::Relaxed);
        sleep(RESET_GRACE).await;
        Err(io::Error::from(io::ErrorKind::ConnectionReset).into())
    }

    /// Waits until no data has moved for [`STALL_TIMEOUT`].
    async fn stall(&self) {
        let deadline = || self.slot.activity().last_progress + STALL_TIMEOUT;
        while Instant::now() < deadline() {
            sleep_until(deadline().into()).await;
        }
    }

    /// Records that data has moved. `is_answer` says that it came from the peer, and not from the client.
    fn record_progress(&self, is_answer: bool) {
        self.slot.update(|activity| {
            activity.last_progress = Instant::now();
            activity.is_answered |= is_answer;
        });
    }
}
