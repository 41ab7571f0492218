//! The remote nodes that a gateway announces.
//!
//! There may be thousands, and a small device's socket holds only hundreds of datagrams, so they take turns at a
//! steady pace. For the same reason a newcomer gets no unicast replies from them: their next round starts early.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::engine::GOODBYE_GAP;
use super::roster::Roster;
use super::signature::Stamps;
use super::voice::Voice;
use super::wire::Form;
use super::{Announcement, GROUP};
use crate::{Now, PeerId};

const TURN: Duration = Duration::from_micros(500);
const BURST: u32 = 16;
/// Newcomers bring a round forward at most this often. The forms in use are looked up as often.
const ROUND_GAP: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Node {
    announcement: Announcement,
    due: Instant,
    stamps: Stamps,
    /// How many goodbyes are still to be said, once it is withdrawn.
    goodbyes: Option<u8>,
}

#[derive(Debug)]
pub(super) struct Relays {
    interval: Duration,
    nodes: HashMap<PeerId, Node>,
    turns: BTreeSet<(Instant, PeerId)>,
    next_turn: Option<Instant>,
    early_round: Option<Instant>,
    last_early_round: Option<Instant>,
    forms: Option<(Instant, Vec<Form>)>,
}

impl Relays {
    pub fn new(interval: Duration) -> Self {
        let (nodes, turns, next_turn, early_round, last_early_round, forms) = Default::default();
        Self { interval, nodes, turns, next_turn, early_round, last_early_round, forms }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Whether this is the echo of one of them.
    pub fn includes(&self, heard: &Announcement) -> bool {
        !self.is_empty() && self.nodes.get(&heard.peer_id()).is_some_and(|node| node.announcement.port == heard.port)
    }

    pub fn set(&mut self, now: Instant, mut announcement: Announcement) {
        announcement.extension.get_or_insert_default().interval = Some(self.interval);
        let id = announcement.peer_id();
        let stamps = self.take(&id).map(|old| old.stamps).unwrap_or_default();
        self.put(id, Node { announcement, due: now, stamps, goodbyes: None });
    }

    pub fn withdraw(&mut self, now: Instant, id: &PeerId) {
        let Some(mut node) = self.take(id) else { return };
        node.announcement.extension.get_or_insert_default().goodbye = true;
        self.put(id.clone(), Node { due: now, goodbyes: node.goodbyes.or(Some(2)), ..node });
    }

    pub fn withdraw_all(&mut self, now: Instant) {
        self.nodes.keys().cloned().collect::<Vec<_>>().iter().for_each(|id| self.withdraw(now, id));
    }

    /// Brings the next round forward, for someone who has not heard the last.
    pub fn hurry(&mut self, now: Instant) {
        if !self.is_empty() {
            self.early_round = Some(self.last_early_round.map_or(now, |last| now.max(last + ROUND_GAP)));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let turn = self.turns.first().map(|&(due, _)| due.max(self.next_turn.unwrap_or(due)));
        turn.into_iter().chain(self.early_round).min()
    }

    pub fn speak(&mut self, now: Now, voice: &mut Voice, roster: &Roster) {
        let at = now.instant;
        if self.early_round.take_if(|due| *due <= at).is_some() {
            (self.last_early_round, self.forms) = (Some(at), None);
            // They keep their order, so that none starves however often this happens.
            let order = std::mem::take(&mut self.turns).into_iter().zip(0..);
            for ((due, id), place) in order {
                let due = due.min(at + Duration::from_nanos(place));
                self.nodes.entry(id.clone()).and_modify(|node| node.due = due);
                self.turns.insert((due, id));
            }
        }

        while self.next_turn.is_none_or(|turn| turn <= at)
            && let Some((_, id)) = self.turns.first().filter(|(due, _)| *due <= at).cloned()
            && let Some(mut node) = self.take(&id)
        {
            let idle = at.checked_sub(TURN * BURST).unwrap_or(at);
            self.next_turn = Some(self.next_turn.map_or(idle, |turn| turn.max(idle)) + TURN);
            voice.say_at(node.stamps.next(now.unix_ms), GROUP, Form::default(), &node.announcement);
            match node.goodbyes {
                Some(1) => {}
                Some(left) => self.put(id, Node { due: at + GOODBYE_GAP, goodbyes: Some(left - 1), ..node }),
                None => {
                    self.forms.take_if(|(found, _)| at > *found + ROUND_GAP);
                    let (_, forms) = self.forms.get_or_insert_with(|| (at, roster.version_1_forms()));
                    forms.iter().for_each(|&form| voice.say_in_version_1(GROUP, form, &node.announcement));
                    self.put(id, Node { due: at + self.interval, ..node });
                }
            }
        }
    }

    fn take(&mut self, id: &PeerId) -> Option<Node> {
        self.nodes.remove(id).inspect(|node| _ = self.turns.remove(&(node.due, id.clone())))
    }

    fn put(&mut self, id: PeerId, node: Node) {
        self.turns.insert((node.due, id.clone()));
        self.nodes.insert(id, node);
    }
}
