//! One peer's row in the table, and the changes that an engine can make to it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::deadlines::DeadlineQueue;
use super::memory::MemoryLimit;
use crate::{LastHeard, Liveness, Peer, PeerEvent, PeerId};

/// Why a peer needs its engine's attention.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Due {
    /// It has been silent for its whole timeout. The engine ends it, or first tries another way to reach it.
    Timeout,
    /// The engine's own timer for it has run out.
    Timer,
}

/// How a peer ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// It fell silent.
    Lost,
    /// It said goodbye.
    Departed,
}

/// One peer. `S` is whatever else its protocol must remember of it.
#[derive(Debug)]
pub(super) struct Entry<S> {
    pub id: PeerId,
    /// The id that its sender claims, if that is not `id`.
    pub shared_id: Option<PeerId>,
    pub state: S,
    pub liveness: Liveness,
    last_heard: LastHeard,
    /// Whether the timeout is still to come. It is due once for each sign of life.
    awaits_timeout: bool,
    timer: Option<Instant>,
    weight: usize,
    reported: Option<Arc<Peer>>,
}

/// What the table keeps for all its peers together. Each change to an entry keeps it right.
#[derive(Debug)]
pub(super) struct Totals {
    pub deadlines: DeadlineQueue<PeerId>,
    pub memory: MemoryLimit,
    pub events: VecDeque<PeerEvent>,
    /// The network that the peers are heard on, once it is known.
    pub subnet: Option<Ipv4Net>,
    /// From the start of the last pause until the datagrams that waited have been read. One that is read within this
    /// time may be as old as its start.
    pub backlog: Option<Range<Instant>>,
}

impl<S> Entry<S> {
    /// An entry that has no deadline until it is [renewed](EntryMut::renew).
    pub fn new(id: PeerId, shared_id: Option<PeerId>, liveness: Liveness, state: S) -> Self {
        let last_heard = LastHeard::new(liveness);
        Self {
            id,
            shared_id,
            state,
            liveness,
            last_heard,
            awaits_timeout: false,
            timer: None,
            weight: 0,
            reported: None,
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let timeout = self.awaits_timeout.then(|| self.liveness.expires());
        timeout.into_iter().chain(self.timer).min()
    }
}

/// An entry that is being changed.
pub(crate) struct EntryMut<'a, S> {
    pub(super) entry: &'a mut Entry<S>,
    pub(super) totals: &'a mut Totals,
}

impl<S> EntryMut<'_, S> {
    pub fn id(&self) -> &PeerId {
        &self.entry.id
    }

    pub fn state(&self) -> &S {
        &self.entry.state
    }

    pub fn state_mut(&mut self) -> &mut S {
        &mut self.entry.state
    }

    pub fn liveness(&self) -> Liveness {
        self.entry.liveness
    }

    /// Takes a sign of life, and starts the peer's timeout again.
    pub fn renew(&mut self, liveness: Liveness) {
        self.reschedule(|entry| {
            entry.liveness = liveness;
            entry.awaits_timeout = true;
        });
        let heard = match &self.totals.backlog {
            Some(backlog) if backlog.contains(&liveness.heard) => backlog.start,
            _ => liveness.heard,
        };
        self.entry.last_heard.set(Liveness { heard, ..liveness });
    }

    /// Lengthens the peer's timeout by `pause`, unless it has come already.
    pub(super) fn excuse(&mut self, pause: Duration) {
        if self.entry.awaits_timeout {
            self.reschedule(|entry| entry.liveness.timeout += pause);
        }
    }

    /// When the engine's own timer for this peer runs out.
    pub fn timer(&self) -> Option<Instant> {
        self.entry.timer
    }

    /// Sets or stops the engine's own timer for this peer, such as when to ask it again.
    pub fn set_timer(&mut self, timer: Option<Instant>) {
        self.reschedule(|entry| entry.timer = timer);
    }

    /// Whether the table's memory is used up. If it is, a peer must keep its attributes rather than take heavier ones.
    pub fn is_out_of_memory(&self) -> bool {
        self.totals.memory.is_reached()
    }

    /// Sets the [`weight`](crate::weight) of the attributes and the streams that are held for this peer.
    pub fn set_weight(&mut self, weight: usize) {
        self.totals.memory.replace(self.entry.weight, weight);
        self.entry.weight = weight;
    }

    /// What was last reported. It is `None` before the first report, and after an [`end`](Self::end).
    pub fn reported(&self) -> Option<&Peer> {
        self.entry.reported.as_deref()
    }

    /// Reports the peer as present, unless it is just as last reported. Says whether that made an event.
    ///
    /// The table fills in the peer's identity, and leaves out the addresses that cannot be reached.
    pub fn report(&mut self, mut peer: Peer) -> bool {
        let sender = self.entry.liveness.sender;
        peer.id = self.entry.id.clone();
        peer.shared_id = self.entry.shared_id.clone();
        peer.sender = Some(sender);
        peer.last_heard = self.entry.last_heard.clone();
        peer.keep_reachable_addresses(self.totals.subnet.as_slice(), Some(sender.address()));
        if self.reported() == Some(&peer) {
            return false;
        }
        let peer = Arc::new(peer);
        self.entry.reported = Some(peer.clone());
        self.totals.events.push_back(PeerEvent::Present(peer));
        true
    }

    /// Reports the peer as gone, if it was reported as present. The entry stays, in case the peer comes back.
    pub fn end(&mut self, ending: Ending) {
        if self.entry.reported.take().is_none() {
            return;
        }
        let id = self.entry.id.clone();
        self.totals.events.push_back(match ending {
            Ending::Lost => PeerEvent::Lost(id),
            Ending::Departed => PeerEvent::Departed(id),
        });
    }

    /// Clears the deadline that has come, and says which it was. The timeout goes before the timer.
    pub(super) fn take_due(&mut self, now: Instant) -> Due {
        if self.entry.awaits_timeout && self.entry.liveness.expires() <= now {
            self.reschedule(|entry| entry.awaits_timeout = false);
            return Due::Timeout;
        }
        self.set_timer(None);
        Due::Timer
    }

    /// Takes the entry out of the totals, before it is removed.
    pub(super) fn release(&mut self) {
        self.set_weight(0);
        self.reschedule(|entry| {
            entry.awaits_timeout = false;
            entry.timer = None;
        });
    }

    fn reschedule(&mut self, change: impl FnOnce(&mut Entry<S>)) {
        let old = self.entry.deadline();
        change(self.entry);
        self.totals.deadlines.reschedule(&self.entry.id, old, self.entry.deadline());
    }
}
