//! The other site's peers, each with a port of its own on this host.
//!
//! The search for a port starts at a hash of the peer's id, so it is usually the same even after a restart, and on a
//! second gateway. Within one run a peer's port is remembered, and is not given to another while there is a choice.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, TcpListener};
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use lanyard_discovery::PeerId;
use lanyard_discovery::announce::Announcement;
use ring::digest::{SHA256, digest};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::mailbox::{Mailbox, Readers};
use crate::routing::Refusal;

/// The most remote peers. This many can be announced in half of an announcement interval.
const MAX_IMPORTS: usize = 5000;

/// The newly opened port of one remote peer. The listener must be dropped when `closed` is cancelled.
pub struct PeerListener {
    pub id: PeerId,
    pub listener: Arc<TcpListener>,
    pub closed: CancellationToken,
}

#[derive(Debug)]
struct Import {
    /// The peer's announcement, with this host's port in place of the peer's own.
    announcement: Arc<Announcement>,
    /// Dropping this closes the peer's port. A peer that announces no port has none.
    port_guard: Option<DropGuard>,
}

/// The table of imported peers.
#[derive(Debug)]
pub struct Imports {
    range: RangeInclusive<u16>,
    peers: HashMap<PeerId, Import>,
    /// The port that each peer has, or had last. A peer may return before its old listener has been dropped, and then
    /// it takes that listener over.
    ports: HashMap<PeerId, (u16, Weak<TcpListener>)>,
    /// The port numbers in `ports`.
    reserved: HashSet<u16>,
    readers: Readers,
}

impl Imports {
    pub fn new(range: RangeInclusive<u16>) -> Self {
        Self {
            range,
            peers: HashMap::new(),
            ports: HashMap::new(),
            reserved: HashSet::new(),
            readers: Readers::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.peers.len()
    }

    /// A mailbox that holds every imported peer, and receives each later change.
    pub fn follow(&mut self) -> Arc<Mailbox> {
        self.readers.add(self.peers.iter().map(|(id, import)| (id.clone(), import.announcement.clone())))
    }

    /// Adds or changes a peer. It returns a listener if it has opened a port for the peer.
    pub fn set(&mut self, mut announcement: Announcement) -> Result<Option<PeerListener>, Refusal> {
        let id = announcement.peer_id();
        if !self.peers.contains_key(&id) && self.peers.len() >= MAX_IMPORTS {
            return Err(Refusal::Full);
        }
        let open_port = self.peers.get_mut(&id).and_then(|old| Some((old.announcement.port, old.port_guard.take()?)));
        let mut port_guard = None;
        let mut new_listener = None;
        if announcement.port == 0 {
            // A peer that has no port of its own needs none here.
            drop(open_port);
        } else if let Some((port, guard)) = open_port {
            announcement.port = port;
            port_guard = Some(guard);
        } else {
            let (port, listener) = self.listen(&id).ok_or(Refusal::NoPort)?;
            let closed = CancellationToken::new();
            announcement.port = port;
            port_guard = Some(closed.clone().drop_guard());
            new_listener = Some(PeerListener { id: id.clone(), listener, closed });
        }
        let announcement = Arc::new(announcement);
        self.readers.publish(&id, &Some(announcement.clone()));
        self.peers.insert(id, Import { announcement, port_guard });
        Ok(new_listener)
    }

    pub fn remove(&mut self, id: &PeerId) {
        if self.peers.remove(id).is_some() {
            self.readers.publish(id, &None);
        }
    }

    pub fn clear(&mut self) {
        for (id, _) in self.peers.drain() {
            self.readers.publish(&id, &None);
        }
    }

    /// Opens a port for a peer: the one that it had before, or else an unreserved one, or else an absent peer's.
    fn listen(&mut self, id: &PeerId) -> Option<(u16, Arc<TcpListener>)> {
        let mut bound = self.reopen_remembered_port(id).or_else(|| self.candidates(id).find_map(bind));
        if bound.is_none() {
            self.release_ports_of_absent_peers();
            bound = self.candidates(id).find_map(bind);
        }
        let (port, listener) = bound?;
        self.ports.insert(id.clone(), (port, Arc::downgrade(&listener)));
        self.reserved.insert(port);
        Some((port, listener))
    }

    /// Listens again on the port that a peer had before. The port's reservation ends, even if that fails.
    fn reopen_remembered_port(&mut self, id: &PeerId) -> Option<(u16, Arc<TcpListener>)> {
        let (port, old_listener) = self.ports.remove(id)?;
        self.reserved.remove(&port);
        match old_listener.upgrade() {
            Some(listener) => Some((port, listener)),
            None => bind(port),
        }
    }

    fn release_ports_of_absent_peers(&mut self) {
        for (_, (port, _)) in self.ports.extract_if(|id, _| !self.peers.contains_key(id)) {
            self.reserved.remove(&port);
        }
    }

    /// The unreserved ports, starting from the one that the id hashes to.
    fn candidates(&self, id: &PeerId) -> impl Iterator<Item = u16> {
        let sha256 = digest(&SHA256, id.as_str().as_bytes());
        let hash = sha256.as_ref()[..4].iter().fold(0, |hash, &byte| hash << 8 | usize::from(byte));
        let start = hash.checked_rem(self.range.len()).unwrap_or_default();
        let rotated = self.range.clone().cycle().skip(start).take(self.range.len());
        rotated.filter(|port| !self.reserved.contains(port))
    }
}

fn bind(port: u16) -> Option<(u16, Arc<TcpListener>)> {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).ok()?;
    Some((port, Arc::new(listener)))
}
