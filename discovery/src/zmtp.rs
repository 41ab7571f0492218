//! As much of ZeroMQ's wire protocol, ZMTP 3.0, as a single unauthenticated connection needs.
//!
//! A frame states its own length, and the other end may be anyone, so every message is held to a limit.

const GREETING_LEN: usize = 64;
// These three are the bits of a frame's flags byte.
const MORE: u8 = 1;
const LONG: u8 = 2;
const COMMAND: u8 = 4;
/// The most frames that one message may have.
const MAX_FRAMES: usize = 16;
const SOCKET_TYPE: &[u8] = b"Socket-Type";

/// The message with which a SUB socket asks for everything.
pub const SUBSCRIBE_TO_ALL: &[u8] = &[1];

/// What the other end has said.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The handshake is done. The text is the other end's socket type, such as `PUB`.
    Ready(String),
    /// The frames of one message.
    Message(Vec<Vec<u8>>),
}

/// Why a connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The other end speaks another protocol, a version before 3, or a security mechanism other than NULL.
    #[error("it does not speak ZMTP 3 without security")]
    Foreign,
    /// A message has too many bytes or frames.
    #[error("it sent a message that is too large")]
    Oversized,
}

/// All that a socket of this type has to send before its first message.
pub fn handshake(socket_type: &str) -> Vec<u8> {
    let mut bytes = b"\xff\0\0\0\0\0\0\0\0\x7f\x03\0NULL".to_vec();
    bytes.resize(GREETING_LEN, 0);
    let length = (socket_type.len() as u32).to_be_bytes();
    push_frame(&mut bytes, COMMAND, &[b"\x05READY\x0b", SOCKET_TYPE, &length, socket_type.as_bytes()].concat());
    bytes
}

/// Encodes the frames of one message.
pub fn message(frames: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (n, frame) in frames.iter().enumerate() {
        push_frame(&mut bytes, if n + 1 < frames.len() { MORE } else { 0 }, frame.as_ref());
    }
    bytes
}

fn push_frame(bytes: &mut Vec<u8>, flags: u8, body: &[u8]) {
    match u8::try_from(body.len()) {
        Ok(length) => bytes.extend([flags, length]),
        Err(_) => {
            bytes.push(flags | LONG);
            bytes.extend((body.len() as u64).to_be_bytes());
        }
    }
    bytes.extend(body);
}

/// Reads one connection. Empty it with [`poll`](Self::poll) before each [`push`](Self::push).
#[derive(Debug)]
pub struct Decoder {
    max_message: usize,
    unread: Vec<u8>,
    is_greeted: bool,
    /// The frames that have come of a message that is not yet complete.
    frames: Vec<Vec<u8>>,
}

impl Decoder {
    /// Makes a decoder that refuses a message of more than `max_message` bytes.
    pub fn new(max_message: usize) -> Self {
        Self { max_message, unread: Vec::new(), is_greeted: false, frames: Vec::new() }
    }

    /// Takes in the next bytes.
    pub fn push(&mut self, bytes: &[u8]) {
        self.unread.extend(bytes);
    }

    /// The next event, if all its bytes have come.
    pub fn poll(&mut self) -> Result<Option<Event>, Error> {
        if !self.is_greeted && !self.take_greeting()? {
            return Ok(None);
        }
        while let Some((flags, body)) = self.take_frame()? {
            if flags & COMMAND == 0 {
                self.frames.push(body);
                if flags & MORE == 0 {
                    return Ok(Some(Event::Message(std::mem::take(&mut self.frames))));
                }
            } else if let Some(properties) = body.strip_prefix(b"\x05READY") {
                let name = socket_type(properties).ok_or(Error::Foreign)?;
                return Ok(Some(Event::Ready(name)));
            }
        }
        Ok(None)
    }

    /// Takes the greeting off the unread bytes. Returns false if only a part of it has come.
    fn take_greeting(&mut self) -> Result<bool, Error> {
        let Some(greeting) = self.unread.first_chunk::<GREETING_LEN>() else {
            // The first byte is enough to tell most other protocols apart.
            let may_be_greeting = self.unread.first().is_none_or(|first| *first == 0xff);
            return if may_be_greeting { Ok(false) } else { Err(Error::Foreign) };
        };
        // A greeting starts with a signature, a major and a minor version, and the name of a security mechanism.
        if !matches!(greeting[..17], [0xff, .., 0x7f, 3..=255, _, b'N', b'U', b'L', b'L', 0]) {
            return Err(Error::Foreign);
        }
        self.unread.drain(..GREETING_LEN);
        self.is_greeted = true;
        Ok(true)
    }

    /// Takes the next frame off the unread bytes, if all of it has come, and returns its flags and its body.
    fn take_frame(&mut self) -> Result<Option<(u8, Vec<u8>)>, Error> {
        let Some((&flags, rest)) = self.unread.split_first() else { return Ok(None) };
        let width = if flags & LONG == 0 { 1 } else { 8 };
        let Some((length, rest)) = rest.split_at_checked(width) else { return Ok(None) };
        let length = length.iter().fold(0, |length, &byte| length << 8 | u64::from(byte));
        let room = self.max_message.saturating_sub(self.frames.iter().map(Vec::len).sum());
        if length > room as u64 || self.frames.len() == MAX_FRAMES {
            return Err(Error::Oversized);
        }
        let Some(body) = rest.get(..length as usize).map(<[u8]>::to_vec) else { return Ok(None) };
        self.unread.drain(..1 + width + body.len());
        Ok(Some((flags, body)))
    }
}

/// Finds the socket type among the properties of a READY command.
fn socket_type(mut properties: &[u8]) -> Option<String> {
    loop {
        let name_len = *properties.split_off_first()?;
        let name = properties.split_off(..usize::from(name_len))?;
        let value_len = u32::from_be_bytes(properties.split_off(..4)?.try_into().ok()?);
        let value = properties.split_off(..value_len as usize)?;
        if name.eq_ignore_ascii_case(SOCKET_TYPE) {
            return Some(crate::printable(value));
        }
    }
}
