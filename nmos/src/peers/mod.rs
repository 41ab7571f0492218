//! Reports each registered Node as a peer.
//!
//! A Node registers its resources one request at a time, and after a restart it deletes itself first. It is reported
//! only once it has settled, so that a join is one event and a restart is none.

mod summary;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_discovery::{Peer, PeerEvent};
pub use summary::PROTOCOL;

use crate::model::{Id, Kind};
use crate::store::Store;

const QUIET: Duration = Duration::from_millis(700);
/// A Node that never stops changing is reported this often.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct Peers {
    unsettled: HashMap<Id, Unsettled>,
    reported: HashMap<Id, Arc<Peer>>,
}

#[derive(Debug)]
struct Unsettled {
    first: Instant,
    last: Instant,
    fell_silent: bool,
}

impl Peers {
    /// Notes a change to a Node, or to anything below it.
    pub fn touch(&mut self, now: Instant, node: Id) {
        self.entry(now, node).last = now;
    }

    /// Notes that a Node was collected, and did not unregister.
    pub fn fell_silent(&mut self, now: Instant, node: Id) {
        self.entry(now, node).fell_silent = true;
    }

    fn entry(&mut self, now: Instant, node: Id) -> &mut Unsettled {
        self.unsettled.entry(node).or_insert(Unsettled { first: now, last: now, fell_silent: false })
    }

    /// The Nodes that are due for [`review`](Self::review).
    pub fn settled(&self, now: Instant) -> Vec<Id> {
        let due = self.unsettled.iter().filter(|(_, node)| now >= (node.last + QUIET).min(node.first + LONGEST_WAIT));
        due.map(|(&id, _)| id).collect()
    }

    /// What has become of a Node since it was last reported.
    pub fn review(&mut self, store: &Store, id: Id) -> Option<PeerEvent> {
        let Unsettled { fell_silent, .. } = self.unsettled.remove(&id)?;
        let Some((node, health)) = store.find(Kind::Node, id).ok().zip(store.health(id)) else {
            let id = self.reported.remove(&id)?.id.clone();
            return Some(if fell_silent { PeerEvent::Lost(id) } else { PeerEvent::Departed(id) });
        };
        let peer = Arc::new(summary::describe(node, &store.descendants(id), health.address));
        if self.reported.get(&id) == Some(&peer) {
            return None;
        }
        self.reported.insert(id, peer.clone());
        Some(PeerEvent::Present(peer))
    }
}
