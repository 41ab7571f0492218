//! The other site's peers, each with a port of its own on this host.
//!
//! The search for a port starts at a hash of the peer's id, so it is usually the same even after a restart, and on a
//! second gateway. Within one run a peer's port is remembered, and is not given to another while there is a choice.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, TcpListener};
use std::ops::RangeInclusive;
use std::sync::Arc;

use lanyard_discovery::PeerId;
use lanyard_discovery::announce::Announcement;
use ring::digest::{SHA256, digest};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::mailbox::{Mailbox, Readers};
use crate::routing::Refusal;

/// As many as can be announced in half of each interval.
const MAX_IMPORTS: usize = 5000;

/// A newly opened port. Its listener must be dropped when `closed` is cancelled.
pub struct Door {
    pub id: PeerId,
    pub listener: Arc<TcpListener>,
    pub closed: CancellationToken,
}

#[derive(Debug)]
struct Import {
    /// With this host's port in place of the peer's.
    announcement: Arc<Announcement>,
    door: Option<DropGuard>,
}

#[derive(Debug)]
pub struct Imports {
    range: RangeInclusive<u16>,
    peers: HashMap<PeerId, Import>,
    /// A peer may return before its old listener has been dropped, and then takes it over.
    ports: HashMap<PeerId, (u16, std::sync::Weak<TcpListener>)>,
    reserved: HashSet<u16>,
    readers: Readers,
}

impl Imports {
    pub fn new(range: RangeInclusive<u16>) -> Self {
        let (peers, ports, reserved, readers) = Default::default();
        Self { range, peers, ports, reserved, readers }
    }

    pub fn len(&self) -> usize {
        self.peers.len()
    }

    pub fn follow(&mut self) -> Arc<Mailbox> {
        self.readers.add(self.peers.iter().map(|(id, import)| (id.clone(), import.announcement.clone())))
    }

    /// Adds or changes a peer.
    pub fn set(&mut self, mut announcement: Announcement) -> Result<Option<Door>, Refusal> {
        let id = announcement.peer_id();
        if !self.peers.contains_key(&id) && self.peers.len() >= MAX_IMPORTS {
            return Err(Refusal::Full);
        }
        let kept = self.peers.get_mut(&id).and_then(|old| Some((old.announcement.port, old.door.take()?)));
        let (port, guard, door) = match kept {
            _ if announcement.port == 0 => (0, None, None),
            Some((port, guard)) => (port, Some(guard), None),
            None => {
                let (port, listener) = self.listen(&id).ok_or(Refusal::NoPort)?;
                let closed = CancellationToken::new();
                (port, Some(closed.clone().drop_guard()), Some(Door { id: id.clone(), listener, closed }))
            }
        };
        announcement.port = port;
        let announcement = Arc::new(announcement);
        self.readers.tell(&id, &Some(announcement.clone()));
        self.peers.insert(id, Import { announcement, door: guard });
        Ok(door)
    }

    pub fn remove(&mut self, id: &PeerId) {
        if self.peers.remove(id).is_some() {
            self.readers.tell(id, &None);
        }
    }

    pub fn clear(&mut self) {
        self.peers.drain().for_each(|(id, _)| self.readers.tell(&id, &None));
    }

    fn listen(&mut self, id: &PeerId) -> Option<(u16, Arc<TcpListener>)> {
        let bind = |port| Some((port, Arc::new(TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).ok()?)));
        let remembered = self.ports.remove(id).inspect(|(port, _)| _ = self.reserved.remove(port));
        let found = remembered.and_then(|(port, old)| old.upgrade().map(|old| (port, old)).or_else(|| bind(port)));
        let (port, listener) = found.or_else(|| self.candidates(id).find_map(bind)).or_else(|| {
            self.ports.retain(|id, (port, _)| self.peers.contains_key(id) || !self.reserved.remove(port));
            self.candidates(id).find_map(bind)
        })?;
        self.ports.insert(id.clone(), (port, Arc::downgrade(&listener)));
        self.reserved.insert(port);
        Some((port, listener))
    }

    /// The unreserved ports, starting from the one that the id hashes to.
    fn candidates(&self, id: &PeerId) -> impl Iterator<Item = u16> {
        let hash =
            digest(&SHA256, id.as_str().as_bytes()).as_ref()[..4].iter().fold(0, |n, &byte| n << 8 | usize::from(byte));
        let start = hash.checked_rem(self.range.len()).unwrap_or_default();
        self.range.clone().cycle().skip(start).take(self.range.len()).filter(|port| !self.reserved.contains(port))
    }
}
