//! The peers that this gateway offers. It is also the whole list of places that the other end can have it connect to.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddrV4;
use std::sync::Arc;

use ipnet::Ipv4Net;
use lanyard_discovery::PeerId;
use lanyard_discovery::announce::Announcement;

use crate::mailbox::{Mailbox, Readers};

/// A peer's network, and its id there.
pub type Origin = (Ipv4Net, PeerId);

/// One way to reach an exported peer.
#[derive(Debug)]
pub struct Offer {
    /// The announcement that is sent over the link.
    pub announcement: Arc<Announcement>,
    /// The peer's address on this site's LAN.
    pub target: SocketAddrV4,
}

/// The table of exported peers.
#[derive(Debug, Default)]
pub struct Exports {
    /// The offers for each peer, by the id that the other end knows it by. A peer that is heard on two networks has two
    /// offers, but is announced once.
    offers: HashMap<PeerId, BTreeMap<Origin, Offer>>,
    /// The id under which each origin is offered.
    ids: HashMap<Origin, PeerId>,
    readers: Readers,
}

impl Exports {
    pub fn len(&self) -> usize {
        self.offers.len()
    }

    /// Where to connect for a peer, best first.
    pub fn targets(&self, id: &PeerId) -> Vec<SocketAddrV4> {
        let Some(offers) = self.offers.get(id) else { return Vec::new() };
        let mut offers: Vec<&Offer> = offers.values().collect();
        offers.sort_by_key(|offer| offer.announcement.via().len());
        offers.into_iter().map(|offer| offer.target).filter(|target| target.port() != 0).collect()
    }

    /// A mailbox that holds every exported peer, and receives each later change.
    pub fn follow(&mut self) -> Arc<Mailbox> {
        let current: Vec<_> = self.offers.keys().filter_map(|id| Some((id.clone(), self.best(id)?))).collect();
        self.readers.add(current.into_iter())
    }

    /// Sets or removes the offer from one origin. Readers are told only if the peer's best announcement changes.
    pub fn set(&mut self, origin: Origin, offer: Option<Offer>) {
        let new_id = offer.as_ref().map(|offer| offer.announcement.peer_id());
        let Some(id) = new_id.or_else(|| self.ids.get(&origin).cloned()) else { return };
        let before = self.best(&id);
        let offers = self.offers.entry(id.clone()).or_default();
        match offer {
            Some(offer) => {
                offers.insert(origin.clone(), offer);
                self.ids.insert(origin, id.clone());
            }
            None => {
                offers.remove(&origin);
                self.ids.remove(&origin);
            }
        }
        let after = self.best(&id);
        if after.is_none() {
            self.offers.remove(&id);
        }
        if after != before {
            self.readers.publish(&id, &after);
        }
    }

    /// Of a peer's announcements, the one that has crossed the fewest links.
    fn best(&self, id: &PeerId) -> Option<Arc<Announcement>> {
        let announcements = self.offers.get(id)?.values().map(|offer| &offer.announcement);
        announcements.min_by_key(|announcement| announcement.via().len()).cloned()
    }
}
