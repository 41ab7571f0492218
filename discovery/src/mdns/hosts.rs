//! The addresses of the hosts that instances point to. No other host's are kept.
//!
//! Devices may share a factory host name, so each address is kept with the source that gave it.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::lifetime::Lifetime;
use crate::PeerId;
use crate::address::is_usable;
use crate::table::DeadlineQueue;

const MAX_ADDRESSES_PER_SOURCE: usize = 16;
const MAX_ADDRESSES_PER_HOST: usize = 1024;
/// A goodbye or a cache flush takes this long to remove an address (RFC 6762 §10.1 and §10.2).
const REMOVAL_DELAY: Duration = Duration::from_secs(1);

/// An A or an AAAA record.
pub(super) struct AddressRecord {
    pub address: IpAddr,
    pub ttl: Duration,
    pub flushes: bool,
    /// The source of its datagram.
    pub source: IpAddr,
}

#[derive(Debug)]
struct Address {
    address: IpAddr,
    /// The source that gave it. Of a device's two IP versions, it is the IPv4 one.
    source: IpAddr,
    lifetime: Lifetime,
}

#[derive(Debug)]
struct Host {
    name: Arc<Name>,
    addresses: Vec<Address>,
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

    /// Every address that any source has given for a host.
    pub fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        self.records(name).iter().map(|record| record.address).take(MAX_ADDRESSES_PER_SOURCE).collect()
    }

    /// A host's addresses, as the device that speaks from `sources` has given them.
    pub fn own_addresses(&self, name: &Name, sources: &[IpAddr]) -> Vec<IpAddr> {
        self.own_records(name, sources).map(|record| record.address).take(MAX_ADDRESSES_PER_SOURCE).collect()
    }

    /// Whether the device that speaks from `sources` has given no address, or one that should be renewed.
    pub fn needs_asking(&self, now: Instant, name: &Name, sources: &[IpAddr]) -> bool {
        let mut records = self.own_records(name, sources).peekable();
        records.peek().is_none() || records.any(|record| record.lifetime.is_half_over(now))
    }

    /// The instances that point to a host.
    pub fn instances(&self, name: &Name) -> impl Iterator<Item = &PeerId> + use<'_> {
        self.hosts.get(name).into_iter().flat_map(|host| &host.instances)
    }

    /// Takes in a record from the device that speaks from `sources`. If that changes the host's addresses, its
    /// instances are added to `changed`.
    pub fn take_record(
        &mut self,
        now: Instant,
        name: &Name,
        record: AddressRecord,
        sources: &[IpAddr],
        changed: &mut BTreeSet<PeerId>,
    ) {
        if !is_usable(record.address) {
            return;
        }
        let Some(host) = self.hosts.get_mut(name) else { return };
        let old_deadline = host.deadline();
        if host.take_record(now, record, sources) {
            changed.extend(host.instances.iter().cloned());
        }
        self.deadlines.reschedule(&host.name, old_deadline, host.deadline());
    }

    /// Lets every address last longer by a `pause` in which none could be renewed.
    pub fn excuse(&mut self, pause: Duration) {
        for host in self.hosts.values_mut() {
            let old_deadline = host.deadline();
            for record in &mut host.addresses {
                record.lifetime.ends += pause;
            }
            self.deadlines.reschedule(&host.name, old_deadline, host.deadline());
        }
    }

    /// Removes the addresses that have ended, and adds their hosts' instances to `changed`.
    pub fn expire(&mut self, now: Instant, changed: &mut BTreeSet<PeerId>) {
        let due: Vec<Arc<Name>> = self.deadlines.due_by(now).cloned().collect();
        for name in due {
            let Some(host) = self.hosts.get_mut(&name) else { continue };
            let old_deadline = host.deadline();
            host.addresses.retain(|record| record.lifetime.ends > now);
            changed.extend(host.instances.iter().cloned());
            self.deadlines.reschedule(&name, old_deadline, host.deadline());
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    fn records(&self, name: &Name) -> &[Address] {
        self.hosts.get(name).map_or(&[], |host| &host.addresses)
    }

    /// A host name that no other IPv4 source has spoken for is one device's, whichever IP version each record came by.
    fn own_records<'a>(&'a self, name: &Name, sources: &'a [IpAddr]) -> impl Iterator<Item = &'a Address> + use<'a> {
        let records = self.records(name);
        let is_shared = records.iter().any(|record| record.source.is_ipv4() && !sources.contains(&record.source));
        let is_own = move |record: &&Address| sources.contains(&record.source) || sources.contains(&record.address);
        records.iter().filter(move |record| !is_shared || is_own(record))
    }
}

impl Host {
    fn deadline(&self) -> Option<Instant> {
        self.addresses.iter().map(|record| record.lifetime.ends).min()
    }

    /// Says whether the record has added an address, or given one another source.
    fn take_record(&mut self, now: Instant, record: AddressRecord, sources: &[IpAddr]) -> bool {
        let AddressRecord { address, ttl, flushes, source } = record;
        let is_goodbye = ttl.is_zero();
        let is_from_same_device = |known: &Address| known.source == source || sources.contains(&known.source);
        for known in self.addresses.iter_mut().filter(|known| is_from_same_device(known)) {
            // The rest of a set may follow in other packets, so a flush spares what is new.
            let is_old = now > known.lifetime.heard + REMOVAL_DELAY;
            let is_flushed = flushes && !is_goodbye && is_old && known.address.is_ipv4() == address.is_ipv4();
            if is_flushed || known.address == address {
                known.lifetime.ends = known.lifetime.ends.min(now + REMOVAL_DELAY);
            }
        }
        if is_goodbye {
            return false;
        }

        let lifetime = Lifetime::new(now, ttl);
        // Two devices may both list an address such as Docker's, and then each has a record of it.
        let is_same = |known: &Address| {
            known.address == address && (is_from_same_device(known) || known.source.is_ipv6() || source.is_ipv6())
        };
        if let Some(known) = self.addresses.iter_mut().find(|known| is_same(known)) {
            known.lifetime = lifetime;
            let has_better_source = known.source.is_ipv6() && source.is_ipv4();
            if has_better_source {
                known.source = source;
            }
            return has_better_source;
        }
        let from_source = self.addresses.iter().filter(|known| known.source == source).count();
        if from_source >= MAX_ADDRESSES_PER_SOURCE || self.addresses.len() >= MAX_ADDRESSES_PER_HOST {
            return false;
        }
        self.addresses.reserve_exact(1);
        self.addresses.push(Address { address, source, lifetime });
        true
    }
}
