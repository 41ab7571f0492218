//! The instances that have been heard, and what is reported of them.
//!
//! A record's TTL says little about its device: it is often over an hour. An instance is therefore alive only while it
//! keeps being heard, and a quiet one is [asked](super::questions).

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::describe;
use super::hosts::{AddressRecord, Hosts};
use super::instance::{Arrival, Instance, Location, Ravenna, Text};
use super::lifetime::Lifetime;
use super::wire::Record;
use super::{ANNOUNCED_KEY, Dropped};
use crate::address::is_usable;
use crate::table::{Due, Ending, PeerTable};
use crate::{Liveness, PeerId, Roles, SenderKey, Stream, weight};

/// A goodbye takes effect after this long, unless the record is defended (RFC 6762 §10.1).
const GOODBYE_DELAY: Duration = Duration::from_secs(1);
/// Only this many of a host's instances are searched for the other sources of a device, which bounds a record's cost.
const MAX_SEARCHED: usize = 64;

/// An instance's records, which are held back until it is known whether it has moved or is a second device.
#[derive(Debug)]
pub(super) struct Held {
    pub arrival: Arrival,
    pub records: Vec<Record>,
}

/// Its methods know an instance by the id of its row in the table.
#[derive(Debug)]
pub(super) struct Cache {
    pub table: PeerTable<Instance, Held>,
    pub hosts: Hosts,
    /// The instances whose description may differ from their last report.
    changed: BTreeSet<PeerId>,
    skips_announced: bool,
}

impl Cache {
    pub fn new(capacity: usize, skips_announced: bool) -> Self {
        Self { table: PeerTable::new(capacity), hosts: Hosts::default(), changed: BTreeSet::new(), skips_announced }
    }

    /// Adds an instance, or cancels a known one's goodbye. It returns the name that the cache keeps.
    pub fn add(&mut self, arrival: Arrival, row: &str, name: &Name) -> Result<Arc<Name>, Dropped> {
        let liveness = arrival.liveness(SenderKey::new(arrival.from, 0));
        let mut entry = self.table.get_or_insert(row, liveness, || Instance::new(arrival, name.clone()))?;
        entry.state_mut().leaves_at = None;
        entry.update_timer(arrival.now);
        Ok(entry.state().name.clone())
    }

    pub fn take_goodbye(&mut self, now: Instant, row: &str) {
        if let Some(mut entry) = self.table.get_mut(row) {
            entry.state_mut().leaves_at.get_or_insert(now + GOODBYE_DELAY);
            entry.update_timer(now);
        }
    }

    /// Takes in an SRV record, which is an instance's usual sign of life. `is_conforming` says that it is a one-shot
    /// answer with the short TTL that RFC 6762 asks for.
    pub fn set_location(&mut self, arrival: Arrival, row: &str, host: &Name, port: u16, is_conforming: bool) {
        let Some(mut entry) = self.table.get_mut(row) else { return };
        let row = entry.id().clone();
        let mut sender = entry.liveness().sender;
        let instance = entry.state_mut();
        instance.is_conforming |= is_conforming;
        if !instance.sources.contains(&arrival.from) {
            instance.add_source(arrival.from);
            self.changed.insert(row.clone());
        }
        let old = instance.location.as_ref();
        if !old.is_some_and(|old| old.port == port && old.host.eq_case(host)) {
            let is_same_host = old.is_some_and(|old| *old.host == *host);
            if let Some(old) = old
                && !is_same_host
            {
                self.hosts.remove_instance(&old.host, &row);
                instance.found = arrival.now;
            }
            if !instance.is_located_at(host, port) {
                sender = SenderKey::new(arrival.from, port);
                instance.is_held_back = true;
                instance.ask_for_the_rest(arrival);
            }
            instance.location = Some(Location { host: self.hosts.add_instance(host.clone(), row.clone()), port });
            self.changed.insert(row);
        }
        entry.keep_alive(arrival, sender);
    }

    pub fn set_text(&mut self, now: Instant, row: &str, entries: &[Vec<u8>], ttl: Duration) {
        let Some(mut entry) = self.table.get_mut(row) else { return };
        let old = entry.state_mut().text.take().map(|text| text.attributes);
        let mut attributes = describe::attributes(entries);
        if entry.is_out_of_memory()
            && weight_of(&attributes) > old.as_ref().map_or(0, |attributes| weight_of(attributes))
        {
            attributes = old.clone().unwrap_or_default();
        }
        match old {
            // The old copy is kept, so that a keepalive leaves the heap as it was.
            Some(old) if old == attributes => attributes = old,
            _ => {
                self.changed.insert(entry.id().clone());
            }
        }
        entry.set_weight(weight_of(&attributes));
        entry.state_mut().text = Some(Text { attributes, lifetime: Lifetime::new(now, ttl) });
    }

    pub fn set_address(&mut self, now: Instant, host: &Name, record: AddressRecord) {
        let instances = self.hosts.instances(host).take(MAX_SEARCHED).filter_map(|row| self.table.state(row.as_str()));
        let sources = instances.map(|instance| &instance.sources[..]).find(|sources| sources.contains(&record.source));
        self.hosts.take_record(now, host, record, sources.unwrap_or_default(), &mut self.changed);
    }

    pub fn set_ravenna(&mut self, row: &str, kind: Ravenna) {
        if let Some(mut entry) = self.table.get_mut(row)
            && entry.state().ravenna < kind
        {
            entry.state_mut().ravenna = kind;
            self.changed.insert(entry.id().clone());
        }
    }

    /// Reports the instances that have changed and are complete.
    pub fn publish(&mut self, now: Instant, jitter: Duration) {
        while let Some(row) = self.changed.pop_first() {
            self.publish_one(now, row, jitter);
        }
    }

    /// Drops what has ended, and returns the names of the instances that are gone, each with how it ended.
    pub fn expire(&mut self, now: Instant) -> Vec<(Arc<Name>, Ending)> {
        self.hosts.expire(now, &mut self.changed);
        let due: Vec<(PeerId, Due)> = std::iter::from_fn(|| self.table.pop_due(now)).collect();
        let mut gone = Vec::new();
        for (row, due) in due {
            let Some(mut entry) = self.table.get_mut(row.as_str()) else { continue };
            let leaves_at = entry.state().leaves_at;
            if due == Due::Timeout || leaves_at.is_some_and(|at| at <= now) {
                let ending = if leaves_at.is_some() { Ending::Departed } else { Ending::Lost };
                gone.extend(self.remove(now, &row, ending).map(|name| (name, ending)));
                continue;
            }
            // A question that is due leaves the timer in the past, where it is found next.
            entry.update_timer(now);
            if entry.state().is_held_back {
                self.changed.insert(row);
            }
        }
        gone
    }

    /// Takes the last `pause` for no silence.
    pub fn excuse(&mut self, now: Instant, pause: Duration) {
        self.table.excuse(now, pause);
        self.hosts.excuse(pause);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.table.deadline().into_iter().chain(self.hosts.deadline()).min()
    }

    /// The key of a device that has these `addresses` and speaks from `source`. Every browser arrives at the same one.
    pub fn key(&self, addresses: &[IpAddr], source: IpAddr, port: u16) -> SenderKey {
        let rank = |&address: &IpAddr| (address.is_ipv6(), !self.is_near(address, Some(source)), address);
        let best = addresses.iter().copied().filter(|&address| is_usable(address)).min_by_key(rank);
        SenderKey::new(best.unwrap_or(source), port)
    }

    /// Whether an address tells a device from others. One such as Docker's does not, because many devices have it.
    pub fn is_near(&self, address: IpAddr, source: Option<IpAddr>) -> bool {
        source == Some(address) || self.table.is_in_subnet(address)
    }

    fn publish_one(&mut self, now: Instant, row: PeerId, jitter: Duration) -> Option<()> {
        let instance = self.table.state(row.as_str())?;
        let Location { host, port } = instance.location.as_ref()?;
        let source = instance.best_source()?;
        let mut addresses = self.hosts.own_addresses(host, &instance.sources);
        let awaits_address = addresses.is_empty() && instance.may_await_address(now);
        if instance.is_held_back && (awaits_address || instance.awaits_text(now)) {
            return None;
        }
        if addresses.is_empty() {
            // One host may publish an instance for another, which then answers for its own addresses.
            addresses = self.hosts.addresses(host);
        }
        let sender = self.key(&addresses, source, *port);
        let attributes = instance.text.as_ref().map_or(&[][..], |text| &text.attributes);
        let mut peer = describe::peer(row.clone(), &instance.name, host, *port, addresses, attributes)?;
        if instance.ravenna == Ravenna::Node {
            peer.roles = Roles::default();
        } else {
            // A stream's URL must have an address that is published.
            peer.keep_reachable_addresses(self.table.subnet().as_slice(), Some(sender.address()));
            peer.streams = describe::rtsp_stream(&peer, instance.ravenna == Ravenna::Session).into_iter().collect();
        }
        let weight = weight_of(attributes) + peer.streams.iter().map(Stream::weight).sum::<usize>();

        let mut entry = self.table.get_mut(row.as_str())?;
        entry.set_weight(weight);
        let liveness = entry.liveness();
        if liveness.sender != sender {
            entry.renew(Liveness { sender, ..liveness });
        }
        if !(self.skips_announced && peer.attributes.contains_key(ANNOUNCED_KEY)) {
            entry.report(peer);
        }
        if entry.state().is_held_back {
            // Nothing is missing any more, so the next question can wait until the instance is quiet.
            entry.state_mut().is_held_back = false;
            entry.state_mut().ask_when_quiet(liveness.heard, jitter);
            entry.update_timer(now);
        }
        Some(())
    }

    fn remove(&mut self, now: Instant, row: &PeerId, ending: Ending) -> Option<Arc<Name>> {
        let sender = self.table.liveness(row.as_str())?.sender;
        let instance = self.table.remove(row.as_str(), ending)?;
        match &instance.location {
            Some(location) => self.hosts.remove_instance(&location.host, row),
            None if ending == Ending::Lost => {
                self.table.refusals.note(now, sender.address(), Dropped::Incomplete, Some(row.as_str()));
            }
            None => {}
        }
        Some(instance.name)
    }
}

fn weight_of(attributes: &[(String, String)]) -> usize {
    weight(attributes.iter().map(|(key, value)| (key, value)))
}
