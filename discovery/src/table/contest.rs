//! The senders that claim one id.
//!
//! A new sender of a known id is a *challenger*. Either the peer has moved, or there are two. Its messages are held
//! back until that is known, so that a newcomer never takes the place of a peer that is still there:
//!
//! - If every known sender speaks again, the challenger is another peer, and gets a row of its own.
//! - If one stays silent when it should have spoken, or says goodbye, the challenger takes over its row.

use std::time::{Duration, Instant};

use crate::{Liveness, PeerId, SenderKey};

/// A sender that repeats itself may be this late.
const BEAT_MARGIN: Duration = Duration::from_millis(500);
/// No challenger waits longer for a beat. A sender with a longer interval must answer when it is asked.
const LONGEST_WAIT: Duration = Duration::from_secs(6);
/// The known senders are asked this often while a challenger waits.
const ASK_INTERVAL: Duration = Duration::from_millis(500);
/// A challenger's older messages are forgotten.
const MAX_HELD_MESSAGES: usize = 4;

/// How long the known senders of an id have to show that they are still there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// Until their next beat is overdue. They beat three times in each timeout.
    NextBeat,
    /// For this long, in which they are asked.
    Answer(Duration),
}

/// A sender's claim to an id.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim<'a> {
    pub id: &'a str,
    pub sender: SenderKey,
    pub wait: Wait,
}

/// A message, and the row of the table that it belongs to. That row may not have been made yet.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Admitted<M> {
    pub row: PeerId,
    /// When the message came.
    pub heard: Instant,
    pub message: M,
}

#[derive(Debug)]
pub(super) struct Challenger<M> {
    pub sender: SenderKey,
    /// When it first spoke.
    since: Instant,
    /// When the known senders' time to answer began.
    waits_from: Instant,
    wait: Wait,
    /// Whether its own row was lately taken over. That was likely a mistake, which must not be made the other way too.
    was_displaced: bool,
    messages: Vec<(Instant, M)>,
}

/// What is to become of a challenger.
pub(super) enum Verdict {
    /// It is another peer.
    Separate,
    /// It is the peer of this row, which has moved.
    Moved(PeerId),
    /// It is not known before this time.
    Open(Instant),
}

impl<M> Challenger<M> {
    pub fn hold(&mut self, now: Instant, message: M) {
        if self.messages.len() >= MAX_HELD_MESSAGES {
            self.messages.remove(0);
        }
        self.messages.push((now, message));
    }

    /// Its messages, for `row`.
    pub fn admit(self, row: PeerId) -> impl Iterator<Item = Admitted<M>> {
        self.messages.into_iter().map(move |(heard, message)| Admitted { row: row.clone(), heard, message })
    }

    /// The known senders that have not spoken since this one first did.
    pub fn silent<'a>(
        &self,
        known: &'a [(PeerId, Liveness)],
    ) -> impl Iterator<Item = &'a (PeerId, Liveness)> + use<'a, M> {
        let since = self.since;
        known.iter().filter(move |(_, liveness)| liveness.heard <= since)
    }

    pub fn verdict(&self, now: Instant, known: &[(PeerId, Liveness)]) -> Verdict {
        let deadlines = self.silent(known).map(|(row, liveness)| (self.deadline_of(liveness), row));
        match deadlines.min() {
            None => Verdict::Separate,
            Some((deadline, row)) if deadline <= now => Verdict::Moved(row.clone()),
            Some((deadline, _)) => Verdict::Open(deadline),
        }
    }

    /// By when a known sender must have spoken.
    fn deadline_of(&self, known: &Liveness) -> Instant {
        let deadline = match self.wait {
            _ if self.was_displaced => known.expires(),
            Wait::NextBeat => (known.heard + known.timeout / 3 + BEAT_MARGIN).min(self.waits_from + LONGEST_WAIT),
            Wait::Answer(time) => self.waits_from + time,
        };
        // A sender that has missed one beat before the challenger came may still answer when it is asked.
        deadline.max(self.waits_from + 2 * ASK_INTERVAL).min(known.expires())
    }
}

/// All that is known of one id beyond its plain row.
#[derive(Debug)]
pub(super) struct Contest<M> {
    /// The rows of the senders that were found to be separate peers.
    pub extra_rows: Vec<PeerId>,
    pub challengers: Vec<Challenger<M>>,
    /// The last sender whose row was taken over.
    pub displaced: Option<Liveness>,
    /// When the challengers are next judged.
    pub deadline: Option<Instant>,
    asked: Option<Instant>,
}

impl<M> Default for Contest<M> {
    fn default() -> Self {
        Self { extra_rows: Vec::new(), challengers: Vec::new(), displaced: None, deadline: None, asked: None }
    }
}

impl<M> Contest<M> {
    pub fn challenge(&mut self, now: Instant, claim: Claim<'_>, message: M) {
        let is_displaced =
            |displaced: Liveness| displaced.sender == claim.sender && now < displaced.expires() + displaced.timeout;
        self.challengers.push(Challenger {
            sender: claim.sender,
            since: now,
            waits_from: now,
            wait: claim.wait,
            was_displaced: self.displaced.is_some_and(is_displaced),
            messages: vec![(now, message)],
        });
    }

    /// Gives the known senders their whole time again, because they have changed or could not be heard.
    pub fn restart_waits(&mut self, now: Instant) {
        for challenger in &mut self.challengers {
            challenger.waits_from = now;
        }
    }

    /// Says whether the known senders are to be asked now, and when they are next.
    pub fn take_turn_to_ask(&mut self, now: Instant) -> (bool, Instant) {
        match self.asked {
            Some(asked) if now < asked + ASK_INTERVAL => (false, asked + ASK_INTERVAL),
            _ => {
                self.asked = Some(now);
                (true, now + ASK_INTERVAL)
            }
        }
    }
}
