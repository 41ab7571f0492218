//! Gives each sender its row, where more than one claims an id. [`contest`](super::contest) has the rule.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use super::contest::{Admitted, Claim, Contest, Verdict};
use super::deadlines::DeadlineQueue;
use super::entry::Entry;
use crate::{Liveness, PeerId, SenderKey};

/// A pallet of cameras may come with one factory name.
const MAX_SENDERS_PER_ID: usize = 256;
/// Each holds a few messages, so this limits their memory.
const MAX_CHALLENGERS: usize = 512;

/// The table's rows, by their ids. They are boxed, because up to half of a hash map's slots are empty.
pub(super) type Rows<S> = HashMap<PeerId, Box<Entry<S>>>;

/// The ids that are contested. Most tables have none. `M` is a message that is held back.
#[derive(Debug)]
pub(super) struct Identities<M> {
    contests: HashMap<PeerId, Contest<M>>,
    /// The id that the sender of each extra row claims.
    shared_ids: HashMap<PeerId, PeerId>,
    deadlines: DeadlineQueue<PeerId>,
    /// How many there are, of all ids.
    pub challengers: usize,
    admitted: VecDeque<Admitted<M>>,
    /// The rows whose senders are to be asked whether they are still there.
    pub questions: VecDeque<PeerId>,
}

impl<M> Default for Identities<M> {
    fn default() -> Self {
        Self {
            contests: HashMap::new(),
            shared_ids: HashMap::new(),
            deadlines: DeadlineQueue::default(),
            challengers: 0,
            admitted: VecDeque::new(),
            questions: VecDeque::new(),
        }
    }
}

impl<M> Identities<M> {
    /// The rows of the senders that claim `id`, the plain one first.
    pub fn rows_of<'a, S>(&'a self, rows: &'a Rows<S>, id: &str) -> impl Iterator<Item = &'a Entry<S>> + use<'a, S, M> {
        let extra_rows = self.contests.get(id).map_or(&[][..], |contest| &contest.extra_rows);
        let extra_rows = extra_rows.iter().filter_map(|row| rows.get(row));
        rows.get(id).into_iter().chain(extra_rows).map(|entry| &**entry)
    }

    pub fn shared_id(&self, row: &str) -> Option<PeerId> {
        self.shared_ids.get(row).cloned()
    }

    pub fn challengers(&self, id: &str) -> impl Iterator<Item = SenderKey> + use<'_, M> {
        let challengers = self.contests.get(id).map_or(&[][..], |contest| &contest.challengers);
        challengers.iter().map(|challenger| challenger.sender)
    }

    /// Holds back a message from a sender that has no row. Says whether there was room for it.
    pub fn challenge(&mut self, now: Instant, claim: Claim<'_>, message: M) -> bool {
        let id = PeerId::new(claim.id);
        let known = self.contests.get_mut(&id).map(|contest| &mut contest.challengers);
        if let Some(known) = known.into_iter().flatten().find(|known| known.sender == claim.sender) {
            known.hold(now, message);
            return true;
        }
        let others = self.contests.get(&id).map_or(0, |contest| contest.extra_rows.len() + contest.challengers.len());
        if self.challengers >= MAX_CHALLENGERS || others + 1 >= MAX_SENDERS_PER_ID {
            return false;
        }
        self.contests.entry(id.clone()).or_default().challenge(now, claim, message);
        self.challengers += 1;
        self.schedule(&id, Some(now));
        true
    }

    /// Has the challengers of `id` judged at once, because one of its known senders has spoken.
    pub fn review(&mut self, now: Instant, id: &str) {
        if self.contests.get(id).is_some_and(|contest| !contest.challengers.is_empty()) {
            self.schedule(&PeerId::new(id), Some(now));
        }
    }

    /// Forgets a challenger that has said goodbye.
    pub fn withdraw(&mut self, id: &str, sender: SenderKey) {
        if let Some(contest) = self.contests.get_mut(id) {
            self.challengers -= contest.challengers.extract_if(.., |challenger| challenger.sender == sender).count();
        }
    }

    /// Gives `row`, whose sender has said goodbye, to the first challenger of `id`. Says whether there is one.
    pub fn hand_over(&mut self, id: &str, row: &PeerId) -> bool {
        let Some(contest) = self.contests.get_mut(id) else { return false };
        if contest.challengers.is_empty() {
            return false;
        }
        self.admitted.extend(contest.challengers.remove(0).admit(row.clone()));
        self.challengers -= 1;
        true
    }

    /// Forgets a row that has been removed, or that there was no room to make.
    pub fn forget<S>(&mut self, rows: &Rows<S>, row: &str) {
        let id = self.shared_ids.remove(row);
        let id = id.as_ref().map_or(row, PeerId::as_str);
        let Some(contest) = self.contests.get_mut(id) else { return };
        contest.extra_rows.retain(|extra| extra.as_str() != row);
        if contest.extra_rows.is_empty() && contest.deadline.is_none() && !rows.contains_key(id) {
            self.contests.remove(id);
        }
    }

    pub fn restart_waits(&mut self, now: Instant) {
        for contest in self.contests.values_mut() {
            contest.restart_waits(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    /// The next held message whose row is now known. It must be put into `rows` before the next call.
    pub fn poll<S>(&mut self, now: Instant, rows: &Rows<S>) -> Option<Admitted<M>> {
        while self.admitted.is_empty() {
            let id = self.deadlines.due_by(now).next()?.clone();
            let deadline = self.judge(now, rows, &id);
            self.schedule(&id, deadline);
            if self.admitted.is_empty() && !rows.contains_key(&id) {
                self.forget(rows, id.as_str());
            }
        }
        self.admitted.pop_front()
    }

    /// Admits the challengers of `id` whose verdict is in, and says when to judge the rest.
    fn judge<S>(&mut self, now: Instant, rows: &Rows<S>, id: &PeerId) -> Option<Instant> {
        let known = self.rows_of(rows, id.as_str()).map(|entry| (entry.id.clone(), entry.liveness));
        let known: Vec<(PeerId, Liveness)> = known.collect();
        let contest = self.contests.get_mut(id)?;
        let mut is_plain_row_free = !rows.contains_key(id);
        let mut deadline: Option<Instant> = None;
        let mut has_moved = false;
        for challenger in std::mem::take(&mut contest.challengers) {
            let row = match challenger.verdict(now, &known) {
                Verdict::Separate if is_plain_row_free => {
                    is_plain_row_free = false;
                    id.clone()
                }
                Verdict::Separate => {
                    let row = unused_row(rows, id, challenger.sender);
                    contest.extra_rows.push(row.clone());
                    self.shared_ids.insert(row.clone(), id.clone());
                    row
                }
                // One row can go to only one challenger. The rest then challenge that one.
                Verdict::Moved(row) if !has_moved => {
                    has_moved = true;
                    contest.displaced = rows.get(&row).map(|entry| entry.liveness);
                    row
                }
                Verdict::Moved(_) => {
                    contest.challengers.push(challenger);
                    continue;
                }
                Verdict::Open(until) => {
                    deadline = Some(deadline.map_or(until, |earlier| earlier.min(until)));
                    contest.challengers.push(challenger);
                    continue;
                }
            };
            self.admitted.extend(challenger.admit(row));
            self.challengers -= 1;
        }

        if !self.admitted.is_empty() {
            // The known senders are about to change, so the rest are judged again once they have.
            contest.restart_waits(now);
            return Some(now);
        }
        let deadline = deadline?;
        let (is_time_to_ask, next_time) = contest.take_turn_to_ask(now);
        if is_time_to_ask && let Some(newest) = contest.challengers.last() {
            self.questions.extend(newest.silent(&known).map(|(row, _)| row.clone()));
        }
        Some(deadline.min(next_time))
    }

    fn schedule(&mut self, id: &PeerId, deadline: Option<Instant>) {
        if let Some(contest) = self.contests.get_mut(id) {
            self.deadlines.reschedule(id, contest.deadline, deadline);
            contest.deadline = deadline;
        }
    }
}

/// The id of a new extra row. A row keeps its id when its peer moves, so the obvious one may be taken.
fn unused_row<S>(rows: &Rows<S>, id: &PeerId, sender: SenderKey) -> PeerId {
    let mut row = id.with_sender(sender);
    while rows.contains_key(&row) {
        row = PeerId::new(&format!("{row}+"));
    }
    row
}
