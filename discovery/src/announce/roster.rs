//! The peers that an engine hears.
//!
//! A peer usually has one *sender*: an address, a port and a boot. A new sender of a known peer means that it moved
//! or restarted, so it supersedes the others at once. If a superseded sender speaks again, two things share the
//! identity. Both then count, in a fixed order, so that the peer's description holds still instead of alternating.
//!
//! Gateways are the exception. Several may rightly announce one remote peer, so none supersedes another. The one with
//! the shortest path describes the peer, and the rest stand by.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::wire::Form;
use super::{Announcement, Dropped, PROTOCOL, TIMEOUT_INTERVALS};
use crate::{Peer, PeerEvent, PeerId, Service, printable};

const MAX_SENDERS: usize = 8;
/// Timeouts are checked no more often than this, so that a mass loss costs few passes over the table.
const SWEEP_GAP: Duration = Duration::from_millis(50);
/// The attribute that lists other senders of the same identity.
const DUPLICATES: &str = "lanyard.dev/duplicates";

#[derive(Debug)]
struct Sender {
    address: Ipv4Addr,
    says: Announcement,
    form: Form,
    expires: Instant,
    superseded: bool,
}

impl Sender {
    fn endpoint(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.address, self.says.port)
    }

    fn key(&self) -> (SocketAddrV4, Option<u32>) {
        (self.endpoint(), self.says.boot_nonce())
    }
}

#[derive(Debug, Default)]
struct Entry {
    senders: Vec<Sender>,
    reported: Option<Arc<Peer>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Heard {
    /// A node that has just started, restarted or moved, and does not know us yet.
    Newcomer,
    Known,
}

#[derive(Debug)]
pub(super) struct Roster {
    entries: HashMap<PeerId, Entry>,
    /// Finds a node that has a stable id from what its version 1 frames carry.
    aliases: HashMap<(PeerId, SocketAddrV4), PeerId>,
    events: VecDeque<PeerEvent>,
    next_sweep: Option<Instant>,
    capacity: usize,
    default_timeout: Duration,
}

impl Roster {
    pub fn new(capacity: usize, default_timeout: Duration) -> Self {
        let (entries, aliases, events) = Default::default();
        Self { entries, aliases, events, next_sweep: None, capacity, default_timeout }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_sweep
    }

    /// The default form, and each other that a live version 1 peer uses.
    pub fn version_1_forms(&self) -> Vec<Form> {
        let senders = || self.entries.values().flat_map(|entry| &entry.senders);
        let is_used =
            |&form: &Form| form == Form::default() || senders().any(|s| s.form == form && s.says.extension.is_none());
        Form::ALL.into_iter().filter(is_used).collect()
    }

    /// The address and the announcement that describe a peer.
    pub fn source(&self, id: &PeerId) -> Option<(Ipv4Addr, &Announcement)> {
        let first = self.entries.get(id)?.senders.iter().find(|sender| !sender.superseded)?;
        Some((first.address, &first.says))
    }

    pub fn hear(&mut self, now: Instant, address: Ipv4Addr, form: Form, says: Announcement) -> Result<Heard, Dropped> {
        let id = says.peer_id();
        let expires = now + timeout(&says, self.default_timeout);
        let mut sender = Sender { address, expires, says, form, superseded: false };
        let key @ (endpoint, _) = sender.key();
        match &mut sender.says.extension {
            Some(extension) if extension.goodbye => {
                self.remove(&id, |other| other.key() == key, PeerEvent::Departed);
                return Ok(Heard::Known);
            }
            Some(extension) => extension.solicit = false,
            None if self.refresh_twin(now, &id, endpoint) => return Ok(Heard::Known),
            None => {}
        }

        if !self.entries.contains_key(&id) && self.entries.len() >= self.capacity {
            return Err(Dropped::TableFull);
        }
        let alias = sender.says.stable_id().map(|_| sender.says.version_1_id()).filter(|alias| *alias != id);
        let entry = self.entries.entry(id.clone()).or_default();
        let (heard, changed) = entry.admit(sender)?;
        self.next_sweep = Some(self.next_sweep.map_or(expires, |sweep| sweep.min(expires)));
        if changed {
            self.events.extend(entry.report(&id));
            if let Some(alias) = alias {
                // Its version 1 frame may have come first, and been taken for a peer of its own.
                self.remove(&alias, |other| other.key() == (endpoint, None), PeerEvent::Departed);
                self.add_alias(alias, endpoint, id);
            }
        }
        Ok(heard)
    }

    pub fn expire(&mut self, now: Instant) {
        if self.next_sweep.is_none_or(|sweep| now < sweep) {
            return;
        }
        let overdue = |(_, entry): &(&PeerId, &Entry)| entry.senders.iter().any(|sender| sender.expires <= now);
        let mut ids: Vec<PeerId> = self.entries.iter().filter(overdue).map(|(id, _)| id.clone()).collect();
        ids.sort();
        for id in ids {
            self.remove(&id, |sender| sender.expires <= now, PeerEvent::Lost);
        }
        let earliest = self.entries.values().flat_map(|entry| &entry.senders).map(|sender| sender.expires).min();
        self.next_sweep = earliest.map(|earliest| earliest.max(now + SWEEP_GAP));
    }

    /// A version 2 node also sends version 1 frames, for old peers. Here they only show that it is alive.
    fn refresh_twin(&mut self, now: Instant, id: &PeerId, endpoint: SocketAddrV4) -> bool {
        let alias = self.aliases.get(&(id.clone(), endpoint));
        let id = alias.filter(|id| self.entries.contains_key(id)).unwrap_or(id);
        let senders = self.entries.get_mut(id).into_iter().flat_map(|entry| &mut entry.senders);
        let mut twins = senders.filter(|s| s.endpoint() == endpoint && s.says.extension.is_some() && !s.superseded);
        let Some(twin) = twins.next() else { return false };
        // With two boots at one endpoint the frame could be either's, and would keep a dead one alive.
        if twins.next().is_none() {
            twin.expires = now + timeout(&twin.says, self.default_timeout);
        }
        true
    }

    fn add_alias(&mut self, alias: PeerId, endpoint: SocketAddrV4, id: PeerId) {
        if self.aliases.len() >= 2 * MAX_SENDERS * self.entries.len() {
            let entries = &self.entries;
            self.aliases.retain(|(alias, endpoint), id| {
                let is_aliased = |s: &Sender| s.endpoint() == *endpoint && s.says.version_1_id() == *alias;
                entries.get(id).is_some_and(|entry| entry.senders.iter().any(is_aliased))
            });
        }
        self.aliases.insert((alias, endpoint), id);
    }

    fn remove(&mut self, id: &PeerId, is_gone: impl Fn(&Sender) -> bool, ending: fn(PeerId) -> PeerEvent) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        entry.senders.retain(|sender| !is_gone(sender));
        if entry.senders.iter().all(|sender| sender.superseded) {
            self.entries.remove(id);
            self.events.push_back(ending(id.clone()));
        } else {
            self.events.extend(entry.report(id));
        }
    }
}

fn timeout(says: &Announcement, default: Duration) -> Duration {
    let interval = says.extension.as_ref().and_then(|extension| extension.interval);
    interval.map_or(default, |interval| interval * TIMEOUT_INTERVALS)
}

impl Entry {
    /// Records a sender, and says whether the peer's description may have changed.
    fn admit(&mut self, sender: Sender) -> Result<(Heard, bool), Dropped> {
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
        for other in &mut self.senders {
            other.superseded |= !is_relayed || other.endpoint() == sender.endpoint();
        }
        self.senders.reserve_exact(1);
        self.senders.push(sender);
        self.sort();
        Ok((if is_relayed { Heard::Known } else { Heard::Newcomer }, true))
    }

    fn sort(&mut self) {
        self.senders.sort_by_key(|sender| (sender.says.via().len(), sender.key()));
    }

    fn report(&mut self, id: &PeerId) -> Option<PeerEvent> {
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
