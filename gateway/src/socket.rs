//! The link's TCP connection, beneath TLS.
//!
//! It reads ahead for two reasons. Large reads save system calls. And yamux stops reading while it has a ping to
//! answer and cannot write, so two saturated ends could wait for each other for ever; a blocked writer here goes on
//! taking in what the other end sends.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const READ_SIZE: usize = 128 * 1024;
/// The most unread bytes that a blocked writer takes in.
const MAX_READ_AHEAD: usize = 8 << 20;
/// The most unsent bytes in the kernel's queue. It is small because data that waits in this process can still be
/// overtaken by another stream's, and data in the kernel's queue cannot.
const MAX_UNSENT: u32 = 256 * 1024;

/// A TCP stream that goes on reading while a write is blocked.
#[derive(Debug)]
pub struct Socket {
    stream: TcpStream,
    buffer: Vec<u8>,
    /// How many bytes at the start of `buffer` have been passed to the reader.
    consumed: usize,
    /// Set whenever bytes arrive, so that a link that is merely busy is not taken for dead.
    pub has_received: Arc<AtomicBool>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT)?;
        Ok(Self { stream, buffer: Vec::new(), consumed: 0, has_received: Arc::default() })
    }

    /// Reads more into the buffer, and returns the number of bytes that it read.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.consumed == self.buffer.len() || self.consumed > MAX_READ_AHEAD {
            self.buffer.drain(..self.consumed);
            self.consumed = 0;
        }
        self.buffer.reserve(READ_SIZE);
        let read = std::pin::pin!(tokio::io::AsyncReadExt::read_buf(&mut self.stream, &mut self.buffer)).poll(cx);
        if matches!(read, Poll::Ready(Ok(1..))) {
            self.has_received.store(true, Ordering::Relaxed);
        }
        read
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.consumed == self.buffer.len() {
            ready!(self.poll_fill(cx))?;
        }
        let len = into.remaining().min(self.buffer.len() - self.consumed);
        into.put_slice(&self.buffer[self.consumed..][..len]);
        self.consumed += len;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bytes);
        while written.is_pending() && self.buffer.len() - self.consumed < MAX_READ_AHEAD {
            match self.poll_fill(cx)? {
                // The reader may be waiting for these bytes, and the socket will not wake it for them.
                Poll::Ready(1..) => cx.waker().wake_by_ref(),
                _ => break,
            }
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
