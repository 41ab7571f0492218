//! An operator replica's shell around its index, its dispatcher and its zone.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::ResourceExt;
use lanyard_cluster::{Change, Error};
use lanyard_crds::PeerNode;
use lanyard_operator::internals::{Dispatcher, Index, Input, Job, Now, Periods, Zone};

use crate::store::{Connection, Store, Watch};
use crate::time::SECOND;

pub const PERIODS: Periods = Periods {
    suspect: Duration::from_secs(2),
    unknown: Duration::from_secs(40),
    retention: Duration::from_secs(30),
    labelled_retention: Duration::from_secs(30),
};

pub struct Operator {
    pub name: String,
    pub zone: Zone,
    pub connection: Connection,
    /// The watch of PeerNodes, and the watch of Leases.
    pub watches: [Watch; 2],
    /// While its connection is down: its zone's serial number, and when the outage was first noticed.
    pub zone_when_cut: Option<(u32, Instant)>,
    /// When its current period of unbroken contact with the API server began.
    contact_since: Instant,
    last_contact: Instant,
    index: Index,
    dispatcher: Dispatcher,
    /// When it next does the work that recurs each second.
    next_tick: Instant,
    /// It may write until then, as the leader.
    leads_until: Instant,
    /// The resource version of the leader's Lease, as last read.
    lease_version: Option<String>,
    /// When it first read that version.
    lease_version_since: Instant,
}

impl Operator {
    pub fn start(now: Instant, seed: u64) -> Self {
        let mut index = Index::new("z".parse().unwrap(), PERIODS);
        index.observe(now, Input::Site(Change::Listed(HashSet::new()).into()));
        index.observe(now, Input::Node(Change::Listed(HashSet::new()).into()));
        Self {
            name: format!("operator-{:x}", seed as u16),
            zone: Zone::new("z".parse().unwrap(), PERIODS.suspect),
            connection: Connection::new(now),
            watches: Default::default(),
            zone_when_cut: None,
            contact_since: now,
            last_contact: now,
            index,
            dispatcher: Dispatcher::new(200),
            next_tick: now,
            leads_until: now,
            lease_version: None,
            lease_version_since: now,
        }
    }

    /// When [`Operator::step`] next has something to do.
    pub fn deadline(&self, now: Instant, peers: &Store<PeerNode>, leases: &Store<Lease>) -> Instant {
        let Connection { up_from, lag, .. } = self.connection;
        let watches = [peers.deadline(&self.watches[0], now, lag), leases.deadline(&self.watches[1], now, lag)];
        let deliveries = watches.into_iter().flatten().map(|at| at.max(up_from));
        deliveries.chain(self.next_write(now)).fold(self.next_tick, Instant::min)
    }

    /// Reads its watches, takes part in the leader election, and returns the writes that it starts.
    pub fn step(&mut self, clocks: Now, peers: &Store<PeerNode>, leases: &mut Store<Lease>) -> Vec<Job> {
        let now = clocks.instant;
        let lag = self.connection.lag;
        if self.connection.is_up(now) {
            self.zone_when_cut = None;
            if now > self.last_contact + 7 * SECOND {
                self.contact_since = now;
            }
            self.last_contact = now;
            let of_peers =
                peers.read(&mut self.watches[0], now, lag).into_iter().map(|change| Input::Peer(change.into()));
            let of_leases =
                leases.read(&mut self.watches[1], now, lag).into_iter().map(|change| Input::Lease(change.into()));
            for input in of_peers.chain(of_leases) {
                if input.is_end_of_list() {
                    self.dispatcher.retry_altered(now);
                }
                for replacement in self.index.observe(now, input) {
                    self.zone.replace(now, replacement.old.as_ref(), replacement.new.as_ref());
                }
            }
        }
        if self.next_tick <= now {
            self.next_tick = now + SECOND;
            self.index.do_chores(now);
            self.dispatcher.sweep(now);
            self.zone.expire(now);
            self.campaign(now, leases);
        }
        let mut writes = Vec::new();
        while self.next_write(now).is_some_and(|at| at <= now) {
            writes.extend(self.dispatcher.poll(clocks, &mut self.index));
        }
        writes
    }

    /// Takes in the answer to a write.
    pub fn finish(&mut self, now: Instant, job: Job, result: &Result<Option<String>, Error>) {
        self.dispatcher.finish(now, job, result);
    }

    /// For how long it has been in contact with the API server. An outage of a few seconds does not count, since no
    /// Lease can lapse in one.
    pub fn in_touch_for(&self, now: Instant) -> Duration {
        now - self.contact_since
    }

    /// The addresses that its zone gives for the object's DNS name.
    pub fn resolve(&self, object: &PeerNode) -> Vec<IpAddr> {
        let name = object.status.as_ref().and_then(|status| self.zone.name.inner(&status.dns_name));
        self.zone.peer(name.unwrap_or_default()).flat_map(|object| object.spec.addresses.clone()).collect()
    }

    /// Renews the leader's Lease, or takes it if it is free or has lapsed.
    fn campaign(&mut self, now: Instant, leases: &mut Store<Lease>) {
        if !self.connection.is_up(now) || self.leads_until > now + 4 * SECOND {
            return;
        }
        let mut lease = leases.objects.get("leader").cloned().unwrap_or_default();
        if self.lease_version != lease.resource_version() {
            self.lease_version = lease.resource_version();
            self.lease_version_since = now;
        }
        let has_lapsed = now >= self.lease_version_since + 10 * SECOND;
        let holder = lease.spec.and_then(|spec| spec.holder_identity);
        if holder.is_none_or(|holder| holder == self.name || has_lapsed) {
            lease.metadata.name = Some("leader".into());
            lease.spec = Some(LeaseSpec { holder_identity: Some(self.name.clone()), ..LeaseSpec::default() });
            leases.put(now, lease);
            self.leads_until = now + 6 * SECOND;
        }
    }

    /// When it can start its next write, if it has one and will still lead then.
    fn next_write(&self, now: Instant) -> Option<Instant> {
        let at = self.dispatcher.deadline(now, &self.index)?.max(now);
        if at < self.leads_until { Some(at) } else { None }
    }
}
