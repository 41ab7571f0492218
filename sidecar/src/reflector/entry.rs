//! What the ledger knows of one peer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_cluster::TokenBucket;
use lanyard_crds::Presence;

use super::digest::Digest;
use super::evidence::MissedGoodbye;
use super::rules::{Action, Local};
use crate::peers::hashes::hash;

/// Limits the writes for a flapping peer. Every sidecar spends a token on every change that it sees, whoever made it,
/// so more sidecars do not make more writes.
const OBJECT_RATE_LIMIT: TokenBucket = TokenBucket::new(Duration::from_secs(2), 10);

/// What this sidecar hears of one peer, and what its PeerNode says.
#[derive(Debug)]
pub struct Entry {
    pub network: Arc<str>,
    pub local: Option<Local>,
    pub object: Option<Digest>,
    /// It outlasts the object, which may be deleted before the peer times out here.
    pub missed_goodbye: Option<MissedGoodbye>,
    /// Whether the last write has run into a hand-written object that the network's watch does not show.
    pub has_unwatched_object: bool,
    pub version: u64,
    pub has_annotations: bool,
    /// Whether the object's phase is Offline, and so its name is out of DNS.
    pub is_offline: bool,
    /// When `local` or `object` last changed.
    pub since: Instant,
    /// No write starts before this time.
    pub not_before: Instant,
    rate_limit: TokenBucket,
    /// The version at which the write in flight began.
    pub in_flight: Option<u64>,
}

impl Entry {
    /// An entry of which nothing is known yet.
    pub fn new(now: Instant, network: Arc<str>) -> Self {
        Self {
            network,
            local: None,
            object: None,
            missed_goodbye: None,
            has_unwatched_object: false,
            version: 0,
            has_annotations: false,
            is_offline: false,
            since: now,
            not_before: now,
            rate_limit: OBJECT_RATE_LIMIT,
            in_flight: None,
        }
    }

    /// Whether this sidecar's table has the peer as present.
    pub fn is_heard(&self) -> bool {
        self.local.as_ref().is_some_and(|local| local.presence == Presence::Present)
    }

    /// Whether the peer is heard, and a hand-written PeerNode has its object name.
    pub fn is_blocked(&self) -> bool {
        self.is_heard() && self.object.as_ref().map_or(self.has_unwatched_object, |object| object.observer.is_none())
    }

    /// Counts one change against the object's own limit.
    pub fn spend_token(&mut self, now: Instant) {
        self.rate_limit.spend(now);
        self.not_before = self.rate_limit.available_at(now);
    }

    /// A hash of what a write would say.
    pub fn intent(&self, action: Action) -> u64 {
        match action {
            Action::Mark(presence) => hash(presence),
            Action::Create | Action::Claim => hash(self.local.as_ref().map(|local| local.content)),
        }
    }

    /// Remembers a goodbye that the object is about to show, unless this sidecar knows that the peer has gone.
    pub fn note_goodbye(&mut self, now: Instant, new: Option<&Digest>) {
        let is_departed = |object: &&Digest| object.presence == Presence::Departed;
        let Some(new) = new.filter(is_departed) else { return };
        let is_known_here = self.local.is_some() && !self.is_heard();
        if !is_known_here && self.object.as_ref().filter(is_departed).is_none() {
            let may_be_old = self.object.is_none();
            self.missed_goodbye = Some(MissedGoodbye { seen: now, session: new.content.session, may_be_old });
        }
    }
}
