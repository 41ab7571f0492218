//! A peer's address, as people write it.

use std::fmt;
use std::str::FromStr;

/// The namespace of a peer whose name has no colon.
const DEFAULT_NAMESPACE: &str = "default";

/// `site_id:namespace:instance`, where the site may be left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerAddress {
    /// The id of the peer's site. `None` means the reader's own site.
    pub site_id: Option<u16>,
    /// The part of the peer's name before its first colon.
    pub namespace: String,
    /// The part of the peer's name after its first colon.
    pub instance: String,
}

impl PeerAddress {
    /// The address of the peer named `name`. A name without a colon is an instance in the namespace `default`.
    pub fn new(site_id: Option<u16>, name: &str) -> Self {
        let (namespace, instance) = name.split_once(':').unwrap_or(("", name));
        let namespace = if namespace.is_empty() { DEFAULT_NAMESPACE } else { namespace };
        Self { site_id, namespace: namespace.to_owned(), instance: instance.to_owned() }
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(site_id) = self.site_id {
            write!(f, "{site_id}:")?;
        }
        write!(f, "{}:{}", self.namespace, self.instance)
    }
}

/// The error for text that is not a [`PeerAddress`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an address; write namespace:instance, or site_id:namespace:instance with an id up to 65535")]
pub struct InvalidAddress(String);

impl FromStr for PeerAddress {
    type Err = InvalidAddress;

    /// The first part is a site id when it is a number and two more parts follow.
    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let invalid = || InvalidAddress(text.to_owned());
        let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        match text.trim().split_once(':') {
            Some((site, name)) if is_number(site) && name.contains(':') => {
                Ok(Self::new(Some(site.parse().map_err(|_| invalid())?), name))
            }
            _ if text.trim().is_empty() => Err(invalid()),
            _ => Ok(Self::new(None, text.trim())),
        }
    }
}
