//! One device in the table, and the peer that it makes.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;

use super::aliases::Clues;
use super::device::{Details, Device, Stored, URL_ATTRIBUTE, UUID_ATTRIBUTE};
use super::dialect::Dialect;
use crate::{DeviceUrl, Peer, PeerId, Roles, SenderKey, Service, Stream, weight};

/// A device, as one datagram from `source` has shown it.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    /// The id that it is known by.
    pub id: PeerId,
    pub source: Ipv4Addr,
    pub device: Device,
}

impl Sighting {
    pub fn sender(&self) -> SenderKey {
        SenderKey::new(self.source, self.device.url.as_ref().map_or(0, DeviceUrl::port))
    }

    /// Its URL as it is shown.
    pub fn url(&self) -> Option<String> {
        self.device.url.as_ref()?.published(self.source.into(), None)
    }

    pub fn clues<D: Dialect>(&self) -> Clues {
        Clues::new(&self.device.name, &self.attributes(), D::MODEL_ATTRIBUTE)
    }

    /// Whether both are of one device. It may speak from each of its addresses, and then names them all.
    pub fn is_same_device(&self, other: &Self) -> bool {
        let names_both = |sighting: &Self| {
            [self.source, other.source].iter().all(|source| sighting.device.advertised.contains(source))
        };
        let is_same_host = self.source == other.source || (names_both(self) && names_both(other));
        is_same_host && self.device.uuid == other.device.uuid
    }

    fn attributes(&self) -> BTreeMap<String, String> {
        let mut attributes = self.device.attributes.clone();
        attributes.insert(UUID_ATTRIBUTE.to_owned(), self.device.uuid.clone());
        attributes.extend(self.url().map(|url| (URL_ATTRIBUTE.to_owned(), url)));
        attributes
    }
}

/// What the table keeps of one device.
#[derive(Debug)]
pub(super) struct Row {
    pub sighting: Sighting,
    pub details: Details,
    /// How often it has been asked since it was last heard.
    pub attempts: u32,
    /// Whether it has said goodbye, and has not been heard since.
    pub is_leaving: bool,
}

impl Row {
    pub fn weight(&self) -> usize {
        weight(&self.sighting.attributes()) + self.details.weight()
    }

    /// The peer that it is on `subnet`.
    pub fn describe<D: Dialect>(&self, subnet: Option<Ipv4Net>) -> Peer {
        let Sighting { id, source, device } = &self.sighting;
        let mut attributes = self.sighting.attributes();
        attributes.extend(self.details.attributes.clone());
        let names = [self.details.name.as_ref(), Some(&device.name), attributes.get(D::MODEL_ATTRIBUTE)];
        let instance = names.into_iter().flatten().find(|name| !name.is_empty()).map_or(id.as_str(), String::as_str);
        let mut peer = Peer::new(D::PROTOCOL, id.clone(), format!("{}:{instance}", D::PROTOCOL));

        // The addresses in a device's URLs are often stale, so they count only if its source is on another subnet.
        let is_near = |address: &&Ipv4Addr| subnet.is_some_and(|subnet| subnet.contains(*address));
        let address = if is_near(&source) { source } else { device.advertised.iter().find(is_near).unwrap_or(source) };
        let address = IpAddr::from(*address);
        peer.addresses = vec![address];
        peer.streams = self.details.streams.iter().map(|stream| at_address(stream, address)).collect();
        peer.services.extend(device.url.as_ref().map(|url| Service::tcp(D::SERVICE, url.port())));
        let main_stream = peer.streams.iter().find_map(|stream| DeviceUrl::parse(stream.url.as_ref()?));
        peer.services.extend(main_stream.map(|url| Service::tcp(url.scheme(), url.port())));
        if device.is_source || !peer.streams.is_empty() {
            peer.roles = Roles::SOURCE;
        }
        peer.session.clone_from(&device.session);
        peer.attributes = attributes;
        peer.replaces_observer = self.details.replaces_observer;
        peer
    }
}

/// A stream whose URL has the device's present address. So a move needs no new question to the device.
fn at_address(stream: &Stream, address: IpAddr) -> Stream {
    let url = stream.url.as_deref().and_then(DeviceUrl::parse).and_then(|url| url.published(address, None));
    Stream { url, ..stream.clone() }
}

/// The details that a PeerNode holds.
pub(super) fn details_of<D: Dialect>(stored: &Stored) -> Details {
    let mut attributes = stored.attributes.clone();
    attributes.retain(|key, _| D::DETAIL_ATTRIBUTES.contains(&key.as_str()));
    let name = if D::IS_NAMED_BY_DETAILS && !attributes.is_empty() { Some(stored.name.clone()) } else { None };
    Details { name, attributes, streams: stored.streams.clone(), replaces_observer: false }
}
