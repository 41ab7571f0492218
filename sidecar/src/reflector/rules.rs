//! When a sidecar should write a PeerNode: a pure function of what it hears and what the object says.
//!
//! Every write names the version that it saw, so two sidecars that both decide to write do no harm. The delays only
//! make that rare, and let the better-informed sidecar write first.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_crds::Presence::{self, Departed, Lost, Present};
use lanyard_discovery::Peer;

use super::digest::{Content, Digest};
use super::doubt::Doubt;
use super::identity::Identity;
use crate::peers::hashes::hash;

/// Sidecars that heard the same last packet time a peer out within this. Whoever still lists it heard a later one.
const TIMEOUT_SPREAD: Duration = Duration::from_millis(250);
/// The time that the observer is given to record a goodbye or a change, before another sidecar does.
const OBSERVER_FIRST: Duration = Duration::from_secs(1);
/// The time that sidecars which hear an orphan are given to claim it, before one that does not hear it reports it lost.
/// An orphan is a PeerNode whose observer has died.
const CLAIMS_FIRST: Duration = Duration::from_secs(3);
/// A sidecar that has listened for this long has heard two beats of each sender of an id, and knows if there are two.
/// Before that, it must not give an orphan to a sender at another address.
const NAMESAKES_HEARD: Duration = Duration::from_millis(10_500);
/// A loss this long before the observer died shows only that this sidecar is deaf to the peer.
const MAX_EVIDENCE_AGE: Duration = Duration::from_secs(60);

/// How long each sidecar waits for the one ahead of it.
const TURN: Duration = Duration::from_millis(100);
/// No sidecar waits for more turns than this.
const MAX_TURNS: usize = 4;
/// Sidecars that have no turn of their own are spread over this many milliseconds.
const MAX_SCATTER_MS: u64 = 300;
/// A sidecar counts as busy for this long after each object that it creates. A loaded API server answers in bursts.
const BUSY_GAP: Duration = Duration::from_millis(500);
/// How long a peer waits for a busy sidecar, beyond the time that this sidecar has seen it take for other peers. There
/// is a limit because the busy sidecar may not hear this peer.
const MAX_BUSY_WAIT: Duration = Duration::from_secs(3);

/// What this sidecar's own table says of a peer.
#[derive(Clone, Debug)]
pub struct Local {
    pub peer: Arc<Peer>,
    pub presence: Presence,
    pub content: Content,
    pub since: Instant,
    pub trace: Option<String>,
}

/// A kind of write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Make the object, with this sidecar as its observer.
    Create,
    /// Replace the spec with what this sidecar hears, and become its observer.
    Claim,
    /// Record that the peer is gone.
    Mark(Presence),
}

/// The creation of a PeerNode by another sidecar.
#[derive(Clone, Copy, Debug)]
pub struct Creation {
    pub at: Instant,
    /// How long this sidecar had been hearing that peer, which shows how far behind the other is.
    pub lag: Duration,
}

/// Everything that the decision about one PeerNode rests on.
pub struct Situation<'a> {
    pub me: &'a Identity,
    pub local: Option<&'a Local>,
    pub object: Option<&'a Digest>,
    /// When `local` or `object` last changed.
    pub since: Instant,
    /// Whether the object's phase is Offline.
    pub is_offline: bool,
    /// Since when the network's interface has been up.
    pub attached: Option<Instant>,
    /// The last time that another sidecar created a PeerNode on this network.
    pub others_created: Option<Creation>,
    /// When the object's observer was last found to be listening.
    pub observer_found_listening: Option<Instant>,
}

/// The write that is called for, and when. `turn` gives this sidecar's delay among those that may want the same.
pub fn decide(situation: &Situation<'_>, turn: impl Fn() -> Duration) -> Option<(Action, Instant)> {
    let Some(object) = situation.object else { return without_object(situation, turn) };
    // A hand-written object has no observer, and is left alone.
    let observer = object.observer.as_deref()?;
    if observer != situation.me.observer.name {
        as_non_observer(situation, object, turn)
    } else if situation.me.is_lasting {
        as_lasting_observer(situation, object)
    } else {
        Some((as_observer(situation.local, object)?, situation.since))
    }
}

/// Decides for a peer that has no PeerNode.
fn without_object(situation: &Situation<'_>, turn: impl Fn() -> Duration) -> Option<(Action, Instant)> {
    let Situation { local, since, others_created, .. } = *situation;
    if local?.presence != Present {
        return None;
    }
    let turn = turn();
    let wait = match others_created {
        // A sidecar that is ahead in turn, and is seen to be creating many objects, has not forgotten this peer.
        Some(Creation { at, lag }) if !turn.is_zero() => {
            (at + BUSY_GAP).saturating_duration_since(since).min(lag + MAX_BUSY_WAIT)
        }
        _ => Duration::ZERO,
    };
    Some((Action::Create, since + wait + turn))
}

/// Decides for a PeerNode whose observer is this sidecar, which waits for nobody.
fn as_observer(local: Option<&Local>, object: &Digest) -> Option<Action> {
    match local {
        Some(heard) if heard.presence == Present => {
            let is_up_to_date = object.presence == Present && object.content == heard.content;
            if is_up_to_date { None } else { Some(Action::Claim) }
        }
        _ if object.presence != Present => None,
        Some(gone) => Some(Action::Mark(gone.presence)),
        None => Some(Action::Mark(Lost)),
    }
}

/// Decides for a PeerNode that has this sidecar's lasting name, and that an earlier run may have written.
fn as_lasting_observer(situation: &Situation<'_>, object: &Digest) -> Option<(Action, Instant)> {
    let Situation { me, local, since, attached, is_offline, .. } = *situation;
    // The operator has given up on this spec, and only a new one changes its mind. A peer that is heard is then claimed.
    if object.is_orphaned && is_offline {
        return Some((Action::Mark(Lost), since));
    }
    let action = as_observer(local, object)?;
    let due = match (action, local) {
        // The peer may only not have spoken yet.
        (_, None) => attached.unwrap_or(since) + me.hearing.peer_timeout() + object.extra_wait(),
        (Action::Claim, Some(_)) if object.presence == Present => end_of_learning(situation, object),
        _ => since,
    };
    Some((action, due.max(since)))
}

/// When this sidecar has listened for long enough to replace a spec that an earlier observer has left.
fn end_of_learning(situation: &Situation<'_>, object: &Digest) -> Instant {
    let Situation { me, local: Some(local), attached: Some(attached), since, .. } = *situation else {
        return situation.since;
    };
    let may_be_partial = local.content.fields < object.content.fields && !situation.is_offline;
    let may_be_namesake = local.peer.sender.is_some() && local.content.endpoint != object.content.endpoint;
    let mut end = since;
    if may_be_partial {
        end = end.max(attached + me.hearing.timeout);
    }
    if may_be_namesake {
        end = end.max(attached + NAMESAKES_HEARD);
    }
    end
}

/// Decides for a PeerNode whose observer is another sidecar.
fn as_non_observer(
    situation: &Situation<'_>,
    object: &Digest,
    turn: impl Fn() -> Duration,
) -> Option<(Action, Instant)> {
    let Situation { me, local, since, attached, observer_found_listening, .. } = *situation;
    let handover = me.hearing.handover;
    let after = |action, wait: Duration| Some((action, since + wait + turn()));
    let is_same_boot = local.is_some_and(|local| local.content.session == object.content.session);
    let claims_first = handover.unwrap_or(CLAIMS_FIRST);
    // The left side is what this sidecar hears and since when, and the right side is what the object says.
    match (local.map(|local| (local.presence, local.since)), object.presence) {
        (Some((Present, _)), Present) if object.is_orphaned => {
            let (action, due) = after(Action::Claim, Duration::ZERO)?;
            Some((action, due.max(end_of_learning(situation, object))))
        }
        (Some((Present, _)), Present) => {
            let knows_more = local.is_some_and(|local| local.peer.replaces_observer && local.content != object.content);
            if knows_more { after(Action::Claim, OBSERVER_FIRST) } else { None }
        }
        (Some((Present, _)), Lost) => after(Action::Claim, TIMEOUT_SPREAD),
        // The ledger holds this back if this sidecar may have missed the goodbye.
        (Some((Present, _)), Departed) => after(Action::Claim, Duration::ZERO),

        (_, Lost | Departed) => None,
        // A peer that talks to one observer may have left this sidecar for that one.
        (Some((Departed, at)), Present) if handover.is_none() && is_same_boot && since < at + MAX_EVIDENCE_AGE => {
            after(Action::Mark(Departed), OBSERVER_FIRST)
        }
        // The observer may be restarting. The write is made only if its Lease says so.
        (Some((Lost, at)), Present) if !object.is_orphaned => {
            let is_news = at >= since && observer_found_listening.is_none_or(|found| found < at);
            if is_news && is_same_boot && handover.is_none() { after(Action::Mark(Lost), OBSERVER_FIRST) } else { None }
        }
        _ if !object.is_orphaned => None,
        (Some((_, at)), Present) if since < at + MAX_EVIDENCE_AGE => after(Action::Mark(Lost), claims_first),
        _ if object.was_heard_from_this_node => {
            let timeout = me.hearing.timeout + object.extra_wait();
            Some((Action::Mark(Lost), (since + claims_first).max(attached? + timeout)))
        }
        _ => None,
    }
}

/// What must be confirmed before `action` is taken on `object`. Only a live observer's absence lets another sidecar
/// report its peer lost.
pub fn doubt(me: &Identity, action: Action, object: &Digest) -> Option<Doubt> {
    let observer = object.active_observer()?;
    if action != Action::Mark(Lost) || **observer == *me.observer.name {
        return None;
    }
    Some(Doubt { observer: observer.clone(), period: me.hearing.peer_timeout() + object.extra_wait() })
}

/// How long `me` lets others go first at the object `name`.
///
/// `observers` are the sidecars that now vouch for some peer on this network, which every sidecar sees in its watch.
/// They take turns in the order of a rendezvous hash. The rest do not know of each other, so they come after, at
/// scattered times.
pub fn turn<'a>(me: &str, name: &str, observers: impl Iterator<Item = &'a str>) -> Duration {
    let mine = hash((me, name));
    let mut is_observer = false;
    let mut others = 0;
    let mut ahead = 0;
    for observer in observers {
        if observer == me {
            is_observer = true;
        } else {
            others += 1;
        }
        if hash((observer, name)) < mine {
            ahead += 1;
        }
    }
    let turns: usize = if is_observer { ahead } else { others };
    if is_observer && turns < MAX_TURNS {
        return TURN * turns as u32;
    }
    // Before anyone is an observer, one sidecar should be first at every peer, so that the rest can see it and defer.
    let scatter_hash = if others == 0 { hash(me) } else { mine };
    TURN * turns.min(MAX_TURNS) as u32 + Duration::from_millis(scatter_hash % MAX_SCATTER_MS)
}
