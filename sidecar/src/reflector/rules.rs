//! When a sidecar should write a PeerNode: a pure function of what it hears and what the object says.
//!
//! Every write names the version that it saw, so two sidecars that both decide to write do no harm. The delays only
//! make that rare, and give the better-informed sidecar the first word.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_crds::Presence;
use lanyard_discovery::Peer;

use super::digest::{Content, Digest, hash};

/// A dead peer times out at every sidecar within this, so whoever still hears it afterwards heard a later packet.
const TIMEOUT_SPREAD: Duration = Duration::from_millis(250);
/// The observer's own chance to record a goodbye.
const OBSERVER_FIRST: Duration = Duration::from_secs(1);
/// The chance, for sidecars that hear an orphan, to claim it before one that does not reports it lost.
const CLAIMS_FIRST: Duration = Duration::from_secs(3);
/// A loss this long before the observer died shows only that this sidecar is deaf to the peer.
const EVIDENCE_KEEPS: Duration = Duration::from_secs(60);
/// A peer that appeared this soon before its object said Departed has come back, rather than never left.
const WATCH_LAG: Duration = Duration::from_secs(2);

const TURN: Duration = Duration::from_millis(100);
const MAX_TURNS: usize = 4;
/// A sidecar counts as busy for this long after each object that it creates. A loaded API server answers in bursts.
const BUSY_GAP: Duration = Duration::from_millis(500);
/// How long a peer waits for a busy sidecar, beyond what that sidecar takes for others. Perhaps it does not hear this one.
const MAX_DEFERENCE: Duration = Duration::from_secs(3);

/// What this sidecar's own table says of a peer.
#[derive(Clone, Debug)]
pub struct Local {
    pub peer: Arc<Peer>,
    pub presence: Presence,
    pub content: Content,
    pub since: Instant,
    pub trace: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Make the object, with this sidecar as its observer.
    Create,
    /// Replace the spec with what this sidecar hears, and become its observer.
    Claim,
    /// Record that the peer is gone.
    Mark(Presence),
}

/// Another sidecar's making of a PeerNode.
#[derive(Clone, Copy, Debug)]
pub struct Creation {
    pub at: Instant,
    /// How long this sidecar had been hearing that peer, which shows how far behind the other is.
    pub lag: Duration,
}

pub struct Situation<'a> {
    pub me: &'a str,
    pub local: Option<&'a Local>,
    pub object: Option<&'a Digest>,
    /// When either of the two last changed.
    pub since: Instant,
    /// Any peer that is there has been heard within this time.
    pub timeout: Duration,
    /// See [`Hearing::handover`](super::Hearing::handover).
    pub handover: Option<Duration>,
    /// Since when the network has had a link.
    pub attached: Option<Instant>,
    /// The latest on this network.
    pub others_created: Option<Creation>,
}

/// The write that is called for, and when. `turn` gives this sidecar's delay among those that may want the same.
pub fn decide(situation: &Situation<'_>, turn: impl Fn() -> Duration) -> Option<(Action, Instant)> {
    use Presence::{Departed, Lost, Present};
    let Situation { me, local, object, since, timeout, handover, attached, others_created } = *situation;
    let heard = local.filter(|local| local.presence == Present);
    let after = |action, wait: Duration| Some((action, since + wait + turn()));

    let Some(object) = object else {
        // A sidecar that is ahead in turn, and visibly working through a crowd, has not forgotten this peer.
        let deference =
            |Creation { at, lag }| (at + BUSY_GAP).saturating_duration_since(since).min(lag + MAX_DEFERENCE);
        let wait = others_created.filter(|_| !turn().is_zero()).map_or(Duration::ZERO, deference);
        return heard.and_then(|_| after(Action::Create, wait));
    };
    if object.observer.as_deref()? == me {
        return match heard {
            Some(heard) => (object.presence != Present || object.content != heard.content).then_some(Action::Claim),
            None => (object.presence == Present).then(|| Action::Mark(local.map_or(Lost, |gone| gone.presence))),
        }
        .map(|action| (action, since));
    }

    let is_same_boot = local.is_some_and(|local| local.content.session == object.content.session);
    let claims_first = handover.unwrap_or(CLAIMS_FIRST);
    match (local.map(|local| (local.presence, local.since)), object.presence) {
        (Some((Present, _)), Present) if object.is_orphaned => after(Action::Claim, Duration::ZERO),
        (Some((Present, _)), Present) => None,
        (Some((Present, _)), Lost) => after(Action::Claim, TIMEOUT_SPREAD),
        // This sidecar may have missed the goodbye. If so, the peer times out here before the wait is over.
        (Some((Present, at)), Departed) if is_same_boot && at + WATCH_LAG < since => after(Action::Claim, timeout),
        (Some((Present, _)), Departed) => after(Action::Claim, Duration::ZERO),

        (_, Lost | Departed) => None,
        // A peer that talks to one observer may have left this sidecar for that one.
        (Some((Departed, at)), Present) if handover.is_none() && is_same_boot && since < at + EVIDENCE_KEEPS => {
            after(Action::Mark(Departed), OBSERVER_FIRST)
        }
        _ if !object.is_orphaned => None,
        (Some((_, at)), Present) if since < at + EVIDENCE_KEEPS => after(Action::Mark(Lost), claims_first),
        _ if object.was_heard_from_this_node => {
            Some((Action::Mark(Lost), (since + claims_first).max(attached? + timeout)))
        }
        _ => None,
    }
}

/// How long `me` lets others go first at the object `name`.
///
/// `observers` are the sidecars that now vouch for some peer on this network, which every sidecar sees in its watch.
/// They take turns in the order of a rendezvous hash. The rest do not know of each other, so they come after, at
/// scattered times.
pub fn turn<'a>(me: &str, name: &str, observers: impl Iterator<Item = &'a str>) -> Duration {
    let mine = hash((me, name));
    let (mut others, mut ahead, mut is_observer) = (0, 0, false);
    for observer in observers {
        is_observer |= observer == me;
        others += usize::from(observer != me);
        ahead += usize::from(hash((observer, name)) < mine);
    }
    // Before anyone is an observer, one sidecar should be first at every peer, so that the rest can see it and defer.
    let scatter = Duration::from_millis(if others == 0 { hash(me) } else { mine } % 300);
    match if is_observer { ahead } else { others } {
        turns if is_observer && turns < MAX_TURNS => TURN * turns as u32,
        turns => TURN * turns.min(MAX_TURNS) as u32 + scatter,
    }
}
