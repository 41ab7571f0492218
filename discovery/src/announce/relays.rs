//! The remote nodes that a gateway announces.
//!
//! There may be thousands, and a small device's socket holds only hundreds of datagrams, so they take turns at a
//! steady pace. For the same reason a newcomer gets no unicast replies from them: their next round starts early.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::outbox::Outbox;
use super::roster::Roster;
use super::signature::Timestamps;
use super::wire::Form;
use super::{Announcement, GOODBYE_GAP, GROUP};
use crate::{Now, PeerId};

/// The time between two nodes' announcements, once a burst has been used up.
const TURN: Duration = Duration::from_micros(500);
const BURST: u32 = 16;
/// Newcomers bring a round forward at most this often.
const ROUND_GAP: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Node {
    announcement: Announcement,
    due: Instant,
    timestamps: Timestamps,
    /// How many goodbyes are still to be sent, once it is withdrawn.
    goodbyes_left: Option<u8>,
}

#[derive(Debug)]
pub(super) struct Relays {
    interval: Duration,
    nodes: HashMap<PeerId, Node>,
    /// Every node, in the order in which they are due.
    turns: BTreeSet<(Instant, PeerId)>,
    /// The earliest time at which the pace allows another announcement.
    next_turn: Option<Instant>,
    early_round: Option<Instant>,
    last_early_round: Option<Instant>,
}

impl Relays {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            nodes: HashMap::new(),
            turns: BTreeSet::new(),
            next_turn: None,
            early_round: None,
            last_early_round: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Whether an announcement that was heard is the echo of a relayed node's.
    pub fn includes(&self, heard: &Announcement) -> bool {
        !self.is_empty() && self.nodes.get(&heard.peer_id()).is_some_and(|node| node.announcement.port == heard.port)
    }

    pub fn set(&mut self, now: Instant, mut announcement: Announcement) {
        announcement.extension.get_or_insert_default().interval = Some(self.interval);
        let id = announcement.peer_id();
        let timestamps = self.take(&id).map(|old| old.timestamps).unwrap_or_default();
        self.put(id, Node { announcement, due: now, timestamps, goodbyes_left: None });
    }

    pub fn withdraw(&mut self, now: Instant, id: &PeerId) {
        let Some(mut node) = self.take(id) else { return };
        node.announcement.extension.get_or_insert_default().goodbye = true;
        node.due = now;
        node.goodbyes_left.get_or_insert(2);
        self.put(id.clone(), node);
    }

    pub fn withdraw_all(&mut self, now: Instant) {
        let ids: Vec<PeerId> = self.nodes.keys().cloned().collect();
        for id in ids {
            self.withdraw(now, &id);
        }
    }

    /// Brings the next round forward, for a newcomer that has not heard the last one.
    pub fn request_early_round(&mut self, now: Instant) {
        if !self.is_empty() {
            let allowed = self.last_early_round.map_or(now, |last| last + ROUND_GAP);
            self.early_round = Some(now.max(allowed));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let turn = self.turns.first().map(|&(due, _)| due.max(self.next_turn.unwrap_or(due)));
        turn.into_iter().chain(self.early_round).min()
    }

    /// Announces the nodes that are due, as far as the pace allows.
    pub fn send_due(&mut self, now: Now, outbox: &mut Outbox, roster: &Roster) {
        if self.early_round.take_if(|due| *due <= now.instant).is_some() {
            self.start_early_round(now.instant);
        }
        while let Some((id, mut node)) = self.take_turn(now.instant) {
            let unix_ms = node.timestamps.next(now.unix_ms);
            outbox.send_with_timestamp(unix_ms, GROUP, Form::default(), &node.announcement);
            match node.goodbyes_left {
                Some(1) => continue,
                Some(left) => {
                    node.goodbyes_left = Some(left - 1);
                    node.due = now.instant + GOODBYE_GAP;
                }
                None => {
                    for form in roster.version_1_forms() {
                        outbox.send_version_1(GROUP, form, &node.announcement);
                    }
                    node.due = now.instant + self.interval;
                }
            }
            self.put(id, node);
        }
    }

    /// Makes every node due now. They keep their order, so that none starves however often this happens.
    fn start_early_round(&mut self, now: Instant) {
        self.last_early_round = Some(now);
        for ((due, id), place) in std::mem::take(&mut self.turns).into_iter().zip(0..) {
            let due = due.min(now + Duration::from_nanos(place));
            if let Some(node) = self.nodes.get_mut(&id) {
                node.due = due;
            }
            self.turns.insert((due, id));
        }
    }

    /// Takes out the next node, if it is due and the pace allows an announcement.
    fn take_turn(&mut self, now: Instant) -> Option<(PeerId, Node)> {
        let (due, id) = self.turns.first()?;
        if *due > now || self.next_turn.is_some_and(|turn| turn > now) {
            return None;
        }
        let id = id.clone();
        let burst_start = now.checked_sub(TURN * BURST).unwrap_or(now);
        let this_turn = self.next_turn.map_or(burst_start, |turn| turn.max(burst_start));
        self.next_turn = Some(this_turn + TURN);
        let node = self.take(&id)?;
        Some((id, node))
    }

    fn take(&mut self, id: &PeerId) -> Option<Node> {
        let node = self.nodes.remove(id)?;
        self.turns.remove(&(node.due, id.clone()));
        Some(node)
    }

    fn put(&mut self, id: PeerId, node: Node) {
        self.turns.insert((node.due, id.clone()));
        self.nodes.insert(id, node);
    }
}
