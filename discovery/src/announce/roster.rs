//! The peers that an engine hears.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::senders::{Entry, Heard, MAX_SENDERS, Sender};
use super::wire::Form;
use super::{Announcement, Dropped, TIMEOUT_INTERVALS};
use crate::allowance::Allowance;
use crate::{PeerEvent, PeerId};

/// Timeouts are checked no more often than this, so that a mass loss costs few passes over the table.
const SWEEP_GAP: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Roster {
    entries: HashMap<PeerId, Entry>,
    /// Finds a node that has a stable id from what its version 1 frames carry.
    aliases: HashMap<(PeerId, SocketAddrV4), PeerId>,
    events: VecDeque<PeerEvent>,
    next_sweep: Option<Instant>,
    capacity: usize,
    allowance: Allowance,
    default_timeout: Duration,
}

impl Roster {
    pub fn new(capacity: usize, default_timeout: Duration) -> Self {
        let (entries, aliases, events) = Default::default();
        Self {
            entries,
            aliases,
            events,
            next_sweep: None,
            capacity,
            allowance: Allowance::for_peers(capacity),
            default_timeout,
        }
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

        if !self.entries.contains_key(&id) && (self.entries.len() >= self.capacity || self.allowance.is_spent()) {
            return Err(Dropped::TableFull);
        }
        let alias = sender.says.stable_id().map(|_| sender.says.version_1_id()).filter(|alias| *alias != id);
        let entry = self.entries.entry(id.clone()).or_default();
        if self.allowance.is_spent() {
            entry.forbid_growth(&mut sender);
        }
        let (before, admitted) = (entry.weight(), entry.admit(sender));
        self.allowance.exchange(before, entry.weight());
        let (heard, changed) = admitted?;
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
        let before = entry.weight();
        entry.senders.retain(|sender| !is_gone(sender));
        self.allowance.exchange(before, entry.weight());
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
