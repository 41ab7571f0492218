//! Whether a sidecar can leave the PeerNodes to its Node's lasting observer. It does no I/O and reads no clock.
//!
//! A sidecar that stands by has no Lease and watches no network's PeerNodes, so it costs the API server next to
//! nothing. It follows only that observer's Lease, and goes on listening, so that it can take over at any time.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{Change, Error, lease, version_of};

/// An observer counts as deaf once this many of its renewals in a row have had fewer peers than this sidecar hears.
const SHORT_RENEWALS: u32 = 2;

/// What a sidecar does about PeerNodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Duty {
    /// It leaves them to the observer of this name.
    StandBy(String),
    /// It watches and writes them, for this reason.
    Reflect(Gap),
}

/// Why a sidecar cannot leave the PeerNodes to its Node's observer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Gap {
    NoObserver,
    Stopped,
    Lapsed,
    Learning,
    /// The observer does not speak this protocol, or has other settings for it.
    Protocol(String),
    /// This sidecar learns more by this protocol than another can.
    Private(String),
    Ignore,
    Timeout,
    NotListening {
        network: String,
        protocol: String,
    },
    HearsFewer {
        network: String,
        protocol: String,
    },
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoObserver => write!(f, "its Node has no lasting observer"),
            Self::Stopped => write!(f, "its Node's observer has stopped"),
            Self::Lapsed => write!(f, "the Lease of its Node's observer has lapsed"),
            Self::Learning => write!(f, "its Node's observer has only just started"),
            Self::Protocol(protocol) => write!(f, "its Node's observer has {protocol} off, or other settings for it"),
            Self::Private(protocol) => write!(f, "it may learn more by {protocol} than its Node's observer can"),
            Self::Ignore => write!(f, "its Node's observer ignores other devices"),
            Self::Timeout => write!(f, "its Node's observer has a shorter peer timeout"),
            Self::NotListening { network, protocol } => {
                write!(f, "its Node's observer does not listen to {protocol} on {network}")
            }
            Self::HearsFewer { network, protocol } => {
                write!(f, "its Node's observer hears fewer {protocol} peers on {network}")
            }
        }
    }
}

/// A lasting observer on this Node, as its Lease shows it.
#[derive(Debug)]
struct NodeObserver {
    name: String,
    version: u64,
    is_held: bool,
    duration: Duration,
    /// When this sidecar last saw the Lease change.
    renewed: Instant,
    coverage: Coverage,
    /// What this sidecar heard at that time.
    mine_then: Coverage,
    /// Where the observer hears fewer peers than this sidecar, and for how many renewals in a row it has.
    shortfall: Option<(Gap, u32)>,
}

/// Decides one sidecar's [`Duty`], from the watch of its Node's lasting observers.
#[derive(Debug, Default)]
pub struct Standby {
    /// By the keys of their Leases. A Node usually has one.
    observers: BTreeMap<String, NodeObserver>,
    is_listed: bool,
    duty: Option<Duty>,
}

impl Standby {
    /// Takes in a change from the watch. `mine` is what this sidecar hears now.
    pub fn observe(&mut self, now: Instant, change: Change<Lease>, mine: &Coverage) {
        match change {
            Change::Applied(lease) => self.observe_lease(now, &lease, mine),
            Change::Deleted(metadata) => {
                self.observers.remove(&Change::<Lease>::key(&metadata));
            }
            Change::Listed(keys) => {
                self.observers.retain(|key, _| keys.contains(key));
                self.is_listed = true;
            }
            // In an outage no renewal can be seen, and this sidecar could do nothing in the observer's place.
            Change::Failed(Error::Unavailable(_) | Error::Throttled(_)) => {
                for observer in self.observers.values_mut() {
                    observer.renewed = now;
                }
            }
            // A sidecar that may not read the Leases must not rely on anyone.
            Change::Failed(_) => {
                self.observers.clear();
                self.is_listed = true;
            }
        }
    }

    /// When the duty may change by time alone.
    pub fn deadline(&self) -> Option<Instant> {
        let Some(Duty::StandBy(name)) = &self.duty else { return None };
        let observer = self.observers.values().find(|observer| observer.name == *name)?;
        Some(observer.renewed + observer.duration)
    }

    /// Decides the duty anew. There is none until the watch has listed the Leases.
    pub fn review(&mut self, now: Instant, mine: &Coverage) -> Option<&Duty> {
        if !self.is_listed {
            return None;
        }
        let is_reflecting = matches!(self.duty, Some(Duty::Reflect(_)));
        let mut duty = Duty::Reflect(Gap::NoObserver);
        for observer in self.observers.values() {
            duty = match observer.gap(now, mine) {
                Some(gap) => Duty::Reflect(gap),
                // Work is handed back only to an observer that has had the time to hear every peer.
                None if is_reflecting && observer.coverage.is_learning() => Duty::Reflect(Gap::Learning),
                None => Duty::StandBy(observer.name.clone()),
            };
            if matches!(duty, Duty::StandBy(_)) {
                break;
            }
        }
        Some(self.duty.insert(duty))
    }

    fn observe_lease(&mut self, now: Instant, lease: &Lease, mine: &Coverage) {
        let key = Change::<Lease>::key(&lease.metadata);
        let version = version_of(&lease.metadata);
        // A new list repeats a Lease that nobody has renewed.
        if self.observers.get(&key).is_some_and(|known| known.version == version) {
            return;
        }
        let earlier = self.observers.remove(&key);
        let Some(spec) = &lease.spec else { return };
        let Some(duration) = lease::duration(spec) else { return };
        let Some(coverage) = Coverage::of(lease) else { return };
        let observer = NodeObserver {
            name: lease.metadata.name.clone().unwrap_or_default(),
            version,
            is_held: lease::holder(spec).is_some(),
            duration,
            renewed: now,
            shortfall: earlier.and_then(|earlier| earlier.next_shortfall(&coverage, mine)),
            coverage,
            mine_then: mine.clone(),
        };
        self.observers.insert(key, observer);
    }
}

impl NodeObserver {
    /// The first reason for which it cannot stand in for a sidecar that hears `mine`.
    fn gap(&self, now: Instant, mine: &Coverage) -> Option<Gap> {
        if !self.is_held {
            return Some(Gap::Stopped);
        }
        if now >= self.renewed + self.duration {
            return Some(Gap::Lapsed);
        }
        if let Some(gap) = gap_in_settings(&self.coverage, mine) {
            return Some(gap);
        }
        match &self.shortfall {
            Some((gap, renewals)) if *renewals >= SHORT_RENEWALS => Some(gap.clone()),
            _ => None,
        }
    }

    /// The shortfall after a renewal that reports `theirs`.
    ///
    /// The report was made a moment ago, and peers may have come or gone since. So it is held against the smaller of
    /// what this sidecar hears now and what it heard at the renewal before.
    fn next_shortfall(self, theirs: &Coverage, mine: &Coverage) -> Option<(Gap, u32)> {
        let is_short = |&(network, protocol, peers): &(&str, &str, usize)| {
            let peers_then = self.mine_then.peers_heard(network, protocol).unwrap_or(0);
            theirs.peers_heard(network, protocol).unwrap_or(0) < peers.min(peers_then)
        };
        let (network, protocol, _) = mine.listeners().find(is_short)?;
        let gap = Gap::HearsFewer { network: network.to_owned(), protocol: protocol.to_owned() };
        let earlier_renewals = self.shortfall.map_or(0, |(_, renewals)| renewals);
        Some((gap, earlier_renewals.saturating_add(1)))
    }
}

/// The first thing that `mine` is set up to hear, and `theirs` is not.
fn gap_in_settings(theirs: &Coverage, mine: &Coverage) -> Option<Gap> {
    for (protocol, scope) in &mine.protocols {
        if scope.is_private {
            return Some(Gap::Private(protocol.clone()));
        }
        if !theirs.protocols.get(protocol).is_some_and(|theirs| theirs.settings.is_superset(&scope.settings)) {
            return Some(Gap::Protocol(protocol.clone()));
        }
    }
    if theirs.ignore.is_some() && theirs.ignore != mine.ignore {
        return Some(Gap::Ignore);
    }
    if theirs.peer_timeout_ms < mine.peer_timeout_ms {
        return Some(Gap::Timeout);
    }
    let is_missing = |&(network, protocol, _): &(&str, &str, usize)| theirs.peers_heard(network, protocol).is_none();
    let (network, protocol, _) = mine.listeners().find(is_missing)?;
    Some(Gap::NotListening { network: network.to_owned(), protocol: protocol.to_owned() })
}

#[cfg(test)]
mod tests {
    use lanyard_cluster::internals::Scope;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn coverage(peers: usize) -> Coverage {
        Coverage {
            uptime_ms: 60_000,
            protocols: [("mdns".into(), Scope::of(["_ndi".into(), "_rtsp".into()]))].into(),
            networks: [("lan".into(), [("mdns".into(), peers)].into())].into(),
            ignore: None,
            peer_timeout_ms: 15_000,
        }
    }

    fn renewal(version: usize, holder: Option<&str>, theirs: &Coverage) -> Change<Lease> {
        let annotations = json!({Coverage::ANNOTATION: json!(theirs).to_string()});
        let metadata = json!({"name": "node.a", "resourceVersion": version.to_string(), "annotations": annotations});
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": 15});
        Change::Applied(serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap())
    }

    fn listed(now: Instant) -> Standby {
        let mut standby = Standby::default();
        assert_eq!(standby.review(now, &coverage(0)), None);
        standby.observe(now, Change::Listed(Default::default()), &coverage(0));
        standby
    }

    fn gap(standby: &mut Standby, now: Instant, mine: &Coverage) -> Option<Gap> {
        match standby.review(now, mine).unwrap() {
            Duty::StandBy(_) => None,
            Duty::Reflect(gap) => Some(gap.clone()),
        }
    }

    #[test]
    fn it_stands_by_only_for_an_observer_that_has_all_its_settings() {
        let mdns = || "mdns".to_owned();
        let unheard = Gap::NotListening { network: "lan".into(), protocol: mdns() };
        // Each case changes the observer's coverage, or this sidecar's.
        type Edit = fn(&mut Coverage, &mut Coverage);
        let cases: [(Edit, _); 9] = [
            (|_, _| {}, None),
            (|_, mine| mine.protocols = [("mdns".into(), Scope::of(["_ndi".into()]))].into(), None),
            (|_, mine| mine.ignore = Some("a".into()), None),
            (|theirs, _| theirs.protocols.clear(), Some(Gap::Protocol(mdns()))),
            (|theirs, _| theirs.protocols = [("mdns".into(), Scope::default())].into(), Some(Gap::Protocol(mdns()))),
            (|_, mine| mine.protocols = [("mdns".into(), Scope::private_if(true))].into(), Some(Gap::Private(mdns()))),
            (|theirs, _| theirs.ignore = Some("a".into()), Some(Gap::Ignore)),
            (|theirs, _| theirs.peer_timeout_ms = 4000, Some(Gap::Timeout)),
            (|theirs, _| theirs.networks = [("lan".into(), BTreeMap::new())].into(), Some(unheard)),
        ];
        for (edit, expected) in cases {
            let now = Instant::now();
            let mut theirs = coverage(3);
            let mut mine = coverage(3);
            edit(&mut theirs, &mut mine);
            let mut standby = listed(now);
            standby.observe(now, renewal(1, Some("run"), &theirs), &mine);
            assert_eq!(gap(&mut standby, now, &mine), expected);
        }
    }

    #[test]
    fn an_outage_is_no_lapse_and_a_refusal_ends_the_standby() {
        let start = Instant::now();
        let mine = coverage(0);
        let mut standby = listed(start);
        standby.observe(start, renewal(1, Some("run"), &mine), &mine);
        standby.observe(start + 14 * SECOND, Change::Failed(Error::Unavailable(String::new())), &mine);
        standby.observe(start + 20 * SECOND, renewal(1, Some("run"), &mine), &mine);
        assert_eq!(gap(&mut standby, start + 28 * SECOND, &mine), None);
        assert_eq!(standby.deadline(), Some(start + 29 * SECOND));
        assert_eq!(gap(&mut standby, start + 29 * SECOND, &mine), Some(Gap::Lapsed));

        standby.observe(start + 30 * SECOND, renewal(2, Some("run"), &mine), &mine);
        standby.observe(start + 30 * SECOND, Change::Failed(Error::Forbidden(String::new())), &mine);
        assert_eq!(gap(&mut standby, start + 30 * SECOND, &mine), Some(Gap::NoObserver));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), ..ProptestConfig::default() })]

        /// However peers come and go, a report that is one renewal behind is no deafness, and one that stays short is.
        #[test]
        fn only_a_lasting_shortfall_is_deafness(counts in prop::collection::vec(1..50usize, 3..20)) {
            let now = Instant::now();
            let mut lagging = listed(now);
            let mut deaf = listed(now);
            for (n, pair) in counts.windows(2).enumerate() {
                let mine = coverage(pair[1]);
                lagging.observe(now, renewal(n + 1, Some("run"), &coverage(pair[0])), &mine);
                deaf.observe(now, renewal(n + 1, Some("run"), &coverage(0)), &mine);
                prop_assert_eq!(gap(&mut lagging, now, &mine), None);
                prop_assert_eq!(gap(&mut deaf, now, &mine).is_some(), n >= 2);
            }
        }
    }
}
