//! Turns other hosts' beacons and heartbeats into changes of the peer table.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::host::{Host, Offer, Witness};
use super::index::{Index, Key, Spelling};
use super::requests::{Channel, RequestSchedule};
use super::wire::{Beacon, ServiceId};
use super::{ALL_ANSWERS, Dropped, Heartbeat, TICK};
use crate::table::{Admitted, Claim, Ending, EntryMut, PeerTable, Wait};
use crate::{Liveness, PeerId, SenderKey};

/// A host sends the beacons of all its services within this.
const BURST: Duration = Duration::from_millis(150);
/// What a restarted host has not offered this recently is left from its last run.
const SAME_RUN: Duration = Duration::from_secs(2);
const MAX_SERVICES: usize = 16;
/// A host has restarted or moved if it does not answer at its old place within this.
const MOVE_WAIT: Wait = Wait::Answer(Duration::from_secs(2));
/// A host that has missed an answer is asked this many times in each timeout, so that a link may lose a third of them.
const URGENT_REQUESTS: u32 = 16;

/// A beacon of one of the engine's groups, and where it came from.
#[derive(Debug)]
pub(super) struct Heard {
    pub beacon: Beacon,
    pub group: Arc<str>,
    pub from: Ipv4Addr,
    pub channel: Channel,
    pub spelling: Spelling,
}

impl Heard {
    fn peer_id(&self) -> PeerId {
        PeerId::new(&format!("{}/{}", self.group, self.beacon.host))
    }
}

#[derive(Debug)]
pub(super) struct Hosts {
    pub table: PeerTable<Host, Heard>,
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
        let claim = Claim { id: id.as_str(), sender: self.key_of(&id, &heard), wait: MOVE_WAIT };
        match self.table.identify(now, claim, |_| false, heard)? {
            Some(admitted) => self.admit(now, admitted, requests),
            None => Ok(()),
        }
    }

    /// Attends to the hosts that share a name.
    pub fn settle_identities(&mut self, now: Instant, requests: &mut RequestSchedule) {
        while let Some(admitted) = self.table.poll_admitted(now) {
            let from = admitted.message.from;
            let result = self.admit(now, admitted, requests);
            self.table.refusals.record(now, from.into(), result);
        }
        while let Some(row) = self.table.poll_question() {
            if let Some(host) = self.table.state(row.as_str())
                && let Some(&service) = host.services.keys().next()
            {
                requests.urge(now, host.channel, service, Duration::ZERO);
            }
        }
    }

    /// The key of the program that has sent a beacon. Each beacon names only one of a program's ports, so a known host
    /// or a challenger lends its key where it may be that program.
    fn key_of(&self, id: &PeerId, heard: &Heard) -> SenderKey {
        let Beacon { service, port, .. } = heard.beacon;
        let is_in_subnet = |address: Ipv4Addr| self.table.is_in_subnet(address.into());
        let has_port = |host: &Host| {
            // A satellite speaks on all its interfaces, and a router may carry the group from one to the other.
            let is_same_machine = host.address == heard.from || is_in_subnet(host.address) != is_in_subnet(heard.from);
            is_same_machine && host.services.get(&service).is_some_and(|offer| offer.port == port)
        };
        let lacks_service = |host: &Host| host.address == heard.from && !host.services.contains_key(&service);
        let known = |fits: &dyn Fn(&Host) -> bool| {
            let (row, _) = self.table.rows_of(id.as_str()).find(|(_, host)| fits(host))?;
            Some(self.table.liveness(row.as_str())?.sender)
        };
        let challenger = || self.table.challengers(id.as_str()).find(|key| key.address() == heard.from);
        let key = known(&has_port).or_else(challenger).or_else(|| known(&lacks_service));
        key.unwrap_or(SenderKey::new(heard.from, port))
    }

    fn admit(
        &mut self,
        now: Instant,
        admitted: Admitted<Heard>,
        requests: &mut RequestSchedule,
    ) -> Result<(), Dropped> {
        let Admitted { row, heard: came, message: Heard { beacon, group, from, channel, spelling } } = admitted;
        let subnet = self.table.subnet();
        let is_in_subnet = |address| subnet.is_some_and(|subnet| subnet.contains(&address));
        let liveness = Liveness { sender: SenderKey::new(from, beacon.port), heard: came, timeout: self.timeout };
        let new_host = || Host::new(now, beacon.host, group, channel, spelling, from);
        let mut entry = self.table.get_or_insert(row.as_str(), liveness, new_host)?;
        let is_alive = now < entry.liveness().expires();
        let has_port = entry.state().services.get(&beacon.service).is_some_and(|offer| offer.port == beacon.port);
        // It is the same offer, from an address that is of less use.
        if is_alive && has_port && is_in_subnet(entry.state().address) && !is_in_subnet(from) {
            return Ok(());
        }
        let host = entry.state_mut();
        let old = host.services.get(&beacon.service);
        if old.is_none() && host.services.len() >= MAX_SERVICES {
            return Err(Dropped::TableFull);
        }
        let has_moved = host.address != from;
        let is_new_run = has_moved || host.services.is_empty() || old.is_some_and(|old| old.port != beacon.port);
        if is_new_run {
            host.services.retain(|_, offer| came < offer.heard + SAME_RUN);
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
        host.services.insert(beacon.service, Offer { port: beacon.port, heard: came });
        host.last_offer = came;
        host.address = from;
        if spelling == Spelling::LowerCase {
            host.spelling = spelling;
        }
        // While its heartbeats come, they alone say how long it may stay silent.
        if host.is_beating {
            let Liveness { heard, timeout, .. } = entry.liveness();
            entry.keep_alive(heard, timeout);
        } else {
            host.channel = channel;
            entry.keep_alive(came, self.timeout);
        }
        self.index.set(entry.id(), entry.keys(now));
        review_soon(now, &mut entry);
        Ok(())
    }

    pub fn take_depart(&mut self, now: Instant, heard: &Heard) {
        let id = heard.peer_id();
        let key = self.key_of(&id, heard);
        let Some(row) = self.table.row_of(id.as_str(), key, |_| false) else {
            // It withdraws a challenger, if it is from one.
            self.table.identify_goodbye(id.as_str(), key, |_| false);
            return;
        };
        let Some(mut entry) = self.table.get_mut(row.as_str()) else { return };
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

        let polled = entry.polled_service(now);
        let overdue_at = entry.overdue_at(self.timeout);
        let urgent_gap = self.timeout / URGENT_REQUESTS;
        let next_poll = polled.map(|_| if now < overdue_at { overdue_at } else { now + urgent_gap / 2 });
        let next_review = entry.next_review(now).into_iter().chain(next_poll).min();
        entry.set_timer(next_review.map(|due| due.max(now + TICK)));
        self.index.set(id, entry.keys(now));
        let channel = entry.state().channel;
        if let Some(service) = polled {
            self.keep_polling(now, channel, service, requests);
            if now >= overdue_at {
                requests.urge(now, channel, service, urgent_gap);
            }
        }
        for duplicate in self.duplicates_of(now, id) {
            self.review(now, &duplicate, requests);
        }
    }

    /// Another sidecar offers its program to every generation, under two hashes. That is one host, and the hash of its
    /// name as given is the duplicate.
    fn is_duplicate(&self, now: Instant, id: &PeerId) -> bool {
        let Some(host) = self.table.state(id.as_str()) else { return false };
        if host.spelling != Spelling::AsGiven {
            return false;
        }
        let Some(key) = host.endpoint_key(Spelling::LowerCase) else { return false };
        self.index.get(&key).any(|other| self.is_alive(now, other))
    }

    /// The hosts that are [duplicates](Self::is_duplicate) of this one.
    fn duplicates_of(&self, now: Instant, id: &PeerId) -> Vec<PeerId> {
        let Some(host) = self.table.state(id.as_str()) else { return Vec::new() };
        match host.endpoint_key(Spelling::AsGiven) {
            Some(key) if host.spelling == Spelling::LowerCase && self.is_alive(now, id) => {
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
