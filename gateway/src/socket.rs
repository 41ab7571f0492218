//! The link's TCP connection, beneath TLS.
//!
//! It reads ahead for two reasons. Large reads save system calls. And yamux stops reading while it has a ping to
//! answer and cannot write, so two saturated ends could wait for each other for ever; a blocked writer here goes on
//! taking in what the other end sends.
//!
//! It also keeps the kernel's queue of unsent data short, because nothing can overtake what is in there.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::meter::RateMeter;

const READ_SIZE: usize = 128 * 1024;
/// The most unread bytes that a blocked writer takes in.
const MAX_READ_AHEAD: usize = 8 << 20;
/// The smallest quantum, for the slowest links.
pub const MIN_QUANTUM: usize = 2 * 1024;
/// The largest quantum, for the fastest links.
const MAX_QUANTUM: usize = 128 * 1024;
/// The time over which the link's speed is measured.
const RATE_PERIOD: Duration = Duration::from_millis(200);
/// A quantum is this fraction of what is sent in [`RATE_PERIOD`], rounded up to a power of two: 20 to 40 ms of data.
const QUANTA_PER_PERIOD: usize = 10;
/// The kernel's queue is checked once this much has been written, so that small messages need no further system call.
const MAX_UNCHECKED: usize = 1024;

/// What the layers above TLS need to know about the socket.
#[derive(Debug, Default)]
pub struct SocketState {
    has_received: AtomicBool,
    is_write_blocked: AtomicBool,
    quantum: AtomicUsize,
}

impl SocketState {
    /// Whether any bytes have arrived since the last call. A link that is merely busy is thus not taken for dead.
    pub fn take_has_received(&self) -> bool {
        self.has_received.swap(false, Ordering::Relaxed)
    }

    /// Whether data is waiting for room in the kernel's queue.
    pub fn is_write_blocked(&self) -> bool {
        self.is_write_blocked.load(Ordering::Relaxed)
    }

    /// How many bytes the link sends, at its recent speed, in the time that a small message can afford to wait.
    pub fn quantum(&self) -> usize {
        self.quantum.load(Ordering::Relaxed).max(MIN_QUANTUM)
    }
}

/// A TCP stream that goes on reading while a write is blocked.
#[derive(Debug)]
pub struct Socket {
    stream: TcpStream,
    buffer: Vec<u8>,
    /// How many bytes at the start of `buffer` have been passed to the reader.
    consumed: usize,
    send_rate: RateMeter,
    /// The bytes written since the kernel's queue was last found to have room.
    unchecked: usize,
    pub state: Arc<SocketState>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let send_rate = RateMeter::new(RATE_PERIOD, Instant::now());
        Ok(Self { stream, buffer: Vec::new(), consumed: 0, send_rate, unchecked: 0, state: Arc::default() })
    }

    /// Fits the quantum, and the kernel's queue, to the link's recent speed.
    fn adjust_quantum(&mut self, now: Instant) -> io::Result<()> {
        let share = self.send_rate.bytes_per_period(now) / QUANTA_PER_PERIOD;
        let quantum = share.clamp(MIN_QUANTUM, MAX_QUANTUM).next_power_of_two();
        if self.state.quantum.swap(quantum, Ordering::Relaxed) != quantum {
            // The socket counts as writable while less than half of this is unsent.
            SockRef::from(&self.stream).set_tcp_notsent_lowat(2 * quantum as u32)?;
        }
        Ok(())
    }

    /// Waits until less than a quantum is unsent. A write alone would not wait for that, because the kernel adds up to
    /// 64 KiB to its last buffer without looking at the limit.
    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let check = || match poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) {
            Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
            // If the socket has failed, the write reports it.
            _ => Ok(()),
        };
        loop {
            ready!(self.stream.poll_write_ready(cx))?;
            if self.stream.try_io(Interest::WRITABLE, check).is_ok() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>, bytes: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let now = Instant::now();
        self.adjust_quantum(now)?;
        if self.state.quantum() < MAX_QUANTUM && self.unchecked >= MAX_UNCHECKED {
            ready!(self.poll_room(cx))?;
            self.unchecked = 0;
        }
        let len = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, bytes))?;
        self.send_rate.record(now, len);
        self.unchecked = self.unchecked.saturating_add(len);
        Poll::Ready(Ok(len))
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
            self.state.has_received.store(true, Ordering::Relaxed);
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
        let written = self.poll_send(cx, bytes);
        self.state.is_write_blocked.store(written.is_pending(), Ordering::Relaxed);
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
