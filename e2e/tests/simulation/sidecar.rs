//! A sidecar's shell around its engine, its reflector and its decision to stand by.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use lanyard_cluster::internals::{Coverage, Scope};
use lanyard_cluster::{Change, Error};
use lanyard_crds::{Observer, PeerNode, Presence};
use lanyard_discovery::{Now, Peer, PeerId};
use lanyard_sidecar::internals::{Duty, Hearing, Identity, PresentPeers, Sighting, Standby};

use crate::node::{Node, Packet};
use crate::protocol::{PEER_TIMEOUT, Protocol};
use crate::reflector::{NETWORK, Reflector};
use crate::store::{Connection, Store, Watch};
use crate::time::SECOND;

const SOCKET_BUFFER: usize = 16;

/// How a sidecar is started. Each has an address of its own, so two on one Node can be cut off from a device apart.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub node: usize,
    /// Whether it has its Node's lasting name.
    pub is_lasting: bool,
}

/// A simulated sidecar, with the real engine and the real decisions.
pub struct Sidecar {
    pub me: Identity,
    /// The id of this process.
    pub run: String,
    pub address: Ipv4Addr,
    pub engine: Box<dyn Node>,
    pub started: Instant,
    /// What it hears, and since when.
    pub table: BTreeMap<PeerId, (Arc<Peer>, Instant)>,
    pub packets_sent: u32,
    pub connection: Connection,
    /// It is `None` while the sidecar stands by.
    pub reflector: Option<Reflector>,
    /// While it is frozen: since when, until when, and the packets that wait in its sockets.
    pub frozen: Option<(Instant, Instant, Vec<Packet>)>,
    /// How long it has been frozen in all.
    pub time_frozen: Duration,
    protocol: &'static str,
    peers: PresentPeers,
    /// The decision and the watch of Leases behind it, unless its own name lasts.
    standby: Option<(Standby, Watch)>,
    /// Whether its connection was down when it last ran.
    was_cut_off: bool,
}

impl Sidecar {
    /// Starts sidecar number `n`.
    pub fn start(now: Now, protocol: Protocol, n: usize, setup: Setup, max_peers: usize, seed: u64) -> Self {
        let Setup { node, is_lasting } = setup;
        let run = format!("sidecar{n}-{:x}", seed as u32);
        let name = if is_lasting { format!("node.node{node}") } else { run.clone() };
        let hearing = Hearing {
            protocols: vec![protocol.name()],
            timeout: PEER_TIMEOUT + 2 * SECOND,
            extra_waits: vec![(protocol.name(), protocol.timeout() - PEER_TIMEOUT)],
            handover: None,
            max_objects: 2 * max_peers,
        };
        let me = Identity { observer: Observer::new(name, Some(format!("node{node}"))), is_lasting, hearing };
        let address = Ipv4Addr::new(10, 0, 0, 1 + n as u8);
        Self {
            reflector: is_lasting.then(|| Reflector::start(now.instant, &me, &run, now.instant)),
            standby: if is_lasting { None } else { Some(Default::default()) },
            me,
            run,
            address,
            engine: protocol.listener(now, address, max_peers, seed),
            started: now.instant,
            table: BTreeMap::new(),
            packets_sent: 0,
            connection: Connection::new(now.instant),
            frozen: None,
            time_frozen: Duration::ZERO,
            protocol: protocol.name(),
            peers: PresentPeers::default(),
            was_cut_off: false,
        }
    }

    /// When it next has something to do.
    pub fn deadline(&self, now: Instant, peers: &Store<PeerNode>, leases: &Store<Lease>) -> Option<Instant> {
        if let Some((_, until, _)) = self.frozen {
            return Some(until);
        }
        let Connection { up_from, lag, .. } = self.connection;
        let mut when_online = Vec::new();
        let mut at_any_time = vec![self.engine.deadline()];
        if let Some((standby, watch)) = &self.standby {
            when_online.extend([standby.deadline(), leases.deadline(watch, now, lag)]);
        }
        if let Some(reflector) = &self.reflector {
            when_online.push(peers.deadline(&reflector.watch, now, lag));
            at_any_time.extend([reflector.holder.deadline(), reflector.next_write(now)]);
        }
        let online = when_online.into_iter().flatten().min().map(|at| at.max(up_from));
        at_any_time.into_iter().flatten().chain(online).min()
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

    /// Takes in its engine's events and its watches. It returns its reflector if that is no longer needed.
    pub fn step(&mut self, now: Instant, peers: &Store<PeerNode>, leases: &Store<Lease>) -> Option<Reflector> {
        let subnet = NETWORK.parse().unwrap();
        while let Some(event) = self.engine.poll_event() {
            let changes = self.peers.hear(subnet, self.protocol, event);
            self.hear(now, changes);
        }
        if !self.connection.is_up(now) {
            self.was_cut_off = true;
            return None;
        }
        match self.decide_duty(now, leases) {
            Some(Duty::StandBy(_)) => {
                self.peers.forget_stored(subnet);
                return self.reflector.take();
            }
            Some(Duty::Reflect(_)) if self.reflector.is_none() => self.start_reflector(now),
            _ => {}
        }
        for change in peers.read(&mut self.reflector.as_mut()?.watch, now, self.connection.lag) {
            let renamed = self.peers.observe(subnet, NETWORK, &change);
            self.hear(now, renamed);
            self.reflector.as_mut()?.ledger.observe(now, NETWORK, change);
        }
        None
    }

    /// Whether it may write PeerNodes.
    pub fn holds_lease(&self, now: Instant) -> bool {
        self.reflector.as_ref().is_some_and(|reflector| reflector.holds_lease(now))
    }

    /// Makes its watch of PeerNodes list them all again.
    pub fn expire_watch(&mut self) {
        if let Some(reflector) = &mut self.reflector {
            reflector.watch.0 = None;
        }
    }

    pub fn coverage(&self, now: Instant) -> Coverage {
        Coverage {
            uptime_ms: (now - self.started).as_millis() as u64,
            peer_timeout_ms: PEER_TIMEOUT.as_millis() as u64,
            protocols: [(self.protocol.to_owned(), Scope::default())].into(),
            networks: [(NETWORK.to_owned(), [(self.protocol.to_owned(), self.table.len())].into())].into(),
            ignore: None,
        }
    }

    fn decide_duty(&mut self, now: Instant, leases: &Store<Lease>) -> Option<Duty> {
        self.standby.as_ref()?;
        let mine = self.coverage(now);
        let (standby, watch) = self.standby.as_mut()?;
        if std::mem::take(&mut self.was_cut_off) {
            standby.observe(now, Change::Failed(Error::Unavailable("no answer".into())), &mine);
        }
        let node = self.me.observer.node.as_ref();
        for change in leases.read(watch, now, self.connection.lag) {
            if !matches!(&change, Change::Applied(lease) if lease.labels().get(Coverage::NODE_LABEL) != node) {
                standby.observe(now, change, &mine);
            }
        }
        standby.review(now, &mine).cloned()
    }

    fn start_reflector(&mut self, now: Instant) {
        let mut reflector = Reflector::start(now, &self.me, &self.run, self.started);
        reflector.ledger.hear_all(now, self.peers.all().into_iter().map(|sighting| (NETWORK.to_owned(), sighting)));
        self.reflector = Some(reflector);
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
            if let Some(reflector) = &mut self.reflector {
                reflector.ledger.hear(now, NETWORK, sighting);
            }
        }
    }
}
