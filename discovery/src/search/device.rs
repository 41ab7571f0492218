//! What is known of one device: from its datagrams, from asking it, and from its PeerNode.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::{DeviceUrl, PeerId, Stream, weight};

/// The attribute with the UUID that a device has now. Its id is the first that it was heard with.
pub const UUID_ATTRIBUTE: &str = "uuid";
/// The attribute with the URL at which a device says more of itself.
pub const URL_ATTRIBUTE: &str = "url";

/// What a device says of itself in a datagram. All its text is printable.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    /// It is in lower case, and without a prefix such as `urn:uuid:`. It need not have the form of a UUID.
    pub uuid: String,
    /// Where to ask it for more. The host to ask is always the source of its datagram.
    pub url: Option<DeviceUrl>,
    /// The addresses in all the URLs that it has given.
    pub advertised: Vec<Ipv4Addr>,
    /// Its name, or empty if the datagram has none.
    pub name: String,
    /// Changes when it restarts.
    pub session: Option<String>,
    /// Whether it says that it produces media.
    pub is_source: bool,
    /// Protocol detail.
    pub attributes: BTreeMap<String, String>,
}

impl Device {
    /// A device that has given only its UUID.
    pub(crate) fn new(uuid: String) -> Self {
        Self {
            uuid,
            url: None,
            advertised: Vec::new(),
            name: String::new(),
            session: None,
            is_source: false,
            attributes: BTreeMap::new(),
        }
    }

    /// Fills in what this message leaves out from an `earlier` one. A greeting and an answer often differ in that.
    pub(super) fn complete_from(&mut self, earlier: &Self) {
        if self.name.is_empty() {
            self.name.clone_from(&earlier.name);
        }
        self.url = self.url.take().or_else(|| earlier.url.clone());
        self.session = self.session.take().or_else(|| earlier.session.clone());
        self.is_source |= earlier.is_source;
        for (key, value) in &earlier.attributes {
            self.attributes.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }
}

/// What has been learned of a device by HTTP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Details {
    /// The name that it gives there.
    pub name: Option<String>,
    /// Those of its attributes that come from there.
    pub attributes: BTreeMap<String, String>,
    /// Its streams.
    pub streams: Vec<Stream>,
    /// See [`Peer::replaces_observer`](crate::Peer::replaces_observer).
    pub replaces_observer: bool,
}

impl Details {
    pub(super) fn weight(&self) -> usize {
        weight(&self.attributes) + self.streams.iter().map(Stream::weight).sum::<usize>()
    }
}

/// A PeerNode of this protocol on this network. It is how all sidecars come to call a device by one id, and how one
/// that has not asked the device knows its details.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The id that its device claims.
    pub id: PeerId,
    /// The instance in its name.
    pub name: String,
    /// All its attributes.
    pub attributes: BTreeMap<String, String>,
    /// Its streams.
    pub streams: Vec<Stream>,
    /// Whether this sidecar is its observer.
    pub is_own: bool,
}

impl Stored {
    /// A PeerNode with no attributes and no streams, which another sidecar observes.
    pub fn new(id: PeerId, name: String) -> Self {
        Self { id, name, attributes: BTreeMap::new(), streams: Vec::new(), is_own: false }
    }
}
