//! The addresses of the hosts that instances point to. No other host's are kept.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::lifetime::Lifetime;
use crate::PeerId;
use crate::table::DeadlineQueue;

const MAX_ADDRESSES: usize = 16;
/// A goodbye or a cache flush takes this long to remove an address (RFC 6762 §10.1 and §10.2).
const REMOVAL_DELAY: Duration = Duration::from_secs(1);

/// An A or an AAAA record.
pub(super) struct AddressRecord {
    pub address: IpAddr,
    pub ttl: Duration,
    pub flushes: bool,
}

#[derive(Debug)]
struct Host {
    name: Arc<Name>,
    addresses: Vec<(IpAddr, Lifetime)>,
    instances: BTreeSet<PeerId>,
}

#[derive(Debug, Default)]
pub(super) struct Hosts {
    hosts: HashMap<Arc<Name>, Host>,
    /// When each host's first address ends.
    deadlines: DeadlineQueue<Arc<Name>>,
}

impl Hosts {
    /// Notes that an instance points to a host. It returns the name as given, shared if it is spelled as before.
    pub fn add_instance(&mut self, name: Name, instance: PeerId) -> Arc<Name> {
        let name = Arc::new(name);
        let new_host = || Host { name: name.clone(), addresses: Vec::new(), instances: BTreeSet::new() };
        let host = self.hosts.entry(name.clone()).or_insert_with(new_host);
        host.instances.insert(instance);
        if host.name.eq_case(&name) { host.name.clone() } else { name }
    }

    /// Notes that an instance no longer points to a host. A host is forgotten with its last instance.
    pub fn remove_instance(&mut self, name: &Name, instance: &PeerId) {
        let Some(host) = self.hosts.get_mut(name) else { return };
        host.instances.remove(instance);
        if host.instances.is_empty() {
            self.deadlines.reschedule(&host.name, host.deadline(), None);
            self.hosts.remove(name);
        }
    }

    pub fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        self.records(name).iter().map(|(address, _)| *address).collect()
    }

    /// Whether the host has no address, or one that should be renewed.
    pub fn needs_asking(&self, now: Instant, name: &Name) -> bool {
        let records = self.records(name);
        records.is_empty() || records.iter().any(|(_, lifetime)| lifetime.is_half_over(now))
    }

    /// Takes in a record. If the host gains an address, its instances are added to `changed`.
    pub fn take_record(&mut self, now: Instant, name: &Name, record: AddressRecord, changed: &mut BTreeSet<PeerId>) {
        if record.address.is_loopback() || record.address.is_multicast() || record.address.is_unspecified() {
            return;
        }
        let Some(host) = self.hosts.get_mut(name) else { return };
        let old_deadline = host.deadline();
        if host.take_record(now, record) {
            changed.extend(host.instances.iter().cloned());
        }
        self.deadlines.reschedule(&host.name, old_deadline, host.deadline());
    }

    /// Removes the addresses that have ended, and adds their hosts' instances to `changed`.
    pub fn expire(&mut self, now: Instant, changed: &mut BTreeSet<PeerId>) {
        let due: Vec<Arc<Name>> = self.deadlines.due_by(now).cloned().collect();
        for name in due {
            let Some(host) = self.hosts.get_mut(&name) else { continue };
            let old_deadline = host.deadline();
            host.addresses.retain(|(_, lifetime)| lifetime.ends > now);
            changed.extend(host.instances.iter().cloned());
            self.deadlines.reschedule(&name, old_deadline, host.deadline());
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    fn records(&self, name: &Name) -> &[(IpAddr, Lifetime)] {
        self.hosts.get(name).map_or(&[], |host| &host.addresses)
    }
}

impl Host {
    fn deadline(&self) -> Option<Instant> {
        self.addresses.iter().map(|(_, lifetime)| lifetime.ends).min()
    }

    /// Says whether the record has added an address.
    fn take_record(&mut self, now: Instant, AddressRecord { address, ttl, flushes }: AddressRecord) -> bool {
        let is_goodbye = ttl.is_zero();
        for (known, lifetime) in &mut self.addresses {
            // The rest of a set may follow in other packets, so a flush spares what is new.
            let is_old = now > lifetime.heard + REMOVAL_DELAY;
            let is_flushed = flushes && !is_goodbye && is_old && known.is_ipv4() == address.is_ipv4();
            if is_flushed || *known == address {
                lifetime.ends = lifetime.ends.min(now + REMOVAL_DELAY);
            }
        }
        if is_goodbye {
            return false;
        }
        if let Some((_, lifetime)) = self.addresses.iter_mut().find(|(known, _)| *known == address) {
            *lifetime = Lifetime::new(now, ttl);
            return false;
        }
        if self.addresses.len() >= MAX_ADDRESSES {
            return false;
        }
        self.addresses.reserve_exact(1);
        self.addresses.push((address, Lifetime::new(now, ttl)));
        true
    }
}
