//! How a sidecar takes, keeps and gives up its Lease. It does no I/O and reads no clock.
//!
//! A name that lasts for one run has no rival, so its Lease is simply created, renewed and deleted. A lasting name is
//! handed from run to run. Every write of its Lease names the version that it saw, and the Lease is taken only when it
//! has no holder, or when this run has watched it go unrenewed for its duration.
//!
//! Call [`LeaseHolder::start`] at the [deadline](LeaseHolder::deadline), make that request, and give the answer to
//! [`LeaseHolder::finish`].

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{Backoff, Error, lease, version_of};
use lanyard_crds::Observer;
use lanyard_crds::names::dns_label;
use serde_json::{Value, json};

/// A run that finds the Lease renewed by another writes its own id here, so that the holder learns of it too.
const RIVAL_ANNOTATION: &str = "lanyard.dev/rival";
/// How often a Lease that another run holds is read.
const READ_INTERVAL: Duration = Duration::from_secs(1);
/// How soon the next request follows one that has lost a race.
const RETRY_AFTER_RACE: Duration = Duration::from_millis(100);

/// One request about the Lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseRequest {
    Read,
    Create,
    /// Say that this run holds it now. With a version, that is refused if anyone has changed it since.
    Renew {
        version: Option<u64>,
    },
    /// Tell its holder that this run wants it too.
    Contest {
        version: u64,
    },
    /// Clear its holder, and keep it for the next run.
    Release {
        version: u64,
    },
    Delete,
}

/// Whether the Lease exists, as far as this run knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Knowledge {
    /// It must be read, because nothing is known yet or a write has failed.
    Outdated,
    Missing,
    /// It is as it was last seen.
    Current,
}

/// The Lease as this run last read or wrote it.
#[derive(Debug)]
struct SeenLease {
    version: u64,
    spec: LeaseSpec,
    /// When this run first saw that spec.
    unchanged_since: Instant,
}

/// One run's part in one Lease.
#[derive(Debug)]
pub struct LeaseHolder {
    observer: Observer,
    /// The id of this run, for `holderIdentity`. It is the observer's name too, unless that name lasts.
    run: String,
    duration: Duration,
    knowledge: Knowledge,
    seen: Option<SeenLease>,
    valid_until: Option<Instant>,
    /// The other run that has this name, and when it last showed itself.
    rival: Option<(String, Instant)>,
    /// Whether the holder has renewed the Lease since this run last contested it.
    must_contest: bool,
    /// The request that has no answer yet, and when it started.
    in_flight: Option<(LeaseRequest, Instant)>,
    /// When the next request is due. It is `None` once there is nothing more to do.
    next_request: Option<Instant>,
    is_closing: bool,
    backoff: Backoff,
}

impl LeaseHolder {
    pub fn new(now: Instant, observer: Observer, run: String, duration: Duration) -> Self {
        let knowledge = if observer.name == run { Knowledge::Missing } else { Knowledge::Outdated };
        Self {
            observer,
            run,
            duration,
            knowledge,
            seen: None,
            valid_until: None,
            rival: None,
            must_contest: false,
            in_flight: None,
            next_request: Some(now),
            is_closing: false,
            backoff: Backoff::default(),
        }
    }

    /// Until when this run may write PeerNodes.
    pub fn valid_until(&self) -> Option<Instant> {
        self.valid_until
    }

    /// The other run that holds the Lease, which may be one that has been killed.
    pub fn other_holder(&self) -> Option<&str> {
        lease::holder(&self.seen.as_ref()?.spec).filter(|&holder| holder != self.run)
    }

    /// Another run that has this name, and has lately been seen to be alive.
    pub fn rival(&self, now: Instant) -> Option<&str> {
        let (run, seen) = self.rival.as_ref()?;
        if now < *seen + self.duration { Some(run) } else { None }
    }

    /// When the next request is due. It is `None` while one is in flight, and once the Lease has been given up.
    pub fn deadline(&self) -> Option<Instant> {
        if self.in_flight.is_some() { None } else { self.next_request }
    }

    /// Starts to give the Lease up. A request that is in flight is abandoned, and may or may not take effect.
    pub fn close(&mut self, now: Instant) {
        if self.in_flight.take().is_some() {
            self.knowledge = Knowledge::Outdated;
        }
        self.is_closing = true;
        self.valid_until = None;
        self.next_request = Some(now);
    }

    /// The request to make now. There is none if the Lease is being given up, and is not this run's.
    pub fn start(&mut self, now: Instant) -> Option<LeaseRequest> {
        let request = if self.is_lasting() { self.request_for_lasting_name(now) } else { Some(self.request_for_run()) };
        match request {
            Some(request) => self.in_flight = Some((request, now)),
            None => self.next_request = None,
        }
        request
    }

    /// Takes in the answer to the request in flight: the Lease as it is now, or `None` if there is none.
    pub fn finish(&mut self, now: Instant, answer: &Result<Option<Lease>, Error>) {
        let Some((request, started)) = self.in_flight.take() else { return };
        self.next_request = match answer {
            Ok(lease) => {
                self.note_lease(now, lease.as_ref());
                self.after_success(now, request, started)
            }
            Err(error) => self.after_failure(now, request, error),
        };
    }

    /// The Lease to create, or the merge patch to send, for a request that writes. `time` is the wall clock's.
    pub fn body(&self, request: LeaseRequest, time: Timestamp, annotations: BTreeMap<String, String>) -> Value {
        let mut body = json!({"metadata": {"name": self.observer.name}});
        match request {
            LeaseRequest::Create | LeaseRequest::Renew { .. } => {
                body["metadata"]["labels"] = json!(self.labels());
                body["metadata"]["annotations"] = json!(annotations);
                body["spec"] = json!({
                    "holderIdentity": self.run,
                    "leaseDurationSeconds": self.duration.as_secs(),
                    "renewTime": MicroTime(time),
                });
            }
            LeaseRequest::Contest { .. } => body["metadata"]["annotations"] = json!({RIVAL_ANNOTATION: self.run}),
            LeaseRequest::Release { .. } => {
                body["spec"] = json!({"holderIdentity": null, "renewTime": MicroTime(time)})
            }
            LeaseRequest::Read | LeaseRequest::Delete => {}
        }
        if let Some(version) = request.version() {
            body["metadata"]["resourceVersion"] = json!(version.to_string());
        }
        if matches!(request, LeaseRequest::Renew { version: Some(_) }) {
            body["metadata"]["annotations"][RIVAL_ANNOTATION] = Value::Null;
        }
        body
    }

    fn is_lasting(&self) -> bool {
        self.observer.name != self.run
    }

    fn labels(&self) -> BTreeMap<&str, String> {
        let mut labels = BTreeMap::from([(lease::LABEL, "sidecar".to_owned())]);
        if let Some(node) = &self.observer.node
            && self.is_lasting()
        {
            labels.insert(Coverage::NODE_LABEL, dns_label(node));
        }
        labels
    }

    fn request_for_run(&self) -> LeaseRequest {
        if self.is_closing {
            LeaseRequest::Delete
        } else if self.knowledge == Knowledge::Missing {
            LeaseRequest::Create
        } else {
            LeaseRequest::Renew { version: None }
        }
    }

    fn request_for_lasting_name(&self, now: Instant) -> Option<LeaseRequest> {
        let seen = match (self.knowledge, &self.seen) {
            (Knowledge::Current, Some(seen)) => seen,
            (Knowledge::Missing, _) if self.is_closing => return None,
            (Knowledge::Missing, _) => return Some(LeaseRequest::Create),
            _ => return Some(LeaseRequest::Read),
        };
        let version = seen.version;
        if self.is_closing {
            let is_mine = lease::holder(&seen.spec) == Some(&self.run);
            return if is_mine { Some(LeaseRequest::Release { version }) } else { None };
        }
        let has_lapsed = now >= seen.unchanged_since + lease::duration(&seen.spec).unwrap_or(self.duration);
        if self.other_holder().is_none() || has_lapsed {
            Some(LeaseRequest::Renew { version: Some(version) })
        } else if self.must_contest {
            Some(LeaseRequest::Contest { version })
        } else {
            Some(LeaseRequest::Read)
        }
    }

    /// Takes in the Lease as the API server has it.
    fn note_lease(&mut self, now: Instant, lease: Option<&Lease>) {
        let earlier = self.seen.take();
        let Some(lease) = lease else {
            self.knowledge = Knowledge::Missing;
            self.valid_until = None;
            return;
        };
        let spec = lease.spec.clone().unwrap_or_default();
        let has_changed = earlier.as_ref().is_some_and(|earlier| earlier.spec != spec);
        let holder = lease::holder(&spec);
        if holder == Some(&self.run) {
            if let Some(rival) = lease.annotations().get(RIVAL_ANNOTATION) {
                self.rival = Some((rival.clone(), now));
            }
        } else {
            self.valid_until = None;
            // Only a holder that is alive changes the spec.
            if has_changed && let Some(holder) = holder {
                self.rival = Some((holder.to_owned(), now));
                self.must_contest = true;
            }
        }
        let unchanged_since = match earlier {
            Some(earlier) if !has_changed => earlier.unchanged_since,
            _ => now,
        };
        self.knowledge = Knowledge::Current;
        self.seen = Some(SeenLease { version: version_of(&lease.metadata), spec, unchanged_since });
    }

    /// Says when the next request is due.
    fn after_success(&mut self, now: Instant, request: LeaseRequest, started: Instant) -> Option<Instant> {
        match request {
            LeaseRequest::Create | LeaseRequest::Renew { .. } => {
                self.backoff.reset();
                self.must_contest = false;
                self.valid_until = Some(started + self.duration);
                // A slow answer takes nothing from the time that is left for the next renewal.
                Some(now.max(started + self.duration / 3))
            }
            LeaseRequest::Read if self.other_holder().is_none() || self.must_contest || self.is_closing => Some(now),
            LeaseRequest::Read | LeaseRequest::Contest { .. } => {
                self.must_contest = false;
                Some(now + READ_INTERVAL)
            }
            LeaseRequest::Release { .. } | LeaseRequest::Delete => None,
        }
    }

    /// Says when the next request is due.
    fn after_failure(&mut self, now: Instant, request: LeaseRequest, error: &Error) -> Option<Instant> {
        self.must_contest = false;
        if request.has_lost_race(error) {
            let is_missing = matches!(error, Error::NotFound(_));
            self.knowledge = if is_missing { Knowledge::Missing } else { Knowledge::Outdated };
            return Some(now + RETRY_AFTER_RACE);
        }
        self.knowledge = Knowledge::Outdated;
        // A Lease that cannot be given up is left to lapse.
        if self.is_closing { None } else { Some(now + self.backoff.after(error)) }
    }
}

impl LeaseRequest {
    /// The version that the Lease must still have.
    pub fn version(self) -> Option<u64> {
        match self {
            Self::Renew { version } => version,
            Self::Contest { version } | Self::Release { version } => Some(version),
            Self::Read | Self::Create | Self::Delete => None,
        }
    }

    /// Whether `error` only means that someone else has written the Lease first.
    pub fn has_lost_race(self, error: &Error) -> bool {
        match self {
            Self::Create => matches!(error, Error::Conflict(_)),
            Self::Renew { .. } | Self::Contest { .. } | Self::Release { .. } => error.is_race(),
            Self::Read | Self::Delete => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const DURATION: Duration = Duration::from_secs(15);

    /// The version and the spec of the one Lease, with compare-and-swap.
    #[derive(Default)]
    struct Register(Option<(u64, LeaseSpec)>);

    impl Register {
        fn apply(&mut self, holder: &LeaseHolder, request: LeaseRequest, at: Duration) -> Result<Option<Lease>, Error> {
            let version = self.0.as_ref().map(|(version, _)| *version);
            if request != LeaseRequest::Read && request.version() != version {
                return Err(Error::Conflict(String::new()));
            }
            let body = holder.body(request, Timestamp::UNIX_EPOCH + at, BTreeMap::new());
            if let Ok(spec) = serde_json::from_value(body["spec"].clone()) {
                self.0 = Some((version.unwrap_or(0) + 1, spec));
            }
            Ok(self.0.clone().map(|(version, spec)| {
                let mut lease = Lease { spec: Some(spec), ..Lease::default() };
                lease.metadata.resource_version = Some(version.to_string());
                lease
            }))
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), ..ProptestConfig::default() })]

        /// In each step some time passes, and one of three runs makes a request. That may be lost on its way there
        /// (fate 0) or back (1), or the run may be told to stop (2).
        #[test]
        fn no_two_runs_hold_the_lease_and_in_the_end_one_does(
            steps in prop::collection::vec((0..3usize, 0..9000u64, 0..12u8), 0..80),
        ) {
            let start = Instant::now();
            let new_run = |now, id: usize| LeaseHolder::new(now, Observer::new("node.a", None), id.to_string(), DURATION);
            let mut runs = [0, 1, 2].map(|id| new_run(start, id));
            let mut register = Register::default();
            let mut now = start;
            let calm = (0..150).map(|n| (n % 3, 200, u8::MAX));
            let mut holders = 0;
            for (step, (n, pause, fate)) in steps.into_iter().chain(calm).enumerate() {
                now += Duration::from_millis(pause);
                if runs[n].deadline().is_none() {
                    runs[n] = new_run(now, 3 + step);
                }
                let run = &mut runs[n];
                if fate == 2 {
                    run.close(now);
                }
                if run.deadline() <= Some(now) && let Some(request) = run.start(now) {
                    let lost = || Err(Error::Unavailable(String::new()));
                    let answer = if fate == 0 { lost() } else { register.apply(run, request, now - start) };
                    run.finish(now, &if fate == 1 { lost() } else { answer });
                }
                holders = runs.iter().filter(|run| run.valid_until() > Some(now)).count();
                prop_assert!(holders <= 1);
            }
            prop_assert_eq!(holders, 1);
        }
    }
}
