//! Reads server-sent events. Krill's have no names, so only their data is kept.

/// The longest event.
const MAX_EVENT: usize = 256 * 1024;

/// An event was longer than 256 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an event is longer than 256 KiB")]
pub struct Oversized;

/// One response's body, in whatever pieces it comes.
#[derive(Debug, Default)]
pub struct EventStream {
    line: Vec<u8>,
    data: Vec<u8>,
    follows_return: bool,
}

impl EventStream {
    /// The data of each event that these bytes complete.
    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<Vec<u8>>, Oversized> {
        let mut events = Vec::new();
        for &byte in bytes {
            match (std::mem::replace(&mut self.follows_return, byte == b'\r'), byte) {
                (true, b'\n') => {}
                (_, b'\r' | b'\n') => events.extend(self.end_line()),
                _ if self.line.len() + self.data.len() >= MAX_EVENT => return Err(Oversized),
                _ => self.line.push(byte),
            }
        }
        Ok(events)
    }

    fn end_line(&mut self) -> Option<Vec<u8>> {
        let line = std::mem::take(&mut self.line);
        if line.is_empty() {
            return self.data.pop().map(|_| std::mem::take(&mut self.data));
        }
        let value = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).strip_prefix(b"data:")?;
        self.data.extend(value.strip_prefix(b" ").unwrap_or(value).iter().chain(b"\n"));
        None
    }
}
