//! Reads server-sent events. Krill's have no names, so only their data is kept.

/// The size of the longest event, in bytes.
const MAX_EVENT: usize = 256 * 1024;

/// An event was longer than 256 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an event is longer than 256 KiB")]
pub struct Oversized;

/// Reads the body of one response, in whatever pieces it comes.
#[derive(Debug, Default)]
pub struct EventStream {
    /// The line that is being read.
    line: Vec<u8>,
    /// The data of the event that is being read, with a line feed after each of its lines.
    data: Vec<u8>,
    /// Whether the last byte was a carriage return, so that a line feed after it does not end a second line.
    follows_return: bool,
}

impl EventStream {
    /// Takes in the next bytes, and returns the data of each event that they complete.
    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<Vec<u8>>, Oversized> {
        let mut events = Vec::new();
        for &byte in bytes {
            let follows_return = self.follows_return;
            self.follows_return = byte == b'\r';
            match byte {
                b'\n' if follows_return => {}
                b'\r' | b'\n' => {
                    if let Some(data) = self.end_line() {
                        events.push(data);
                    }
                }
                _ if self.line.len() + self.data.len() >= MAX_EVENT => return Err(Oversized),
                _ => self.line.push(byte),
            }
        }
        Ok(events)
    }

    /// Takes in the line that has just ended. An empty line completes an event, whose data is then returned.
    fn end_line(&mut self) -> Option<Vec<u8>> {
        let line = std::mem::take(&mut self.line);
        if line.is_empty() {
            // This removes the last line feed. If there is none, the event has no data and is skipped.
            self.data.pop()?;
            return Some(std::mem::take(&mut self.data));
        }
        let field = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        let value = field.strip_prefix(b"data:")?;
        self.data.extend(value.strip_prefix(b" ").unwrap_or(value));
        self.data.push(b'\n');
        None
    }
}
