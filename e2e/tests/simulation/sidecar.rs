//! A sidecar's shell around its engine and its ledger.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use lanyard_cluster::{Pacer, lease};
use lanyard_crds::{Observer, PeerNode, Presence};
use lanyard_discovery::{Now, Peer, PeerId};
use lanyard_sidecar::internals::{Hearing, Identity, Ledger, Outcome, PresentPeers, Sighting, Write};

use crate::node::{Node, Packet};
use crate::protocol::Protocol;
use crate::store::{Connection, Store, Watch};
use crate::time::SECOND;

const NETWORK: &str = "10.0.0.0/24";
const SOCKET_BUFFER: usize = 16;
const LEASE_DURATION: Duration = Duration::from_secs(15);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);

/// A simulated sidecar, with the real engine and the real ledger.
pub struct Sidecar {
    pub me: Observer,
    pub address: Ipv4Addr,
    pub engine: Box<dyn Node>,
    pub started: Instant,
    /// What it hears, and since when.
    pub table: BTreeMap<PeerId, (Arc<Peer>, Instant)>,
    pub packets_sent: u32,
    pub connection: Connection,
    pub watch: Watch,
    /// While it is frozen: since when, until when, and the packets that wait in its sockets.
    pub frozen: Option<(Instant, Instant, Vec<Packet>)>,
    /// How long it has been frozen in all.
    pub time_frozen: Duration,
    protocol: &'static str,
    peers: PresentPeers,
    ledger: Ledger,
    pacer: Pacer,
    /// When it last renewed its Lease.
    renewed: Option<Instant>,
}

impl Sidecar {
    pub fn start(now: Now, protocol: Protocol, node: usize, max_peers: usize, seed: u64) -> Self {
        let me = Observer::new(format!("sidecar{node}-{:x}", seed as u16), Some(format!("node{node}")));
        let hearing = Hearing {
            protocols: vec![protocol.name()],
            timeout: 17 * SECOND,
            extra_waits: Vec::new(),
            handover: None,
            max_objects: 2 * max_peers,
        };
        let mut ledger = Ledger::new(Identity { observer: me.clone(), hearing });
        ledger.attach(NETWORK, Some(now.instant));
        let address = Ipv4Addr::new(10, 0, 0, 1 + node as u8);
        Self {
            me,
            address,
            engine: protocol.listener(now, address, max_peers, seed),
            started: now.instant,
            table: BTreeMap::new(),
            packets_sent: 0,
            connection: Connection::new(now.instant),
            watch: Watch::default(),
            frozen: None,
            time_frozen: Duration::ZERO,
            protocol: protocol.name(),
            peers: PresentPeers::default(),
            ledger,
            pacer: Pacer::new(50),
            renewed: None,
        }
    }

    /// When it next has something to do.
    pub fn deadline(&self, now: Instant, peers: &Store<PeerNode>) -> Instant {
        if let Some((_, until, _)) = self.frozen {
            return until;
        }
        let renewal = self.renewed.map_or(now, |at| at + RENEWAL_INTERVAL);
        let watch = peers.deadline(&self.watch, now, self.connection.lag).unwrap_or(renewal);
        let online = renewal.min(watch).max(self.connection.up_from);
        [self.engine.deadline(), self.next_write(now)].into_iter().flatten().fold(online, Instant::min)
    }

    /// Gives a packet to its engine. While it is frozen, the packet waits, if its socket has room.
    pub fn receive(&mut self, now: Now, packet: &Packet) {
        match &mut self.frozen {
            Some((.., waiting)) if waiting.len() < SOCKET_BUFFER => waiting.push(packet.clone()),
            Some(_) => {}
            None => self.engine.hear(now, packet),
        }
    }

    /// Ends a freeze whose time is over, and says whether the sidecar runs.
    pub fn wake(&mut self, now: Now) -> bool {
        if let Some((since, _, waiting)) = self.frozen.take_if(|(_, until, _)| *until <= now.instant) {
            self.time_frozen += now.instant - since;
            self.engine.resume(now, now.instant - since);
            for packet in &waiting {
                self.engine.hear(now, packet);
            }
        }
        self.frozen.is_none()
    }

    /// Takes in its engine's events and its watch, renews its Lease, and returns the writes that it starts.
    pub fn step(&mut self, now: Instant, peers: &Store<PeerNode>, leases: &mut Store<Lease>) -> Vec<Write> {
        let subnet = NETWORK.parse().unwrap();
        while let Some(event) = self.engine.poll_event() {
            let changes = self.peers.hear(subnet, self.protocol, event);
            self.hear(now, changes);
        }
        if self.connection.is_up(now) {
            for change in peers.read(&mut self.watch, now, self.connection.lag) {
                let renamed = self.peers.observe(subnet, NETWORK, &change);
                self.hear(now, renamed);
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

    /// Applies changes to the table and to the ledger.
    fn hear(&mut self, now: Instant, changes: Vec<Sighting>) {
        for sighting in changes {
            let peer = &sighting.peer;
            if sighting.presence == Presence::Present {
                let since = self.table.get(&peer.id).map_or(now, |&(_, since)| since);
                self.table.insert(peer.id.clone(), (peer.clone(), since));
            } else {
                self.table.remove(&peer.id).unwrap();
            }
            self.ledger.hear(now, NETWORK, sighting);
        }
    }

    fn renew_lease(&mut self, now: Instant, leases: &mut Store<Lease>) {
        let mut lease = Lease { spec: Some(lease::held_by(&self.me.name, LEASE_DURATION)), ..Lease::default() };
        lease.metadata.name = Some(self.me.name.clone());
        lease.metadata.labels = Some([(lease::LABEL.into(), "sidecar".into())].into());
        leases.put(now, lease);
        self.renewed = Some(now);
    }

    pub fn finish(&mut self, now: Instant, write: &Write, outcome: Outcome) {
        match &outcome {
            Outcome::Failed(error) if write.is_retry() => self.pacer.failed_again(now, "write", error),
            Outcome::Failed(error) => self.pacer.failed(now, "write", error),
            Outcome::Written(_) => self.pacer.succeeded(),
            _ => {}
        }
        self.ledger.finish(now, write, outcome);
    }

    /// When the next write may start, if its Lease still holds then.
    fn next_write(&self, now: Instant) -> Option<Instant> {
        let at = self.ledger.deadline(now)?.max(self.pacer.open_at(now));
        let lease_ends = self.renewed? + LEASE_DURATION;
        if at < lease_ends { Some(at) } else { None }
    }
}
