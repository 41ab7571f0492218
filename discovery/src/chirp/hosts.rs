//! Turns other hosts' beacons and heartbeats into changes of the peer table.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::host::{self, Host, Offer, Witness};
use super::index::{Index, Key};
use super::requests::{Channel, RequestSchedule};
use super::wire::{Beacon, ServiceId};
use super::{ALL_ANSWERS, Dropped, Heartbeat, Medium, TICK};
use crate::PeerId;
use crate::table::{Ending, EntryMut, PeerTable};

/// A host sends the beacons of all its services within this.
const BURST: Duration = Duration::from_millis(150);
/// What a restarted host has not offered this recently is left from its last run.
const SAME_RUN: Duration = Duration::from_secs(2);
const MAX_SERVICES: usize = 16;

/// A beacon of one of the engine's groups, and where it came from.
pub(super) struct Heard {
    pub beacon: Beacon,
    pub group: Arc<str>,
    pub from: Ipv4Addr,
    pub channel: Channel,
}

impl Heard {
    fn peer_id(&self) -> PeerId {
        PeerId::new(&format!("{}/{}", self.group, self.beacon.host))
    }
}

#[derive(Debug)]
pub(super) struct Hosts {
    pub table: PeerTable<Host>,
    /// The changes in where each host's heartbeats should be subscribed to.
    pub subscriptions: VecDeque<(PeerId, Option<SocketAddrV4>)>,
    index: Index,
    witnesses: HashMap<PeerId, Witness>,
    /// The timeout of a host without heartbeats.
    timeout: Duration,
    rng: fastrand::Rng,
}

impl Hosts {
    pub fn new(capacity: usize, timeout: Duration, rng: fastrand::Rng) -> Self {
        Self {
            table: PeerTable::new(capacity),
            subscriptions: VecDeque::new(),
            index: Index::default(),
            witnesses: HashMap::new(),
            timeout,
            rng,
        }
    }

    pub fn has_any_on(&self, channel: Channel) -> bool {
        self.index.contains(&Key::Channel(channel))
    }

    pub fn take_offer(&mut self, now: Instant, heard: Heard, requests: &mut RequestSchedule) -> Result<(), Dropped> {
        let id = heard.peer_id();
        let Heard { beacon, group, from, channel } = heard;
        let liveness = host::liveness(from, now, self.timeout);
        let new_host = || Host::new(now, beacon.host, group, channel, from);
        let mut entry = self.table.get_or_insert(id.as_str(), liveness, new_host)?;
        let host = entry.state_mut();
        let old = host.services.get(&beacon.service);
        if old.is_none() && host.services.len() >= MAX_SERVICES {
            return Err(Dropped::TableFull);
        }
        let is_new_run = host.services.is_empty() || old.is_some_and(|old| old.port != beacon.port);
        if is_new_run {
            host.services.retain(|_, offer| now < offer.heard + SAME_RUN);
            host.settles = now + BURST;
            host.is_beating = false;
            // A generation that neither of the usual two is must be asked in its own way.
            requests.add(channel, now);
            if requests.was_just_asked(now, channel, beacon.service) {
                host.settles = now + ALL_ANSWERS;
                for service in ServiceId::KNOWN {
                    requests.hasten(now, channel, service, SAME_RUN);
                }
            }
        }
        host.services.insert(beacon.service, Offer { port: beacon.port, heard: now });
        host.last_offer = now;
        // While its heartbeats come, they alone say where it is and for how long.
        if !host.is_beating {
            host.address = from;
            host.channel = channel;
            entry.renew(liveness);
        }
        self.index.set(entry.id(), entry.keys(now));
        review_soon(now, &mut entry);
        Ok(())
    }

    pub fn take_depart(&mut self, now: Instant, heard: &Heard) {
        let Some(mut entry) = self.table.get_mut(heard.peer_id().as_str()) else { return };
        let host = entry.state_mut();
        if host.services.get(&heard.beacon.service).is_some_and(|offer| offer.port == heard.beacon.port) {
            host.services.remove(&heard.beacon.service);
            host.settles = now + BURST;
            review_soon(now, &mut entry);
        }
    }

    pub fn take_heartbeat(&mut self, now: Instant, id: &PeerId, beat: Heartbeat) {
        if let Some(mut entry) = self.table.get_mut(id.as_str()) {
            entry.beat(now, beat);
            review_soon(now, &mut entry);
        }
    }

    pub fn set_witnesses(&mut self, now: Instant, witnesses: HashMap<PeerId, Witness>, requests: &mut RequestSchedule) {
        let old = std::mem::replace(&mut self.witnesses, witnesses);
        let all = old.keys().chain(self.witnesses.keys());
        let mut changed: Vec<PeerId> = all.filter(|&id| old.get(id) != self.witnesses.get(id)).cloned().collect();
        changed.sort();
        changed.dedup();
        for id in changed {
            self.review(now, &id, requests);
        }
    }

    /// Reviews the hosts that are due.
    pub fn review_due(&mut self, now: Instant, requests: &mut RequestSchedule) {
        while let Some((id, _)) = self.table.pop_due(now) {
            self.review(now, &id, requests);
        }
    }

    /// Has a service asked for three times in each timeout, if some host's life rests on the answers.
    pub fn keep_polling(&mut self, now: Instant, channel: Channel, service: ServiceId, requests: &mut RequestSchedule) {
        if self.index.contains(&Key::Polled(channel, service)) {
            let interval = self.timeout.mul_f32(0.25 + self.rng.f32() / 20.0);
            requests.hasten(now, channel, service, interval);
        }
    }

    /// Brings all that follows from one host up to date: its report, its subscription, its polling and its timer.
    fn review(&mut self, now: Instant, id: &PeerId, requests: &mut RequestSchedule) {
        let is_duplicate = self.is_duplicate(now, id);
        let Some(mut entry) = self.table.get_mut(id.as_str()) else { return };
        if is_duplicate {
            entry.state_mut().services.clear();
        }
        entry.set_witness(now, self.witnesses.get(id), self.timeout);
        entry.report_changes(now);

        let is_forgotten = entry.is_forgotten(now);
        let host = entry.state_mut();
        let wanted = if is_forgotten || host.is_witnessed { None } else { host.heartbeat_address() };
        if host.subscribed != wanted {
            host.subscribed = wanted;
            self.subscriptions.push_back((id.clone(), wanted));
        }
        if is_forgotten {
            self.index.remove(id);
            self.table.remove(id.as_str(), Ending::Lost);
            return;
        }

        entry.set_timer(entry.next_review(now).map(|due| due.max(now + TICK)));
        self.index.set(id, entry.keys(now));
        let channel = entry.state().channel;
        if let Some(service) = entry.polled_service(now) {
            self.keep_polling(now, channel, service, requests);
        }
        for duplicate in self.duplicates_of(now, id) {
            self.review(now, &duplicate, requests);
        }
    }

    /// Another sidecar offers its program to both generations, under two hashes. That is one host, and the one that
    /// is heard by broadcast is the duplicate.
    fn is_duplicate(&self, now: Instant, id: &PeerId) -> bool {
        let Some(host) = self.table.state(id.as_str()) else { return false };
        if host.medium() != Medium::Broadcast {
            return false;
        }
        let Some(key) = host.endpoint_key(Medium::Multicast) else { return false };
        self.index.get(&key).any(|other| self.is_alive(now, other))
    }

    /// The hosts that are [duplicates](Self::is_duplicate) of this one.
    fn duplicates_of(&self, now: Instant, id: &PeerId) -> Vec<PeerId> {
        let Some(host) = self.table.state(id.as_str()) else { return Vec::new() };
        match host.endpoint_key(Medium::Broadcast) {
            Some(key) if host.medium() == Medium::Multicast && self.is_alive(now, id) => {
                self.index.get(&key).cloned().collect()
            }
            _ => Vec::new(),
        }
    }

    fn is_alive(&self, now: Instant, id: &PeerId) -> bool {
        self.table.liveness(id.as_str()).is_some_and(|liveness| now < liveness.expires())
    }
}

/// Has a host reviewed within a tick, so that a burst of its beacons costs one review.
fn review_soon(now: Instant, entry: &mut EntryMut<'_, Host>) {
    let soon = now + TICK;
    entry.set_timer(Some(entry.timer().map_or(soon, |due| due.min(soon))));
}
