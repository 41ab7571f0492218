//! One ZeroMQ connection, over any stream.

use std::io;
use std::time::Duration;

use lanyard_discovery::zmtp::{self, Decoder, Event};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The time allowed for the handshake, and for sending each message.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A connection whose handshake is done.
pub struct Connection<S> {
    stream: S,
    decoder: Decoder,
    /// The other end's socket type.
    pub peer_type: String,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    /// Shakes hands as a socket of `own_type`. If the other end breaks the protocol, here or later, the error's kind is
    /// [`io::ErrorKind::InvalidData`].
    pub async fn open(stream: S, own_type: &str, max_message: usize) -> io::Result<Self> {
        let mut connection = Self { stream, decoder: Decoder::new(max_message), peer_type: String::new() };
        connection.write(&zmtp::handshake(own_type)).await?;
        match tokio::time::timeout(TIMEOUT, connection.next()).await?? {
            Event::Ready(peer_type) => Ok(Self { peer_type, ..connection }),
            Event::Message(_) => Err(invalid(zmtp::Error::Foreign)),
        }
    }

    /// Sends the frames as one message.
    pub async fn send(&mut self, frames: &[impl AsRef<[u8]>]) -> io::Result<()> {
        self.write(&zmtp::message(frames)).await
    }

    /// Waits for the next message, and returns its frames.
    pub async fn receive(&mut self) -> io::Result<Vec<Vec<u8>>> {
        match self.next().await? {
            Event::Message(frames) => Ok(frames),
            Event::Ready(_) => Err(invalid(zmtp::Error::Foreign)),
        }
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        tokio::time::timeout(TIMEOUT, self.stream.write_all(bytes)).await?
    }

    async fn next(&mut self) -> io::Result<Event> {
        let mut buffer = [0; 1024];
        loop {
            if let Some(event) = self.decoder.poll().map_err(invalid)? {
                return Ok(event);
            }
            match self.stream.read(&mut buffer).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                len => self.decoder.push(&buffer[..len]),
            }
        }
    }
}

fn invalid(error: zmtp::Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}
