//! A sidecar's shell around its engine and its ledger.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use lanyard_cluster::{Error, Pacer, lease};
use lanyard_crds::{Observer, PeerNode, Presence};
use lanyard_discovery::{Now, Peer, PeerEvent, PeerId};
use lanyard_sidecar::internals::{Hearing, Identity, Ledger, Outcome, Sighting, Write};

use crate::engine::{Engine, MAX_PEERS, Protocol};
use crate::store::{Connection, Store, Watch};
use crate::time::SECOND;

const NETWORK: &str = "10.0.0.0/24";
const LEASE_DURATION: Duration = Duration::from_secs(15);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);

/// A simulated sidecar, with the real engine and the real ledger.
pub struct Sidecar {
    pub me: Observer,
    pub address: Ipv4Addr,
    pub engine: Engine,
    pub started: Instant,
    /// What it hears, and since when.
    pub table: BTreeMap<PeerId, (Arc<Peer>, Instant)>,
    pub packets_sent: u32,
    pub connection: Connection,
    pub watch: Watch,
    ledger: Ledger,
    pacer: Pacer,
    /// When it last renewed its Lease.
    renewed: Option<Instant>,
}

impl Sidecar {
    pub fn start(now: Now, protocol: Protocol, node: usize, seed: u64) -> Self {
        let me = Observer::new(format!("sidecar{node}-{:x}", seed as u16), Some(format!("node{node}")));
        let hearing = Hearing {
            protocols: vec![protocol.name()],
            timeout: 17 * SECOND,
            handover: None,
            max_objects: 2 * MAX_PEERS,
        };
        let mut ledger = Ledger::new(Identity { observer: me.clone(), hearing });
        ledger.attach(NETWORK, Some(now.instant));
        let address = Ipv4Addr::new(10, 0, 0, 1 + node as u8);
        Self {
            me,
            address,
            engine: protocol.listener(now, address, seed),
            started: now.instant,
            table: BTreeMap::new(),
            packets_sent: 0,
            connection: Connection::new(now.instant),
            watch: Watch::default(),
            ledger,
            pacer: Pacer::new(50),
            renewed: None,
        }
    }

    /// When it next has something to do.
    pub fn deadline(&self, now: Instant, peers: &Store<PeerNode>) -> Instant {
        let renewal = self.renewed.map_or(now, |at| at + RENEWAL_INTERVAL);
        let watch = peers.deadline(&self.watch, now, self.connection.lag).unwrap_or(renewal);
        let online = renewal.min(watch).max(self.connection.up_from);
        [self.engine.deadline(), self.next_write(now)].into_iter().flatten().fold(online, Instant::min)
    }

    /// Takes in its engine's events and its watch, renews its Lease, and returns the writes that it starts.
    pub fn step(&mut self, now: Instant, peers: &Store<PeerNode>, leases: &mut Store<Lease>) -> Vec<Write> {
        while let Some(event) = self.engine.poll_event() {
            self.hear(now, event);
        }
        if self.connection.is_up(now) {
            for change in peers.read(&mut self.watch, now, self.connection.lag) {
                self.ledger.observe(now, NETWORK, change);
            }
            if self.renewed.is_none_or(|at| at + RENEWAL_INTERVAL <= now) {
                self.renew_lease(now, leases);
            }
        }
        let mut writes = Vec::new();
        while self.next_write(now).is_some_and(|at| at <= now) {
            if let Some(write) = self.ledger.poll(now) {
                self.pacer.started(now);
                writes.push(write);
            }
        }
        writes
    }

    /// Applies an engine's event to the table and to the ledger.
    fn hear(&mut self, now: Instant, event: PeerEvent) {
        let (peer, presence) = match event {
            PeerEvent::Lost(id) => (self.table.remove(&id).unwrap().0, Presence::Lost),
            PeerEvent::Departed(id) => (self.table.remove(&id).unwrap().0, Presence::Departed),
            PeerEvent::Present(peer) => {
                let since = self.table.get(&peer.id).map_or(now, |&(_, since)| since);
                self.table.insert(peer.id.clone(), (peer.clone(), since));
                (peer, Presence::Present)
            }
        };
        self.ledger.hear(now, NETWORK, Sighting { subnet: NETWORK.parse().unwrap(), peer, presence, trace: None });
    }

    fn renew_lease(&mut self, now: Instant, leases: &mut Store<Lease>) {
        let mut lease = Lease { spec: Some(lease::held_by(&self.me.name, LEASE_DURATION)), ..Lease::default() };
        lease.metadata.name = Some(self.me.name.clone());
        lease.metadata.labels = Some([(lease::LABEL.into(), "sidecar".into())].into());
        leases.put(now, lease);
        self.renewed = Some(now);
    }

    pub fn finish(&mut self, now: Instant, write: &Write, outcome: Outcome) {
        match outcome {
            Outcome::Failed => self.pacer.failed(now, "write", &Error::Unavailable(String::new())),
            Outcome::Written(_) => self.pacer.succeeded(),
            _ => {}
        }
        self.ledger.finish(now, &write.name, outcome);
    }

    /// When the next write may start, if its Lease still holds then.
    fn next_write(&self, now: Instant) -> Option<Instant> {
        let at = self.ledger.deadline(now)?.max(self.pacer.open_at(now));
        let lease_ends = self.renewed? + LEASE_DURATION;
        if at < lease_ends { Some(at) } else { None }
    }
}
