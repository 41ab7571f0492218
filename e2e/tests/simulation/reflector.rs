//! A sidecar's shell around its ledger and its Lease. A sidecar that stands by has none.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{Error, Pacer};
use lanyard_crds::Observer;
use lanyard_sidecar::internals::{Identity, LeaseHolder, LeaseRequest, Ledger, Outcome, Write};
use serde_json::{Value, json};

use crate::store::Watch;

pub const NETWORK: &str = "10.0.0.0/24";
const LEASE_DURATION: Duration = Duration::from_secs(15);

/// Who has made a request, and so where its answer goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caller {
    pub observer: Observer,
    /// The id of the process.
    pub run: String,
    /// When this reflector started. A process may stand by, and start another.
    pub started: Instant,
}

/// A request about a Lease, with what it sends.
pub struct LeaseCall {
    pub request: LeaseRequest,
    pub body: Value,
}

pub struct Reflector {
    pub caller: Caller,
    pub ledger: Ledger,
    pub holder: LeaseHolder,
    /// The watch of PeerNodes.
    pub watch: Watch,
    /// Since when it has held its Lease.
    pub held_since: Option<Instant>,
    is_lasting: bool,
    pacer: Pacer,
}

impl Reflector {
    /// `attached` is since when the process has listened.
    pub fn start(now: Instant, me: &Identity, run: &str, attached: Instant) -> Self {
        let mut ledger = Ledger::new(me.clone());
        ledger.attach(NETWORK, Some(attached));
        Self {
            caller: Caller { observer: me.observer.clone(), run: run.to_owned(), started: now },
            ledger,
            holder: LeaseHolder::new(now, me.observer.clone(), run.to_owned(), LEASE_DURATION),
            watch: Watch::default(),
            held_since: None,
            is_lasting: me.is_lasting,
            pacer: Pacer::new(50),
        }
    }

    /// Whether it may write PeerNodes.
    pub fn holds_lease(&self, now: Instant) -> bool {
        self.holder.valid_until().is_some_and(|until| now < until)
    }

    /// Starts the request about its Lease that is due, if one is.
    pub fn call_for_lease(&mut self, now: Instant, wall: Timestamp, coverage: &Coverage) -> Option<LeaseCall> {
        if self.holder.deadline()? > now {
            return None;
        }
        let request = self.holder.start(now)?;
        let mut annotations = BTreeMap::new();
        if self.is_lasting {
            annotations.insert(Coverage::ANNOTATION.to_owned(), json!(coverage).to_string());
        }
        Some(LeaseCall { request, body: self.holder.body(request, wall, annotations) })
    }

    /// Takes in the answer to its request about the Lease.
    pub fn finish_lease_call(&mut self, now: Instant, answer: &Result<Option<Lease>, Error>) {
        let held_before = self.holds_lease(now);
        self.holder.finish(now, answer);
        if !held_before || !self.holds_lease(now) {
            self.held_since = self.holds_lease(now).then_some(now);
        }
    }

    /// Starts the writes that are due.
    pub fn start_writes(&mut self, now: Instant) -> Vec<Write> {
        let mut writes = Vec::new();
        while self.next_write(now).is_some_and(|at| at <= now) {
            if let Some(write) = self.ledger.poll(now) {
                self.pacer.started(now);
                writes.push(write);
            }
        }
        writes
    }

    pub fn finish(&mut self, now: Instant, write: &Write, outcome: Outcome) {
        match &outcome {
            Outcome::Failed(error) if write.is_retry() => self.pacer.failed_again(now, "write", error),
            Outcome::Failed(error) => self.pacer.failed(now, "write", error),
            Outcome::Written(_) => self.pacer.succeeded(),
            _ => {}
        }
        self.ledger.finish(now, write, outcome);
    }

    /// When the next write may start, if its Lease still holds then.
    pub fn next_write(&self, now: Instant) -> Option<Instant> {
        let at = self.ledger.deadline(now)?.max(self.pacer.open_at(now));
        if self.holds_lease(at) { Some(at) } else { None }
    }
}
