//! The senders of one peer, and the description that they add up to.
//!
//! A peer usually has one *sender*: an address, a port and a boot. A new sender of a known peer means that it moved
//! or restarted, so it supersedes the others at once. If a superseded sender speaks again, two things share the
//! identity. Both then count, in a fixed order, so that the peer's description holds still instead of alternating.
//!
//! Gateways are the exception. Several may rightly announce one remote peer, so none supersedes another. The one with
//! the shortest path describes the peer, and the rest stand by.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Instant;

use super::wire::Form;
use super::{Announcement, Dropped, PROTOCOL};
use crate::{Peer, PeerEvent, PeerId, Service, printable, weight};

pub(super) const MAX_SENDERS: usize = 8;
/// The attribute that lists other senders of the same identity.
const DUPLICATES: &str = "lanyard.dev/duplicates";

#[derive(Debug)]
pub(super) struct Sender {
    pub address: Ipv4Addr,
    pub says: Announcement,
    pub form: Form,
    pub expires: Instant,
    pub superseded: bool,
}

impl Sender {
    pub fn endpoint(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.address, self.says.port)
    }

    pub fn key(&self) -> (SocketAddrV4, Option<u32>) {
        (self.endpoint(), self.says.boot_nonce())
    }

    fn weight(&self) -> usize {
        self.says.extension.as_ref().map_or(0, |extension| weight(&extension.attributes))
    }

    /// Takes another's attributes, or none.
    fn take_attributes(&mut self, other: Option<&Self>) {
        if let Some(extension) = &mut self.says.extension {
            let other = other.and_then(|other| other.says.extension.as_ref());
            extension.attributes = other.map(|other| other.attributes.clone()).unwrap_or_default();
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Entry {
    pub senders: Vec<Sender>,
    reported: Option<Arc<Peer>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Heard {
    /// A node that has just started, restarted or moved, and does not know us yet.
    Newcomer,
    Known,
}

impl Entry {
    pub fn weight(&self) -> usize {
        self.senders.iter().map(Sender::weight).sum()
    }

    /// Leaves a sender no heavier than the one that it replaces.
    pub fn forbid_growth(&self, sender: &mut Sender) {
        let superseded =
            || self.senders.iter().find(|other| !other.superseded).filter(|_| sender.says.via().is_empty());
        let replaced = self.senders.iter().find(|known| known.key() == sender.key()).or_else(superseded);
        if sender.weight() > replaced.map_or(0, Sender::weight) {
            sender.take_attributes(replaced);
        }
    }

    /// Records a sender, and says whether the peer's description may have changed.
    pub fn admit(&mut self, sender: Sender) -> Result<(Heard, bool), Dropped> {
        if let Some(known) = self.senders.iter_mut().find(|known| known.key() == sender.key()) {
            let changed = known.superseded || known.says != sender.says;
            *known = sender;
            if changed {
                self.sort();
            }
            return Ok((Heard::Known, changed));
        }
        self.senders.retain(|twin| twin.key() != (sender.endpoint(), None));
        if self.senders.len() >= MAX_SENDERS {
            let spare = self.senders.iter().position(|other| other.superseded).ok_or(Dropped::TableFull)?;
            self.senders.remove(spare);
        }
        let is_relayed = !sender.says.via().is_empty();
        for other in self.senders.iter_mut().filter(|other| !is_relayed || other.endpoint() == sender.endpoint()) {
            other.superseded = true;
            other.take_attributes(None);
        }
        self.senders.reserve_exact(1);
        self.senders.push(sender);
        self.sort();
        Ok((if is_relayed { Heard::Known } else { Heard::Newcomer }, true))
    }

    fn sort(&mut self) {
        self.senders.sort_by_key(|sender| (sender.says.via().len(), sender.key()));
    }

    pub fn report(&mut self, id: &PeerId) -> Option<PeerEvent> {
        let peer = self.describe(id)?;
        if self.reported.as_deref() == Some(&peer) {
            return None;
        }
        Some(PeerEvent::Present(self.reported.insert(Arc::new(peer)).clone()))
    }

    fn describe(&self, id: &PeerId) -> Option<Peer> {
        let current = || self.senders.iter().filter(|sender| !sender.superseded);
        let first = current().next()?;
        let says = &first.says;
        let mut peer = Peer::new(PROTOCOL, id.clone(), printable(&says.name));
        (peer.site_id, peer.roles) = (says.site_id, says.roles);
        let is_alike = |other: &&Sender| (other.says.port, other.says.via().len()) == (says.port, says.via().len());
        peer.addresses = current().filter(is_alike).map(|s| s.address.into()).collect();
        peer.addresses.dedup();
        if says.port != 0 {
            peer.services = vec![Service::tcp("transport", says.port)];
        }
        if let Some(extension) = &says.extension {
            let has_nonce = extension.boot_nonce != 0 || extension.via.is_empty();
            peer.session = has_nonce.then(|| format!("{:08x}", extension.boot_nonce));
            peer.via = extension.via.clone();
            peer.attributes = extension.attributes.clone();
        }
        let others: Vec<String> = current().skip(1).map(|sender| sender.endpoint().to_string()).collect();
        if !others.is_empty() && peer.via.is_empty() {
            peer.attributes.insert(DUPLICATES.to_owned(), others.join(","));
        }
        Some(peer)
    }
}
