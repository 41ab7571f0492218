//! A peer's phase: a pure function of its object, its observer's Lease, and the time.
//!
//! Not knowing is not absence. Only a goodbye is acted on at once; whatever rests on a period running out also waits
//! until the operator has been in touch with the API server for long enough to have heard otherwise.

use std::time::{Duration, Instant};

use lanyard_crds::{PeerNode, Phase, Presence};

use crate::time::Now;

/// How often a verdict that waits for word from the API server is looked at again.
const RECHECK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug)]
pub struct Periods {
    pub suspect: Duration,
    pub unknown: Duration,
    pub retention: Duration,
}

/// What is known of a sidecar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Live,
    /// Its Lease has been neither seen renewed, nor watched for long enough to lapse.
    Unproven,
    Lapsed,
}

#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    /// `None` for a hand-written object.
    pub observer: Option<Liveness>,
    /// When this replica first saw the current spec.
    pub spec_seen: Instant,
    /// The first moment at which silence may be trusted.
    pub trusted_from: Instant,
    /// When the API server was last seen to take a write.
    pub last_contact: Option<Instant>,
}

impl Evidence {
    /// When a lost peer's chance of being claimed is over. An outage takes longer to show than `suspect` lasts, so the
    /// API server must also be seen to work after the claims were due.
    fn end_of_claims(self, suspect: Duration, now: Instant) -> Instant {
        let could_claim = self.last_contact >= Some(self.spec_seen + suspect / 2);
        let end = self.spec_seen + suspect;
        if could_claim { end } else { end.max(now + RECHECK) }
    }
}

/// Why a peer is in its phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Heard,
    HandWritten,
    Silent,
    Lost,
    Departed,
    ObserverGone,
    NeverReclaimed,
}

impl Reason {
    pub fn phase(self) -> Phase {
        match self {
            Self::Heard | Self::HandWritten => Phase::Online,
            Self::Silent => Phase::Suspect,
            Self::ObserverGone => Phase::Unknown,
            Self::Lost | Self::Departed | Self::NeverReclaimed => Phase::Offline,
        }
    }

    /// The Ready condition's reason and message.
    pub fn text(self) -> (&'static str, &'static str) {
        match self {
            Self::Heard => ("Heard", "A live sidecar hears the peer."),
            Self::HandWritten => ("HandWritten", "The peer is served as it was written; nothing checks on it."),
            Self::Silent => ("Silent", "Its observer no longer hears the peer; another sidecar still may."),
            Self::Lost => ("Lost", "No sidecar hears the peer."),
            Self::Departed => ("Departed", "The peer said goodbye."),
            Self::ObserverGone => ("ObserverGone", "Its observer is gone, and no other sidecar has claimed it yet."),
            Self::NeverReclaimed => ("NeverReclaimed", "Its observer is long gone, and no other sidecar claimed it."),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub reason: Reason,
    /// The object has been Offline for the whole retention period.
    pub is_expired: bool,
    /// When time alone may change this verdict.
    pub review_at: Option<Instant>,
}

pub fn judge(object: &PeerNode, evidence: Evidence, periods: Periods, now: Now) -> Verdict {
    let status = object.status.as_ref();
    // What was concluded from an earlier spec says nothing about this one.
    let current = status.filter(|status| status.observed_generation == object.metadata.generation);
    let phase = current.and_then(|status| status.phase);
    let phase_since = current.and_then(|status| status.phase_since.clone()).unwrap_or_else(|| now.stamp());

    let mut review_at = None;
    let mut is_past = |end: Instant| {
        review_at = Some(end.max(evidence.trusted_from)).filter(|&end| end > now.instant);
        review_at.is_none()
    };
    let was_offline = status.is_some_and(|status| status.phase == Some(Phase::Offline));
    let reason = match (object.spec.presence, evidence.observer, phase) {
        (Presence::Departed, ..) => Reason::Departed,
        (Presence::Lost, None, _) => Reason::Lost,
        (Presence::Lost, ..) if was_offline || is_past(evidence.end_of_claims(periods.suspect, now.instant)) => {
            Reason::Lost
        }
        (Presence::Lost, ..) => Reason::Silent,
        (Presence::Present, None, _) => Reason::HandWritten,
        (Presence::Present, Some(Liveness::Live), _) => Reason::Heard,
        (Presence::Present, _, Some(Phase::Offline)) => Reason::NeverReclaimed,
        (Presence::Present, _, Some(Phase::Unknown)) if is_past(now.end_of(&phase_since, periods.unknown)) => {
            Reason::NeverReclaimed
        }
        (Presence::Present, _, Some(Phase::Unknown)) | (_, Some(Liveness::Lapsed), _) => Reason::ObserverGone,
        (Presence::Present, ..) => Reason::Heard,
    };
    let is_kept_offline = reason.phase() == Phase::Offline && phase == Some(Phase::Offline);
    let is_expired =
        is_kept_offline && evidence.observer.is_some() && is_past(now.end_of(&phase_since, periods.retention));
    Verdict { reason, is_expired, review_at }
}

#[cfg(test)]
mod tests {
    use lanyard_crds::PeerNodeStatus;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::Liveness::{Lapsed, Live, Unproven};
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
        (status.phase, status.phase_since, status.observed_generation) = (phase, Some(start.stamp()), Some(1));
        let trusted_from = if trusted { start } else { later(start, age + 1) }.instant;
        let now = later(start, age);
        let evidence = Evidence { observer, spec_seen: start.instant, trusted_from, last_contact: Some(now.instant) };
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

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), ..ProptestConfig::default() })]

        #[test]
        fn out_of_touch_nothing_goes_offline_or_is_deleted(
            presence in prop::sample::select(vec![Present, Lost]),
            observer in prop::sample::select(vec![Live, Unproven, Lapsed]),
            phase in prop::sample::select(vec![None, Some(Online), Some(Suspect), Some(Unknown), Some(Offline)]),
            age in 0..10_000u64,
        ) {
            let verdict = verdict(presence, Some(observer), phase, age, false);
            prop_assert!(!verdict.is_expired && (verdict.reason.phase() != Offline || phase == Some(Offline)));
            prop_assert!(verdict.reason.phase() != Suspect || verdict.review_at.is_some());
        }
    }
}
