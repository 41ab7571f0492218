//! One of the link's yamux streams, which a connection's reader and writers can use at the same time.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures::AsyncWrite;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt};

use crate::error::LinkError;
use crate::mailbox::lock;
use crate::message::Message;
use crate::scheduler::{Rank, Scheduler};

/// A stream whose data waits for the scheduler. Dropping it resets it.
pub struct Stream {
    inner: Mutex<Compat<yamux::Stream>>,
    /// Held while a message is written, so that two messages never mix.
    writing: tokio::sync::Mutex<()>,
    scheduler: Arc<Scheduler>,
}

impl Stream {
    pub fn new(inner: yamux::Stream, scheduler: Arc<Scheduler>) -> Self {
        Self { inner: Mutex::new(inner.compat()), writing: tokio::sync::Mutex::default(), scheduler }
    }

    /// Whether the other end has dropped the stream. What it sent before that can still be read.
    pub fn is_closed(&self) -> bool {
        lock(&self.inner).get_ref().is_closed()
    }

    /// The most bytes to pass to one call of [`Stream::send`].
    pub fn message_size(&self) -> usize {
        self.scheduler.message_size()
    }

    pub async fn receive(&self) -> Result<Message, LinkError> {
        let mut reader = self;
        Message::read(&mut reader).await
    }

    /// Sends a message of a few bytes, without waiting for a turn.
    pub async fn send_control(&self, message: &Message) -> io::Result<()> {
        self.write_all(&message.encode()).await
    }

    /// Sends bytes when the scheduler gives them a turn.
    pub async fn send(&self, bytes: &[u8], rank: Rank) -> io::Result<()> {
        let _held = self.scheduler.hold_message();
        let mut turn = Some(self.scheduler.turn(rank, bytes.len()).await);
        let mut write = pin!(self.write_all(bytes));
        poll_fn(|cx| {
            let written = write.as_mut().poll(cx);
            // The turn ends after one try, so that a stream whose window is full holds up no other.
            drop(turn.take());
            written
        })
        .await
    }

    async fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        let _writing = self.writing.lock().await;
        while !bytes.is_empty() {
            let len = poll_fn(|cx| Pin::new(lock(&self.inner).get_mut()).poll_write(cx, bytes)).await?;
            bytes = &bytes[len..];
        }
        Ok(())
    }
}

impl AsyncRead for &Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *lock(&self.inner)).poll_read(cx, into)
    }
}
