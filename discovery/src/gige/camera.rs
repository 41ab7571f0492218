//! What a camera says of itself, and the peer that this makes.

use std::net::Ipv4Addr;

use super::{PORT, PROTOCOL};
use crate::{Peer, PeerId, Roles, Service, Transport};

/// Each field is printable, and is empty where the camera gives nothing.
#[derive(Debug)]
pub(super) struct Camera {
    pub mac: String,
    pub vendor: String,
    pub model: String,
    pub version: String,
    pub serial: String,
    /// The name that its owner has stored in it.
    pub user_name: String,
}

impl Camera {
    /// Its MAC address if it has one, because the standard lets a camera go without a serial number.
    pub fn id(&self) -> String {
        if self.mac.is_empty() { format!("{}/{}/{}", self.vendor, self.model, self.serial) } else { self.mac.clone() }
    }

    /// `address` is the source of its answer, which is sure to be reachable.
    pub fn describe(self, id: PeerId, address: Ipv4Addr) -> Peer {
        let name = format!("{PROTOCOL}:{}", self.instance_name());
        let mut peer = Peer::new(PROTOCOL, id, name);
        peer.addresses = vec![address.into()];
        peer.services = vec![Service { transport: Transport::Udp, ..Service::tcp("gvcp", PORT) }];
        peer.roles = Roles::SOURCE;
        let attributes = [
            ("vendor", self.vendor),
            ("model", self.model),
            ("serial", self.serial),
            ("version", self.version),
            ("mac", self.mac),
        ];
        for (key, value) in attributes {
            if !value.is_empty() {
                peer.attributes.insert(key.to_owned(), value);
            }
        }
        peer
    }

    /// The name that its owner gave it, or else its model and whatever tells it from others of that model.
    fn instance_name(&self) -> String {
        if !self.user_name.is_empty() {
            return self.user_name.clone();
        }
        let model = if self.model.is_empty() { "camera" } else { &self.model };
        let unit = if self.serial.is_empty() { self.mac.replace(':', "") } else { self.serial.clone() };
        if unit.is_empty() { model.to_owned() } else { format!("{model}-{unit}") }
    }
}
