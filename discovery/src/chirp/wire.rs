//! The 42 bytes of a beacon.

use std::fmt;
use std::str::FromStr;

use md5::{Digest, Md5};

/// The length of every beacon.
pub const LEN: usize = 42;
const HEADER: &[u8] = b"CHIRP\x01";
const SERVICE_NAMES: [&str; 4] = ["control", "heartbeat", "monitoring", "data"];

/// A group's or a host's identifier: the MD5 of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uuid(pub [u8; 16]);

/// What a port is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceId(u8);

/// What a beacon says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The sender asks who has this service.
    Request = 1,
    /// The sender has this service.
    Offer = 2,
    /// The sender has stopped offering this service.
    Depart = 3,
}

/// One datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Beacon {
    pub kind: Kind,
    pub group: Uuid,
    pub host: Uuid,
    pub service: ServiceId,
    pub port: u16,
}

impl Uuid {
    /// The two identifiers that a name may have: the hash of the name in lower case, and the hash of the name as it is.
    pub fn both_of(name: &str) -> [Self; 2] {
        [&name.to_lowercase(), name].map(|name| Self(Md5::digest(name).into()))
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            let hyphen = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
            write!(f, "{hyphen}{byte:02x}")?;
        }
        Ok(())
    }
}

impl ServiceId {
    /// The service on which a host publishes its name, its state and its heartbeats.
    pub const HEARTBEAT: Self = Self(2);
    /// The only services that may be sent in a beacon. Any other stops a real satellite's discovery for good.
    pub const KNOWN: [Self; 4] = [Self::HEARTBEAT, Self(1), Self(3), Self(4)];
}

impl FromStr for ServiceId {
    type Err = &'static str;

    /// Reads the name or the number of one of [`KNOWN`](Self::KNOWN).
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_named = |id: &Self| text.trim().eq_ignore_ascii_case(&id.to_string()) || text.trim().parse() == Ok(id.0);
        Self::KNOWN.into_iter().find(is_named).ok_or("the services are control, heartbeat, monitoring and data")
    }
}

impl fmt::Display for ServiceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match SERVICE_NAMES.get(usize::from(self.0).wrapping_sub(1)) {
            Some(name) => f.write_str(name),
            None => write!(f, "service-{}", self.0),
        }
    }
}

impl Beacon {
    /// Reads a datagram, or returns `None` if it is not a beacon. The specification spells the header in either case.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (header, body) = bytes.split_at_checked(HEADER.len())?;
        if !header.eq_ignore_ascii_case(HEADER) {
            return None;
        }
        let (&kind, body) = body.split_first()?;
        let (&group, body) = body.split_first_chunk()?;
        let (&host, &[service, high, low]) = body.split_first_chunk()? else { return None };
        Some(Self {
            kind: [Kind::Request, Kind::Offer, Kind::Depart].into_iter().find(|known| *known as u8 == kind)?,
            group: Uuid(group),
            host: Uuid(host),
            service: ServiceId(service),
            port: u16::from_be_bytes([high, low]),
        })
    }

    /// Encodes the beacon.
    pub fn encode(&self) -> Vec<u8> {
        [HEADER, &[self.kind as u8], &self.group.0, &self.host.0, &[self.service.0], &self.port.to_be_bytes()].concat()
    }
}
