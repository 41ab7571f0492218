//! Checks an announcement before it is sent.

use super::message::{
    Announcement, MAX_ATTRIBUTE_KEY, MAX_ATTRIBUTES, MAX_DATAGRAM, MAX_HOPS, MAX_NAME, MAX_STABLE_ID, is_attribute_key,
};
use super::wire;

/// Why an announcement cannot be sent.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each variant's message documents it.
pub enum InvalidAnnouncement {
    #[error("the name is {0} bytes long; it must be 1 to {MAX_NAME}")]
    Name(usize),
    #[error("the id is {0} bytes long; it must be 1 to {MAX_STABLE_ID}")]
    StableId(usize),
    #[error("there are {0} attributes; the limit is {MAX_ATTRIBUTES}")]
    Attributes(usize),
    #[error("the attribute key {0:?} must be 1 to {MAX_ATTRIBUTE_KEY} printable ASCII characters, without '='")]
    AttributeKey(String),
    #[error("it has crossed {0} site links; the limit is {MAX_HOPS}")]
    Hops(usize),
    #[error("the announcement takes {0} bytes and the limit is {MAX_DATAGRAM}; shorten its attributes")]
    Size(usize),
}

impl Announcement {
    /// Checks that a node can send this, with room left for a signature.
    pub fn validate(&self) -> Result<(), InvalidAnnouncement> {
        if !(1..=MAX_NAME).contains(&self.name.len()) {
            return Err(InvalidAnnouncement::Name(self.name.len()));
        }
        let Some(extension) = &self.extension else { return Ok(()) };
        if let Some(id) = extension.stable_id.as_ref().filter(|id| !(1..=MAX_STABLE_ID).contains(&id.len())) {
            return Err(InvalidAnnouncement::StableId(id.len()));
        }
        if extension.attributes.len() > MAX_ATTRIBUTES {
            return Err(InvalidAnnouncement::Attributes(extension.attributes.len()));
        }
        if let Some(key) = extension.attributes.keys().find(|key| !is_attribute_key(key.as_bytes())) {
            return Err(InvalidAnnouncement::AttributeKey(key.clone()));
        }
        if extension.via.len() > MAX_HOPS {
            return Err(InvalidAnnouncement::Hops(extension.via.len()));
        }
        let size = wire::largest_size(self);
        if size > MAX_DATAGRAM {
            return Err(InvalidAnnouncement::Size(size));
        }
        Ok(())
    }
}
