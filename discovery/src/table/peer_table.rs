//! The table itself: peers by their ids.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::contest::{Admitted, Claim};
use super::deadlines::DeadlineQueue;
use super::entry::{Due, Ending, Entry, EntryMut, Totals};
use super::identities::{Identities, Rows};
use super::memory::MemoryLimit;
use super::refusals::Refusals;
use crate::address::is_in;
use crate::{Liveness, PeerEvent, PeerId, SenderKey};

/// After a pause, the datagrams that have waited are read within this.
const BACKLOG_TIME: Duration = Duration::from_millis(500);

/// There is no room for a newcomer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TableFull;

impl TableFull {
    pub const REMEDY: &str = "raise --max-peers, or find the host that invents peers";
}

/// The peers of one protocol on one network. `S` is whatever else the protocol must remember of each, and `M` is a
/// decoded message.
///
/// Each peer has a *row*. Its id is the one that the peer claims, unless another sender has that row.
///
/// 1. For each message, an engine asks [`identify`](Self::identify) for the row, and then changes that row.
/// 2. After each datagram and at the [`deadline`](Self::deadline), it does the same with each message from
///    [`poll_admitted`](Self::poll_admitted), and asks each peer from [`poll_question`](Self::poll_question).
/// 3. At the deadline, and after that, it attends to each peer from [`pop_due`](Self::pop_due).
#[derive(Debug)]
pub(crate) struct PeerTable<S, M = ()> {
    entries: Rows<S>,
    capacity: usize,
    totals: Totals,
    identities: Identities<M>,
    pub refusals: Refusals,
}

impl<S, M> PeerTable<S, M> {
    /// A table for up to `capacity` peers.
    pub fn new(capacity: usize) -> Self {
        let totals = Totals {
            deadlines: DeadlineQueue::default(),
            memory: MemoryLimit::for_peers(capacity),
            events: VecDeque::new(),
            subnet: None,
            backlog: None,
        };
        Self {
            entries: Rows::new(),
            capacity,
            totals,
            identities: Identities::default(),
            refusals: Refusals::default(),
        }
    }

    /// The network that the peers are heard on, once it is known.
    pub fn subnet(&self) -> Option<Ipv4Net> {
        self.totals.subnet
    }

    /// Whether `address` is on that network. No address is, until the network is known.
    pub fn is_in_subnet(&self, address: IpAddr) -> bool {
        self.subnet().is_some_and(|subnet| is_in(subnet, address))
    }

    /// Sets the network from this host's address on it. It decides which of a peer's addresses are published.
    pub fn set_subnet(&mut self, address: Ipv4Net) {
        self.totals.subnet = Some(address.trunc());
    }

    /// The rows of all the senders that claim `id`.
    pub fn rows_of(&self, id: &str) -> impl Iterator<Item = (&PeerId, &S)> + use<'_, S, M> {
        self.identities.rows_of(&self.entries, id).map(|entry| (&entry.id, &entry.state))
    }

    /// The row of one `sender` of `id`. It is the one with that key, or else the first whose state `is_same` sender, as
    /// it is for a device that speaks from a second address.
    pub fn row_of(&self, id: &str, sender: SenderKey, is_same: impl Fn(&S) -> bool) -> Option<PeerId> {
        let rows = || self.identities.rows_of(&self.entries, id);
        let by_key = rows().find(|entry| entry.liveness.sender == sender);
        let entry = by_key.or_else(|| rows().find(|entry| is_same(&entry.state)))?;
        Some(entry.id.clone())
    }

    /// Whether the messages of a `sender` of `id` are being held back.
    pub fn is_challenger(&self, id: &str, sender: SenderKey) -> bool {
        self.challengers(id).any(|challenger| challenger == sender)
    }

    /// The senders of `id` whose messages are being held back.
    pub fn challengers(&self, id: &str) -> impl Iterator<Item = SenderKey> + use<'_, S, M> {
        self.identities.challengers(id)
    }

    /// How many senders' messages are being held back.
    pub fn held_back(&self) -> usize {
        self.identities.challengers
    }

    /// Finds the row for a message. It returns `None` if the message is held back, because other senders have its id.
    pub fn identify(
        &mut self,
        now: Instant,
        claim: Claim<'_>,
        is_same: impl Fn(&S) -> bool,
        message: M,
    ) -> Result<Option<Admitted<M>>, TableFull> {
        if let Some(row) = self.row_of(claim.id, claim.sender, is_same) {
            self.identities.withdraw(claim.id, claim.sender);
            self.identities.review(now, claim.id);
            return Ok(Some(Admitted { row, heard: now, message }));
        }
        if self.rows_of(claim.id).next().is_none() {
            self.identities.withdraw(claim.id, claim.sender);
            return Ok(Some(Admitted { row: PeerId::new(claim.id), heard: now, message }));
        }
        if self.identities.challenge(now, claim, message) { Ok(None) } else { Err(TableFull) }
    }

    /// Finds the row that a goodbye ends. There is none if the sender is unknown, or if its peer has only moved. In
    /// that case the new sender's messages come from [`poll_admitted`](Self::poll_admitted).
    pub fn identify_goodbye(&mut self, id: &str, sender: SenderKey, is_same: impl Fn(&S) -> bool) -> Option<PeerId> {
        self.identities.withdraw(id, sender);
        let row = self.row_of(id, sender, is_same)?;
        if self.identities.hand_over(id, &row) { None } else { Some(row) }
    }

    /// The next message that was held back, and whose row is now known.
    pub fn poll_admitted(&mut self, now: Instant) -> Option<Admitted<M>> {
        self.identities.poll(now, &self.entries)
    }

    /// Gives up a row from [`poll_admitted`](Self::poll_admitted), because its sender turns out to have another.
    pub fn decline(&mut self, row: &PeerId) {
        if !self.contains(row.as_str()) {
            self.identities.forget(&self.entries, row.as_str());
        }
    }

    /// The next row whose sender is to be asked whether it is still there, because another claims its id.
    pub fn poll_question(&mut self) -> Option<PeerId> {
        self.identities.questions.pop_front()
    }

    /// Takes the last `pause` for no silence: every peer gets that much longer.
    pub fn excuse(&mut self, now: Instant, pause: Duration) {
        for entry in self.entries.values_mut() {
            EntryMut { entry, totals: &mut self.totals }.excuse(pause);
        }
        let start = now.checked_sub(pause).unwrap_or(now);
        self.totals.backlog = Some(start..now + BACKLOG_TIME);
        self.identities.restart_waits(now);
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, id: &str) -> bool {
        self.entries.contains_key(id)
    }

    pub fn state(&self, id: &str) -> Option<&S> {
        self.entries.get(id).map(|entry| &entry.state)
    }

    pub fn liveness(&self, id: &str) -> Option<Liveness> {
        self.entries.get(id).map(|entry| entry.liveness)
    }

    pub fn get_mut(&mut self, id: &str) -> Option<EntryMut<'_, S>> {
        let entry = self.entries.get_mut(id)?;
        Some(EntryMut { entry, totals: &mut self.totals })
    }

    /// Every peer's state, in no order. It is for a change of settings, and not for what happens often.
    pub fn states_mut(&mut self) -> impl Iterator<Item = &mut S> {
        self.entries.values_mut().map(|entry| &mut entry.state)
    }

    /// A known peer's entry as it is, or else a new one with `liveness` and the state that `new` makes.
    pub fn get_or_insert(
        &mut self,
        id: &str,
        liveness: Liveness,
        new: impl FnOnce() -> S,
    ) -> Result<EntryMut<'_, S>, TableFull> {
        if self.contains(id) {
            return self.get_mut(id).ok_or(TableFull);
        }
        if self.entries.len() >= self.capacity || self.totals.memory.is_reached() {
            self.identities.forget(&self.entries, id);
            return Err(TableFull);
        }
        let entry = Entry::new(PeerId::new(id), self.identities.shared_id(id), liveness, new());
        let entry = self.entries.entry(entry.id.clone()).or_insert(Box::new(entry));
        let mut entry = EntryMut { entry, totals: &mut self.totals };
        entry.renew(liveness);
        Ok(entry)
    }

    /// Forgets a peer, and reports its end if it was reported as present.
    pub fn remove(&mut self, id: &str, ending: Ending) -> Option<S> {
        let mut removed = self.entries.remove(id)?;
        let mut entry = EntryMut { entry: &mut removed, totals: &mut self.totals };
        entry.end(ending);
        entry.release();
        self.identities.forget(&self.entries, id);
        Some(removed.state)
    }

    /// When the next peer or held message is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.totals.deadlines.first().into_iter().chain(self.identities.deadline()).min()
    }

    /// The next peer that is due, and why. Call it until there is none.
    pub fn pop_due(&mut self, now: Instant) -> Option<(PeerId, Due)> {
        let id = self.due_by(now).next()?.clone();
        let due = self.get_mut(id.as_str())?.take_due(now);
        Some((id, due))
    }

    /// The peers that will be due by `time`, the earliest first.
    pub fn due_by(&self, time: Instant) -> impl Iterator<Item = &PeerId> {
        self.totals.deadlines.due_by(time)
    }

    /// The next change in the table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.totals.events.pop_front()
    }
}
