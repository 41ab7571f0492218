//! The zone's name.

use std::fmt;
use std::str::FromStr;

use hickory_proto::rr::Name;

/// The longest name of a zone. It leaves room for a peer's three labels of 63 characters in a name of 253.
const MAX_LEN: usize = 61;

/// The name of the zone, in lower case and without a final dot.
#[derive(Clone, Debug)]
pub struct ZoneName {
    text: String,
    name: Name,
}

impl ZoneName {
    /// The zone's own name, in wire form.
    pub fn apex(&self) -> &Name {
        &self.name
    }

    /// The full form of a name that is relative to the zone.
    pub fn qualify(&self, inner: &str) -> String {
        format!("{inner}.{}", self.text)
    }

    /// The part of `full` that is inside the zone.
    pub fn inner<'a>(&self, full: &'a str) -> Option<&'a str> {
        full.strip_suffix(&self.text)?.strip_suffix('.')
    }

    /// The wire form of a name inside the zone, if it is short enough to have one.
    pub fn wire(&self, inner: &str) -> Option<Name> {
        Name::from_labels(inner.split('.').chain(self.text.split('.')).map(str::as_bytes)).ok()
    }
}

impl FromStr for ZoneName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim_matches('.').to_ascii_lowercase();
        let is_plain = text.len() <= MAX_LEN && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-.".contains(&b));
        match Name::from_labels(text.split('.').map(str::as_bytes)) {
            Ok(name) if is_plain => Ok(Self { text, name }),
            _ => Err(format!(
                "write a domain such as peers.internal: at most {MAX_LEN} letters, digits, hyphens and dots"
            )),
        }
    }
}

impl fmt::Display for ZoneName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
