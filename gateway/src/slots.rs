//! Shares a link's connections among its peers, in one direction.
//!
//! One peer may have most of them, but each must leave some free for the others. When a newcomer finds no room, it may
//! take the place of a connection that looks abandoned.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use lanyard_discovery::PeerId;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::mailbox::lock;

/// The most forwarded connections in each direction.
pub const MAX_CONNECTIONS: usize = 500;
/// A peer must leave as many slots free as it has already, up to this many.
const MAX_RESERVE: usize = 50;
/// A connection keeps its place for at least this long after its last byte.
const MIN_IDLE_TO_DISPLACE: Duration = Duration::from_secs(1);
/// How many of one peer's connections may wait for a gateway that is slow to acknowledge streams. yamux opens no stream
/// while 256 wait.
const MAX_UNACKNOWLEDGED: usize = 32;

/// Why a connection gets no slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoSlot {
    LinkFull,
    PeerFull,
}

impl NoSlot {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::LinkFull => "limit",
            Self::PeerFull => "peer_limit",
        }
    }
}

/// The signs of life of one connection.
#[derive(Clone, Copy, Debug)]
pub struct Activity {
    /// When a byte last moved, in either direction.
    pub last_progress: Instant,
    /// The peer has sent something.
    pub is_answered: bool,
    /// One side has finished sending. TCP does not tell whether it still listens, or has gone.
    pub is_half_closed: bool,
}

/// What the table and a connection's task share.
#[derive(Debug)]
struct Occupant {
    activity: Mutex<Activity>,
    displaced: CancellationToken,
}

#[derive(Debug)]
struct PeerSlots {
    occupants: Vec<Arc<Occupant>>,
    unacknowledged: Arc<Semaphore>,
}

#[derive(Debug, Default)]
struct Table {
    peers: HashMap<PeerId, PeerSlots>,
    used: usize,
}

impl Table {
    fn held_by(&self, peer: &PeerId) -> usize {
        self.peers.get(peer).map_or(0, |slots| slots.occupants.len())
    }

    fn check_room(&self, peer: &PeerId) -> Result<(), NoSlot> {
        match MAX_CONNECTIONS - self.used {
            0 => Err(NoSlot::LinkFull),
            free if free <= self.held_by(peer).min(MAX_RESERVE) => Err(NoSlot::PeerFull),
            _ => Ok(()),
        }
    }

    /// The connection that should give way to a new one for `newcomer`. It is the one that has been idle longest, at
    /// the peer that has the most. A peer never loses one to a peer that has more.
    fn find_abandoned(&self, newcomer: &PeerId, now: Instant) -> Option<(PeerId, Arc<Occupant>)> {
        let newcomer_holds = self.held_by(newcomer);
        let mut candidates = Vec::new();
        for (peer, slots) in &self.peers {
            let holds = slots.occupants.len();
            let has_more = holds > newcomer_holds + 1;
            if !has_more && peer != newcomer {
                continue;
            }
            for occupant in &slots.occupants {
                let activity = *lock(&occupant.activity);
                let idle = now.saturating_duration_since(activity.last_progress);
                let looks_abandoned = activity.is_half_closed || (has_more && !activity.is_answered);
                if looks_abandoned && idle >= MIN_IDLE_TO_DISPLACE {
                    candidates.push(((holds, idle), peer, occupant));
                }
            }
        }
        let (_, peer, occupant) = candidates.into_iter().max_by_key(|&(order, ..)| order)?;
        Some((peer.clone(), occupant.clone()))
    }

    /// Frees an occupant's slot, if it still has one.
    fn remove(&mut self, peer: &PeerId, occupant: &Arc<Occupant>) {
        let Some(slots) = self.peers.get_mut(peer) else { return };
        let Some(index) = slots.occupants.iter().position(|each| Arc::ptr_eq(each, occupant)) else { return };
        slots.occupants.swap_remove(index);
        self.used -= 1;
        if slots.occupants.is_empty() {
            self.peers.remove(peer);
        }
    }
}

/// The slots of one direction of a link.
#[derive(Debug)]
pub struct Slots {
    table: Arc<Mutex<Table>>,
    may_displace: bool,
}

impl Slots {
    /// `may_displace` says whether a newcomer may take the place of a connection that looks abandoned.
    pub fn new(may_displace: bool) -> Self {
        Self { table: Arc::default(), may_displace }
    }

    /// Takes a slot for a connection to `peer`.
    pub fn take(&self, peer: &PeerId, now: Instant) -> Result<Slot, NoSlot> {
        let mut table = lock(&self.table);
        if let Err(no_slot) = table.check_room(peer) {
            let abandoned = if self.may_displace { table.find_abandoned(peer, now) } else { None };
            let (its_peer, occupant) = abandoned.ok_or(no_slot)?;
            table.remove(&its_peer, &occupant);
            occupant.displaced.cancel();
        }
        let activity = Activity { last_progress: now, is_answered: false, is_half_closed: false };
        let occupant = Arc::new(Occupant { activity: Mutex::new(activity), displaced: CancellationToken::new() });
        table.used += 1;
        let slots = table.peers.entry(peer.clone()).or_insert_with(|| PeerSlots {
            occupants: Vec::new(),
            unacknowledged: Arc::new(Semaphore::new(MAX_UNACKNOWLEDGED)),
        });
        slots.occupants.push(occupant.clone());
        let unacknowledged = slots.unacknowledged.clone();
        Ok(Slot { table: self.table.clone(), peer: peer.clone(), occupant, unacknowledged })
    }
}

/// One connection's place on the link. Dropping it frees the place.
#[derive(Debug)]
pub struct Slot {
    table: Arc<Mutex<Table>>,
    peer: PeerId,
    occupant: Arc<Occupant>,
    /// Limits the streams to this slot's peer that the other gateway has yet to acknowledge.
    pub unacknowledged: Arc<Semaphore>,
}

impl Slot {
    pub fn activity(&self) -> Activity {
        *lock(&self.occupant.activity)
    }

    pub fn update(&self, change: impl FnOnce(&mut Activity)) {
        change(&mut lock(&self.occupant.activity));
    }

    /// Is cancelled when a newcomer has taken this slot.
    pub fn displaced(&self) -> &CancellationToken {
        &self.occupant.displaced
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.table).remove(&self.peer, &self.occupant);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn take_all(slots: &Slots, peer: &str, now: Instant) -> Vec<Slot> {
        std::iter::from_fn(|| slots.take(&PeerId::new(peer), now).ok()).collect()
    }

    fn count_displaced(slots: &[Slot]) -> usize {
        slots.iter().filter(|slot| slot.displaced().is_cancelled()).count()
    }

    #[test]
    fn each_peer_leaves_room_for_the_next() {
        let now = Instant::now();
        let slots = Slots::new(true);
        let held = ["a", "b", "c", "d", "e", "f", "g"].map(|peer| take_all(&slots, peer, now));
        assert_eq!(held.each_ref().map(Vec::len), [450, 25, 13, 6, 3, 2, 1]);
        assert_eq!(slots.take(&PeerId::new("h"), now).unwrap_err(), NoSlot::LinkFull);
    }

    #[test]
    fn a_peer_that_answers_nothing_gives_way_until_the_shares_are_equal() {
        let start = Instant::now();
        let slots = Slots::new(true);
        let hung = take_all(&slots, "hung", start);
        let later = start + MIN_IDLE_TO_DISPLACE;
        assert_eq!(slots.take(&PeerId::new("hung"), later).unwrap_err(), NoSlot::PeerFull);
        let healthy = take_all(&slots, "healthy", later);
        assert_eq!(healthy.len(), 237);
        assert_eq!(hung.len() - count_displaced(&hung), 238);
    }

    #[test]
    fn only_an_idle_half_closed_connection_gives_way_to_its_own_peer() {
        let start = Instant::now();
        let later = start + MIN_IDLE_TO_DISPLACE;
        let slots = Slots::new(true);
        let slow_answer = slots.take(&PeerId::new("other"), start).unwrap();
        let held = take_all(&slots, "busy", start);
        for slot in [&slow_answer, &held[0], &held[1]] {
            slot.update(|activity| activity.is_half_closed = true);
        }
        held[1].update(|activity| activity.last_progress = later);
        assert_eq!(take_all(&slots, "busy", later).len(), 1);
        assert!(held[0].displaced().is_cancelled());
        assert_eq!(count_displaced(&held), 1);
        assert!(!slow_answer.displaced().is_cancelled());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(13), cases: 24, ..ProptestConfig::default() })]

        #[test]
        fn the_limit_holds_and_a_connection_in_use_is_never_displaced(
            steps in prop::collection::vec((0..5u8, 1..150usize, any::<(bool, bool)>(), 0..20usize), 0..20),
        ) {
            let mut now = Instant::now();
            let slots = Slots::new(true);
            let mut held = Vec::new();
            for (peer, arrivals, (is_answered, is_half_closed), departures) in steps {
                now += MIN_IDLE_TO_DISPLACE;
                for slot in (0..arrivals).filter_map(|_| slots.take(&PeerId::new(&peer.to_string()), now).ok()) {
                    slot.update(|activity| *activity = Activity { last_progress: now, is_answered, is_half_closed });
                    held.push(slot);
                }
                for displaced in held.extract_if(.., |slot| slot.displaced().is_cancelled()) {
                    prop_assert!(displaced.activity().is_half_closed || !displaced.activity().is_answered);
                }
                prop_assert!(held.len() <= MAX_CONNECTIONS);
                held.drain(..departures.min(held.len()));
                prop_assert_eq!(lock(&slots.table).used, held.len());
            }
            drop(held);
            prop_assert!(lock(&slots.table).peers.is_empty());
        }
    }
}
