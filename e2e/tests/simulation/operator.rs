//! An operator replica's shell around its index and its zone.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::ResourceExt;
use lanyard_cluster::{Change, Error, Pacer};
use lanyard_crds::PeerNode;
use lanyard_operator::internals::{Index, Input, Now, Periods, Write, Zone};

use crate::SECOND;
use crate::store::{Connection, Store, Watch};

pub const PERIODS: Periods =
    Periods { suspect: Duration::from_secs(2), unknown: Duration::from_secs(40), retention: Duration::from_secs(30) };

pub struct Operator {
    pub name: String,
    pub zone: Zone,
    pub connection: Connection,
    /// Of PeerNodes, and of Leases.
    pub watches: [Watch; 2],
    /// While it is out of touch: its zone's serial, and since when.
    pub zone_when_cut: Option<(u32, Instant)>,
    /// When its last unbroken spell of contact began, and last showed.
    contact: (Instant, Instant),
    index: Index,
    pacer: Pacer,
    chores: Instant,
    mandate: Instant,
    /// The leader's Lease's version, and since when it has had it.
    seen: (Option<String>, Instant),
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
            contact: (now, now),
            index,
            pacer: Pacer::new(200),
            chores: now,
            mandate: now,
            seen: (None, now),
        }
    }

    pub fn deadline(&self, now: Instant, peers: &Store<PeerNode>, leases: &Store<Lease>) -> Instant {
        let Connection { up_from, lag, .. } = self.connection;
        let watches = [peers.deadline(&self.watches[0], now, lag), leases.deadline(&self.watches[1], now, lag)];
        watches
            .into_iter()
            .flatten()
            .map(|at| at.max(up_from))
            .chain(self.next_write(now))
            .fold(self.chores, Instant::min)
    }

    /// Takes in its watches, campaigns, and returns the writes that it starts.
    pub fn step(&mut self, both: Now, peers: &Store<PeerNode>, leases: &mut Store<Lease>) -> Vec<Write> {
        let (now, lag) = (both.instant, self.connection.lag);
        if self.connection.is_up(now) {
            self.zone_when_cut = None;
            self.contact = (if now > self.contact.1 + 7 * SECOND { now } else { self.contact.0 }, now);
            let of_peers =
                peers.read(&mut self.watches[0], now, lag).into_iter().map(|change| Input::Peer(change.into()));
            let of_leases =
                leases.read(&mut self.watches[1], now, lag).into_iter().map(|change| Input::Lease(change.into()));
            for replacement in of_peers.chain(of_leases).flat_map(|input| self.index.observe(now, input)) {
                self.zone.replace(now, replacement.old.as_ref(), replacement.new.as_ref());
            }
        }
        if self.chores <= now {
            self.chores = now + SECOND;
            self.index.do_chores(now);
            self.zone.expire(now);
            self.campaign(now, leases);
        }
        let mut writes = Vec::new();
        while self.next_write(now).is_some_and(|at| at <= now) {
            writes.extend(self.index.poll(both).inspect(|_| self.pacer.started(now)));
        }
        writes
    }

    /// Only a failure matters. After a success or a conflict, the watch brings the newer object.
    pub fn fail(&mut self, now: Instant, write: &Write) {
        self.pacer.failed(now, "write", &Error::Unavailable(String::new()));
        self.index.retry(write, now);
    }

    /// An outage of a few seconds does not count, since no Lease can lapse in one.
    pub fn in_touch_for(&self, now: Instant) -> Duration {
        now - self.contact.0
    }

    pub fn resolve(&self, object: &PeerNode) -> Vec<IpAddr> {
        let name = object.status.as_ref().and_then(|status| self.zone.name.inner(&status.dns_name));
        self.zone.peer(name.unwrap_or_default()).flat_map(|object| object.spec.addresses.clone()).collect()
    }

    fn campaign(&mut self, now: Instant, leases: &mut Store<Lease>) {
        if !self.connection.is_up(now) || self.mandate > now + 4 * SECOND {
            return;
        }
        let mut lease = leases.objects.get("leader").cloned().unwrap_or_default();
        if self.seen.0 != lease.resource_version() {
            self.seen = (lease.resource_version(), now);
        }
        if lease
            .spec
            .and_then(|spec| spec.holder_identity)
            .is_none_or(|holder| holder == self.name || now >= self.seen.1 + 10 * SECOND)
        {
            lease.metadata.name = Some("leader".into());
            lease.spec = Some(LeaseSpec { holder_identity: Some(self.name.clone()), ..LeaseSpec::default() });
            leases.put(now, lease);
            self.mandate = now + 6 * SECOND;
        }
    }

    fn next_write(&self, now: Instant) -> Option<Instant> {
        Some(self.index.deadline(now)?.max(self.pacer.open_at(now))).filter(|&at| at < self.mandate)
    }
}
