//! A peer's phase: a pure function of its object, its observer's Lease, and the time.
//!
//! A lack of information does not show that a peer is gone. Only a goodbye is acted on at once. Whatever rests on a
//! period running out also waits until the operator has been in touch with the API server for long enough to have
//! heard otherwise.

use std::time::{Duration, Instant};

use lanyard_crds::{PeerNode, Phase, Presence, labels};

use crate::time::Now;

/// How often a verdict is looked at again while it waits for a sign that the API server works.
const RECHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The most by which a lost peer's Suspect period is lengthened, while others that its observer lost are being claimed.
const MAX_WAIT_FOR_BACKLOG: Duration = Duration::from_secs(15);

/// How long a peer stays in each phase that ends by itself.
#[derive(Clone, Copy, Debug)]
pub struct Periods {
    /// How long a lost peer stays Suspect, so that another sidecar can claim it.
    pub suspect: Duration,
    /// How long a peer with no live observer stays Unknown.
    pub unknown: Duration,
    /// How long an Offline PeerNode is kept.
    pub retention: Duration,
    /// How long an Offline PeerNode is kept if a user has labelled it, because its labels would go with it.
    pub labelled_retention: Duration,
}

impl Periods {
    fn retention_of(self, object: &PeerNode) -> Duration {
        if labels::set_by_user(object).is_empty() {
            self.retention
        } else {
            self.retention.max(self.labelled_retention)
        }
    }
}

/// What is known of a sidecar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    /// Its Lease has been seen to be renewed within its duration.
    Live,
    /// The same, but its name outlasts its process, so the run that wrote a spec may be long gone.
    Lasting,
    /// Its Lease has been neither seen renewed, nor watched for long enough to lapse.
    Unproven,
    /// Its Lease has gone unrenewed for its duration, or has been deleted.
    Lapsed,
}

/// What decides a peer's phase, apart from its own object.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    /// The liveness of the peer's observer. It is `None` for a hand-written object, which has no observer.
    pub observer: Option<Liveness>,
    /// Whether the object is another's twin, under an object name that no sidecar would give it.
    pub is_impostor: bool,
    /// When this replica first saw the current spec.
    pub spec_seen: Instant,
    /// The first moment at which silence may be trusted.
    pub trusted_from: Instant,
    /// When the API server was last seen to take a write.
    pub last_contact: Option<Instant>,
    /// When another peer that the same observer had lost was last claimed in time.
    pub last_rescue: Option<Instant>,
}

impl Evidence {
    /// When a lost peer's chance of being claimed is over. An outage takes longer to show than `suspect` lasts, so the
    /// API server must also be seen to work after the claims were due.
    ///
    /// An observer that goes deaf loses all its peers at once, and their claims queue up. So the period starts anew
    /// with each claim to one of them.
    fn end_of_claims(self, suspect: Duration, now: Instant) -> Instant {
        let could_claim = self.last_contact >= Some(self.spec_seen + suspect / 2);
        let start = self.last_rescue.unwrap_or(self.spec_seen);
        let end = start.clamp(self.spec_seen, self.spec_seen + MAX_WAIT_FOR_BACKLOG) + suspect;
        if could_claim { end } else { end.max(now + RECHECK_INTERVAL) }
    }

    /// When a period that lasts until `end` counts as over, or `None` if it already does. No period is over before
    /// silence may be trusted.
    fn pending_end(self, end: Instant, now: Instant) -> Option<Instant> {
        let end = end.max(self.trusted_from);
        if end > now { Some(end) } else { None }
    }
}

/// Why a peer is in its phase. [`Reason::message`] explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Heard,
    HandWritten,
    Silent,
    Lost,
    Departed,
    ObserverGone,
    NeverReclaimed,
    Impostor,
}

impl Reason {
    /// The phase of a peer for which this reason holds.
    pub fn phase(self) -> Phase {
        match self {
            Self::Heard | Self::HandWritten => Phase::Online,
            Self::Silent => Phase::Suspect,
            Self::ObserverGone => Phase::Unknown,
            Self::Lost | Self::Departed | Self::NeverReclaimed | Self::Impostor => Phase::Offline,
        }
    }

    /// The Ready condition's reason.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Heard => "Heard",
            Self::HandWritten => "HandWritten",
            Self::Silent => "Silent",
            Self::Lost => "Lost",
            Self::Departed => "Departed",
            Self::ObserverGone => "ObserverGone",
            Self::NeverReclaimed => "NeverReclaimed",
            Self::Impostor => "Impostor",
        }
    }

    /// The Ready condition's message.
    pub fn message(self) -> &'static str {
        match self {
            Self::Heard => "A live sidecar hears the peer.",
            Self::HandWritten => "The peer is served as it was written; nothing checks on it.",
            Self::Silent => "Its observer no longer hears the peer; another sidecar still may.",
            Self::Lost => "No sidecar hears the peer.",
            Self::Departed => "The peer said goodbye.",
            Self::ObserverGone => "Its observer is gone, and no other sidecar has claimed it yet.",
            Self::NeverReclaimed => "Its observer is long gone, and no other sidecar claimed it.",
            Self::Impostor => "Another PeerNode has this identity, and this one's name is not the hash of it.",
        }
    }
}

/// What [`judge`] concludes about one peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub reason: Reason,
    /// Whether the object has been Offline for the whole retention period, and is to be deleted.
    pub is_expired: bool,
    /// When time alone may change this verdict.
    pub review_at: Option<Instant>,
}

/// Decides a peer's phase, and whether its object has expired.
pub fn judge(object: &PeerNode, evidence: Evidence, periods: Periods, now: Now) -> Verdict {
    let status = object.status.as_ref();
    // An object that has no status, as after a restore from a backup, is not served either.
    let was_offline = !object.is_ready();
    // What was concluded from an earlier spec says nothing about this one.
    let current = status.filter(|status| status.observed_generation == object.metadata.generation);
    let phase = current.and_then(|status| status.phase);
    let phase_since = current.and_then(|status| status.phase_since.clone()).unwrap_or_else(|| now.stamp());

    let mut review_at = None;
    let reason = match (object.spec.presence, evidence.observer, phase) {
        _ if evidence.is_impostor => Reason::Impostor,
        (Presence::Departed, ..) => Reason::Departed,
        (Presence::Lost, None, _) => Reason::Lost,
        (Presence::Lost, ..) if was_offline => Reason::Lost,
        (Presence::Lost, ..) => {
            review_at = evidence.pending_end(evidence.end_of_claims(periods.suspect, now.instant), now.instant);
            if review_at.is_some() { Reason::Silent } else { Reason::Lost }
        }
        (Presence::Present, None, _) => Reason::HandWritten,
        (Presence::Present, Some(Liveness::Live), _) => Reason::Heard,
        (Presence::Present, _, Some(Phase::Offline)) => Reason::NeverReclaimed,
        (Presence::Present, Some(Liveness::Lasting), _) => Reason::Heard,
        (Presence::Present, _, Some(Phase::Unknown)) => {
            review_at = evidence.pending_end(now.end_of(&phase_since, periods.unknown), now.instant);
            if review_at.is_some() { Reason::ObserverGone } else { Reason::NeverReclaimed }
        }
        (Presence::Present, Some(Liveness::Lapsed), _) => Reason::ObserverGone,
        (Presence::Present, Some(Liveness::Unproven), _) => Reason::Heard,
    };

    let stays_offline = reason.phase() == Phase::Offline && phase == Some(Phase::Offline);
    let is_hand_written = evidence.observer.is_none();
    if !stays_offline || is_hand_written {
        return Verdict { reason, is_expired: false, review_at };
    }
    let expires_at = evidence.pending_end(now.end_of(&phase_since, periods.retention_of(object)), now.instant);
    Verdict { reason, is_expired: expires_at.is_none(), review_at: expires_at }
}

#[cfg(test)]
mod tests {
    use lanyard_crds::PeerNodeStatus;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::Liveness::{Lapsed, Lasting, Live, Unproven};
    use super::Phase::{Offline, Online, Suspect, Unknown};
    use super::Presence::{Departed, Lost, Present};
    use super::*;
    use crate::fixtures::{PERIODS, later, peer};

    /// Judges an object that has been as described for `age` seconds.
    fn verdict(
        presence: Presence,
        observer: Option<Liveness>,
        phase: Option<Phase>,
        age: u64,
        trusted: bool,
    ) -> Verdict {
        let start = Now::read();
        let mut object = peer("a:b");
        object.spec.presence = presence;
        let status = object.status.insert(PeerNodeStatus::default());
        status.phase = phase;
        status.phase_since = Some(start.stamp());
        status.observed_generation = Some(1);
        let trusted_from = if trusted { start.instant } else { later(start, age + 1).instant };
        let now = later(start, age);
        let last_contact = Some(now.instant);
        let evidence = Evidence {
            observer,
            is_impostor: false,
            spec_seen: start.instant,
            trusted_from,
            last_contact,
            last_rescue: None,
        };
        judge(&object, evidence, PERIODS, now)
    }

    #[test]
    fn each_situation_has_its_phase() {
        for case @ (presence, observer, phase, age, expected, is_expired) in [
            (Present, Some(Live), None, 0, Online, false),
            (Present, Some(Unproven), None, 0, Online, false),
            (Present, Some(Lapsed), Some(Online), 9999, Unknown, false),
            (Present, Some(Unproven), Some(Unknown), 598, Unknown, false),
            (Present, Some(Lapsed), Some(Unknown), 600, Offline, false),
            (Present, Some(Live), Some(Offline), 9999, Online, false),
            (Present, Some(Lasting), Some(Unknown), 9999, Online, false),
            (Present, Some(Lasting), Some(Offline), 1, Offline, false),
            (Lost, Some(Live), Some(Suspect), 1, Suspect, false),
            (Lost, Some(Live), Some(Suspect), 2, Offline, false),
            (Departed, Some(Live), Some(Online), 0, Offline, false),
            (Lost, Some(Live), Some(Offline), 3598, Offline, false),
            (Lost, Some(Live), Some(Offline), 3600, Offline, true),
            (Present, None, Some(Online), 9999, Online, false),
            (Lost, None, Some(Offline), 9999, Offline, false),
        ] {
            let verdict = verdict(presence, observer, phase, age, true);
            assert_eq!((verdict.reason.phase(), verdict.is_expired), (expected, is_expired), "{case:?}");
        }
    }

    #[test]
    fn only_a_users_own_label_keeps_an_offline_peer_for_longer() {
        const DAY: u64 = 24 * 3600;
        for (key, days, is_expired) in
            [("slot", 29, false), ("slot", 31, true), ("owner", 1, true), (labels::DEVICE, 1, true)]
        {
            let start = Now::read();
            let mut object = peer("a:b");
            object.spec.presence = Lost;
            object.metadata.labels = Some([(key.into(), "a".into())].into());
            object.metadata.annotations = Some([(labels::DEVICE_LABELS.into(), "owner=a".into())].into());
            let status = object.status.insert(PeerNodeStatus::default());
            status.phase = Some(Offline);
            status.phase_since = Some(start.stamp());
            status.observed_generation = Some(1);
            let evidence = Evidence {
                observer: Some(Live),
                is_impostor: false,
                spec_seen: start.instant,
                trusted_from: start.instant,
                last_contact: None,
                last_rescue: None,
            };
            assert_eq!(judge(&object, evidence, PERIODS, later(start, days * DAY)).is_expired, is_expired, "{key}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), ..ProptestConfig::default() })]

        #[test]
        fn out_of_touch_nothing_goes_offline_or_is_deleted(
            presence in prop::sample::select(vec![Present, Lost]),
            observer in prop::sample::select(vec![Live, Lasting, Unproven, Lapsed]),
            phase in prop::sample::select(vec![None, Some(Online), Some(Suspect), Some(Unknown), Some(Offline)]),
            age in 0..10_000u64,
        ) {
            let verdict = verdict(presence, Some(observer), phase, age, false);
            prop_assert!(!verdict.is_expired && (verdict.reason.phase() != Offline || phase.is_none_or(|it| it == Offline)));
            prop_assert!(verdict.reason.phase() != Suspect || verdict.review_at.is_some());
        }
    }
}
