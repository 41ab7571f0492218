//! What differs between the protocols that search.

use std::net::SocketAddrV4;

use super::device::Device;
use super::dropped::Dropped;
use crate::shortened;

/// The most bytes of a UUID that are kept. A PeerNode's session holds no more.
const MAX_UUID: usize = 128;

/// What a datagram says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A device is there.
    Here(Device),
    /// The device with this UUID is still there. That is too little to make a peer.
    Alive(String),
    /// The device with this UUID is leaving.
    Goodbye(String),
}

/// One datagram with which to ask a quiet device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    /// It goes to the device's own address.
    Direct(Vec<u8>),
    /// It goes to the group.
    ToGroup(Vec<u8>),
}

/// One protocol's wire format, and how its devices are described.
pub trait Dialect {
    /// The value of `spec.protocol`, and the namespace of its peers' names.
    const PROTOCOL: &'static str;
    /// Where searches and announcements go.
    const GROUP: SocketAddrV4;
    /// The name of the service at a device's URL.
    const SERVICE: &'static str;
    /// The attribute that tells one model from another.
    const MODEL_ATTRIBUTE: &'static str;
    /// The attributes that are learned by HTTP.
    const DETAIL_ATTRIBUTES: &'static [&'static str];
    /// Whether a device's name is learned by HTTP too.
    const IS_NAMED_BY_DETAILS: bool;

    /// Reads a datagram.
    fn decode(bytes: &[u8]) -> Result<Vec<Message>, Dropped>;

    /// The datagrams of one search. One that is not `thorough` may leave out those that few devices need.
    fn search(is_thorough: bool, rng: &mut fastrand::Rng) -> Vec<Vec<u8>>;

    /// The datagrams that ask one device whether it is still there. `attempt` counts from 0.
    fn ask(device: &Device, attempt: u32, rng: &mut fastrand::Rng) -> Vec<Question>;
}

/// A UUID as it is compared: in lower case, and without its prefix. It is `None` if nothing is left.
pub(crate) fn plain_uuid(text: &str) -> Option<String> {
    let text = shortened(text, 2 * MAX_UUID).to_lowercase();
    let uuid = text.trim_start_matches("urn:").trim_start_matches("uuid:");
    // An id that ends in `@address` would be taken for a namesake's.
    let uuid = uuid[..uuid.floor_char_boundary(MAX_UUID)].replace('@', "-");
    if uuid.is_empty() { None } else { Some(uuid) }
}
