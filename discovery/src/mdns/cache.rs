//! The instances that have been heard, their hosts' addresses, and what must be asked about them.
//!
//! A record's TTL says little about its device: it is often over an hour. An instance is therefore alive only while
//! its SRV record keeps being heard, and a quiet one is asked for it. Answers are multicast, so one host's question
//! serves every listener.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};

use super::Dropped;
use super::instance::{self, Attributes};
use super::wire::Question;
use crate::allowance::{Allowance, weight};
use crate::{Peer, PeerEvent};

const SECOND: Duration = Duration::from_secs(1);
/// A quiet instance is asked after 6 to 8 s, then about every 3 s, and is lost after 16.
const ASK_AFTER: Duration = Duration::from_secs(6);
const ASK_AGAIN: Duration = Duration::from_millis(2500);
const LOST_AFTER: Duration = Duration::from_secs(16);
/// Questions that are due this soon go out with one that is due now.
const GATHER: Duration = Duration::from_secs(2);
/// A new instance's other records get this long to follow in another packet, before they are asked for.
const STRAGGLERS: Duration = Duration::from_millis(120);
/// Records are renewed along with the SRV record, so they must last for a few of its rounds.
const SHORTEST_TTL: Duration = Duration::from_secs(60);
const MAX_ADDRESSES: usize = 16;

#[derive(Clone, Copy, Debug)]
struct Life {
    heard: Instant,
    ends: Instant,
}

impl Life {
    fn new(now: Instant, ttl: Duration) -> Self {
        Self { heard: now, ends: now + ttl.max(SHORTEST_TTL) }
    }

    fn is_ageing(&self, now: Instant) -> bool {
        now > self.heard + (self.ends - self.heard) / 2
    }
}

#[derive(Debug)]
struct Instance {
    location: Option<(Name, u16)>,
    text: Option<(Attributes, Life)>,
    found: Instant,
    confirmed: Instant,
    ask_at: Instant,
    /// A goodbye takes effect after a second, unless the record is defended (RFC 6762 §10.1).
    leaves_at: Option<Instant>,
    reported: Option<Arc<Peer>>,
}

#[derive(Debug, Default)]
struct Host {
    addresses: Vec<(IpAddr, Life)>,
    instances: BTreeSet<Name>,
}

#[derive(Debug)]
pub(super) struct Cache {
    instances: HashMap<Name, Instance>,
    /// Only those that an instance points to.
    hosts: HashMap<Name, Host>,
    capacity: usize,
    allowance: Allowance,
    changed: BTreeSet<Name>,
    pub events: VecDeque<PeerEvent>,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        let (instances, hosts, changed, events) = Default::default();
        Self { instances, hosts, capacity, allowance: Allowance::for_peers(capacity), changed, events }
    }

    pub fn has(&self, name: &Name) -> bool {
        self.instances.contains_key(name)
    }

    pub fn add(&mut self, now: Instant, name: &Name, jitter: Duration) -> Result<(), Dropped> {
        if (self.instances.len() >= self.capacity || self.allowance.is_spent()) && !self.has(name) {
            return Err(Dropped::TableFull);
        }
        let ask_at = now + STRAGGLERS + jitter / 16;
        let new = Instance {
            location: None,
            text: None,
            found: now,
            confirmed: now,
            ask_at,
            leaves_at: None,
            reported: None,
        };
        self.instances.entry(name.clone()).or_insert(new).leaves_at = None;
        Ok(())
    }

    pub fn goodbye(&mut self, now: Instant, name: &Name) {
        self.instances.get_mut(name).map(|instance| instance.leaves_at.get_or_insert(now + SECOND));
    }

    /// A goodbye for an SRV record that has been replaced is part of a move, not a departure.
    pub fn is_located_at(&self, name: &Name, location: &(Name, u16)) -> bool {
        self.instances.get(name).is_some_and(|instance| instance.location.as_ref() == Some(location))
    }

    pub fn set_location(&mut self, now: Instant, name: &Name, location: (Name, u16), jitter: Duration) {
        let Some(instance) = self.instances.get_mut(name) else { return };
        (instance.confirmed, instance.leaves_at) = (now, None);
        if instance.reported.is_some() {
            instance.ask_at = now + ASK_AFTER + jitter;
        }
        let old = instance.location.replace(location.clone());
        if old.as_ref() != Some(&location) {
            instance.ask_at = now + STRAGGLERS + jitter / 16;
            self.hosts.entry(location.0.clone()).or_default().instances.insert(name.clone());
            old.filter(|(host, _)| *host != location.0).inspect(|(host, _)| self.leave_host(host, name));
            self.changed.insert(name.clone());
        }
    }

    pub fn set_text(&mut self, now: Instant, name: &Name, entries: &[Vec<u8>], ttl: Duration) {
        if let Some(instance) = self.instances.get_mut(name).filter(|_| !ttl.is_zero()) {
            let (before, mut text) = (instance.weight(), instance::attributes(entries));
            if self.allowance.is_spent() && weight_of(&text) > before {
                text = instance.text.take().map(|(kept, _)| kept).unwrap_or_default();
            }
            self.allowance.exchange(before, weight_of(&text));
            instance.text = Some((text, Life::new(now, ttl)));
            self.changed.insert(name.clone());
        }
    }

    pub fn set_address(&mut self, now: Instant, host: &Name, address: IpAddr, ttl: Duration, flushes: bool) {
        let is_usable = !address.is_loopback() && !address.is_multicast() && !address.is_unspecified();
        let Some(host) = self.hosts.get_mut(host).filter(|_| is_usable) else { return };
        // The rest of a set may follow in other packets, so a flush spares what is new, and takes a second (§10.2).
        for (other, life) in &mut host.addresses {
            let is_flushed =
                flushes && !ttl.is_zero() && other.is_ipv4() == address.is_ipv4() && now > life.heard + SECOND;
            if is_flushed || *other == address {
                life.ends = life.ends.min(now + SECOND);
            }
        }
        match host.addresses.iter().position(|(known, _)| *known == address) {
            _ if ttl.is_zero() => {}
            Some(known) => host.addresses[known].1 = Life::new(now, ttl),
            None if host.addresses.len() >= MAX_ADDRESSES => {}
            None => {
                host.addresses.push((address, Life::new(now, ttl)));
                self.changed.extend(host.instances.iter().cloned());
            }
        }
    }

    /// Another host has asked for an instance's SRV record, and we will hear the answer.
    pub fn overhear(&mut self, now: Instant, name: &Name, jitter: Duration) {
        if let Some(instance) = self.instances.get_mut(name).filter(|instance| instance.reported.is_some()) {
            instance.ask_at = instance.ask_at.max(now + ASK_AGAIN + jitter / 4);
        }
    }

    /// Reports the instances that have changed and are complete.
    pub fn publish(&mut self, now: Instant, jitter: Duration) {
        for name in std::mem::take(&mut self.changed) {
            // The name as it was first spelled.
            let Some(name) = self.instances.get_key_value(&name).map(|(first, _)| first.clone()) else { continue };
            let Some(instance) = self.instances.get_mut(&name) else { continue };
            let Some((host, port)) = &instance.location else { continue };
            let addresses: Vec<IpAddr> =
                self.hosts.get(host).iter().flat_map(|host| &host.addresses).map(|(address, _)| *address).collect();
            // Waiting a moment for the TXT record saves a second write.
            if addresses.is_empty() || instance.text.is_none() && now < instance.found + SECOND {
                continue;
            }
            let none = Attributes::new();
            let peer = instance::describe(
                &name,
                host,
                *port,
                addresses,
                instance.text.as_ref().map_or(&none, |(text, _)| text),
            );
            if let Some(peer) = peer.filter(|peer| instance.reported.as_deref() != Some(peer)) {
                instance.ask_at = instance.ask_at.max(instance.confirmed + ASK_AFTER + jitter);
                self.events.push_back(PeerEvent::Present(instance.reported.insert(Arc::new(peer)).clone()));
            }
        }
    }

    /// Drops what has ended, and returns the instances that are gone.
    pub fn expire(&mut self, now: Instant) -> Vec<Name> {
        for host in self.hosts.values_mut() {
            if host.addresses.extract_if(.., |(_, life)| life.ends <= now).count() > 0 {
                self.changed.extend(host.instances.iter().cloned());
            }
        }
        let mut gone: Vec<(Name, Instance)> = self.instances.extract_if(|_, instance| instance.ends() <= now).collect();
        gone.sort_by(|(a, _), (b, _)| a.cmp(b));
        for (name, instance) in &gone {
            self.allowance.exchange(instance.weight(), 0);
            instance.location.iter().for_each(|(host, _)| self.leave_host(host, name));
            let ending = if instance.leaves_at.is_some() { PeerEvent::Departed } else { PeerEvent::Lost };
            self.events.extend(instance.reported.as_ref().map(|peer| ending(peer.id.clone())));
        }
        self.changed.extend(
            self.instances.iter().filter(|(_, instance)| instance.reported.is_none()).map(|(name, _)| name.clone()),
        );
        gone.into_iter().map(|(name, _)| name).collect()
    }

    /// The questions that are due: for each instance its SRV record, and whatever else is missing or growing old.
    pub fn questions(&mut self, now: Instant, jitter: Duration) -> Vec<Question> {
        let mut questions = BTreeSet::new();
        if !self.instances.values().any(|instance| instance.ask_at <= now) {
            return Vec::new();
        }
        for (name, instance) in self.instances.iter_mut().filter(|(_, instance)| instance.ask_at <= now + GATHER) {
            instance.ask_at = now + ASK_AGAIN + jitter / 4;
            questions.insert((name.clone(), RecordType::SRV));
            if instance.text.as_ref().is_none_or(|(_, life)| life.is_ageing(now)) {
                questions.insert((name.clone(), RecordType::TXT));
            }
            let Some((host, _)) = &instance.location else { continue };
            let addresses = self.hosts.get(host).map_or(&[][..], |host| &host.addresses);
            if addresses.is_empty() || addresses.iter().any(|(_, life)| life.is_ageing(now)) {
                questions.extend([RecordType::A, RecordType::AAAA].map(|kind| (host.clone(), kind)));
            }
        }
        questions.into_iter().collect()
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let patience =
            |instance: &Instance| Some(instance.found + SECOND).filter(|&end| end > now && instance.reported.is_none());
        let instances = self
            .instances
            .values()
            .flat_map(|instance| [Some(instance.ask_at), Some(instance.ends()), patience(instance)]);
        instances.flatten().chain(self.hosts.values().flat_map(|host| &host.addresses).map(|(_, life)| life.ends)).min()
    }

    fn leave_host(&mut self, host: &Name, instance: &Name) {
        if self.hosts.get_mut(host).is_some_and(|host| host.instances.remove(instance) && host.instances.is_empty()) {
            self.hosts.remove(host);
        }
    }
}

fn weight_of(text: &Attributes) -> usize {
    weight(text.iter().map(|(key, value)| (key, value)))
}

impl Instance {
    fn weight(&self) -> usize {
        self.text.as_ref().map_or(0, |(text, _)| weight_of(text))
    }

    fn ends(&self) -> Instant {
        self.leaves_at.unwrap_or(self.confirmed + LOST_AFTER)
    }
}
