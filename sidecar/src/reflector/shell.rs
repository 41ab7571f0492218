//! Feeds the [`Ledger`] the table and the watches, and makes its writes.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::{self, AbortHandle, BoxStream, FuturesUnordered, SelectAll};
use futures::{FutureExt, StreamExt};
use ipnet::Ipv4Net;
use k8s_openapi::api::coordination::v1::Lease;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use lanyard_cluster::{Cause, Change, FailureLog, Pacer, Unlisted, WriteReport};
use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{Observer, PeerNode, Site};
use lanyard_telemetry::trace;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::blocked::BlockedPeers;
use super::identity::Identity;
use super::inputs::Inputs;
use super::ledger::Ledger;
use super::request;
use super::rules::Action;
use super::time::sleep_until;
use super::write::{Outcome, Write};
use crate::peers::{Feed, Update};

/// How long the last writes, and then the Lease's release, may each hold up a shutdown.
pub const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// How often the report on writes is brought up to date, while any has a problem.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Does the I/O that the ledger calls for.
pub struct Reflector {
    client: Client,
    leases: Api<Lease>,
    inputs: Inputs,
    observer: Observer,
    ledger: Ledger,
    node_labels: BTreeMap<String, String>,
    /// Until when this sidecar's Lease holds. Nothing is written without one, because the operator would not believe
    /// it.
    lease: watch::Receiver<Option<Instant>>,
    sites: SiteMap,
    sites_are_listed: bool,
    /// The networks whose PeerNodes are watched, each with the handle that ends its watch.
    watched: HashMap<Ipv4Net, AbortHandle>,
    changes: SelectAll<BoxStream<'static, (Ipv4Net, Change<PeerNode>)>>,
    in_flight: FuturesUnordered<BoxFuture<'static, (Write, Outcome)>>,
    pacer: Pacer,
    failure_log: FailureLog,
    write_report: watch::Sender<WriteReport>,
    /// When `write_report` is next brought up to date.
    next_report: Instant,
    blocked: BlockedPeers,
}

impl Reflector {
    pub fn new(
        leases: Api<Lease>,
        inputs: Inputs,
        me: Identity,
        node_labels: BTreeMap<String, String>,
        lease: watch::Receiver<Option<Instant>>,
        write_rate: u32,
    ) -> Self {
        Self {
            client: leases.clone().into_client(),
            leases,
            inputs,
            observer: me.observer.clone(),
            ledger: Ledger::new(me),
            node_labels,
            lease,
            sites: SiteMap::default(),
            sites_are_listed: false,
            watched: HashMap::new(),
            changes: SelectAll::new(),
            in_flight: FuturesUnordered::new(),
            pacer: Pacer::new(write_rate),
            failure_log: FailureLog::default(),
            write_report: watch::Sender::default(),
            next_report: Instant::now(),
            blocked: BlockedPeers::default(),
        }
    }

    /// The latest account of the writes that do not take effect.
    pub fn write_report(&self) -> watch::Receiver<WriteReport> {
        self.write_report.subscribe()
    }

    /// The latest account of the peers that a hand-written PeerNode keeps out.
    pub fn blocked_peers(&self) -> watch::Receiver<Vec<Unlisted>> {
        self.blocked.follow()
    }

    /// Reflects until `stop`, and then takes a short while to record the last losses and goodbyes.
    pub async fn run(mut self, stop: &CancellationToken) {
        let mut feed = self.inputs.table.follow();
        let mut sites = lanyard_cluster::watch::<Site>(Api::all(self.client.clone()), Config::default());
        self.follow_networks();
        loop {
            let next_write = self.start_writes();
            let next_report = self.report_write_problems();
            self.report();
            self.blocked.update(&self.ledger);
            let wake = next_write.into_iter().chain(next_report).min();
            tokio::select! {
                biased;
                Some(finished) = self.in_flight.next() => self.finish(finished),
                Ok(()) = self.inputs.attached.changed() => self.follow_networks(),
                Ok(()) = self.lease.changed() => {}
                Some(change) = sites.next() => self.observe_site(change),
                Some((subnet, change)) = self.changes.next() => self.observe(subnet, change, &mut feed),
                update = feed.next() => self.hear(update),
                () = stop.cancelled() => break,
                () = sleep_until(wake) => {}
            }
        }

        self.ledger.close();
        let drain = async {
            self.start_writes();
            while let Some(finished) = self.in_flight.next().await {
                self.finish(finished);
                self.start_writes();
            }
        };
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, drain).await;
        self.withdraw();
    }

    /// Takes back what the table and the metrics have been told, because nothing keeps it current any more.
    fn withdraw(&self) {
        for &subnet in self.watched.keys() {
            self.inputs.table.forget_stored(subnet);
        }
        self.inputs.metrics.observed.set(0);
        self.inputs.metrics.unreflected.set(0);
        self.inputs.metrics.write_problems.clear();
    }

    fn observe_site(&mut self, change: Change<Site>) {
        match change {
            Change::Applied(site) => {
                self.sites.insert(&site);
            }
            Change::Deleted(metadata) => {
                self.sites.remove(&Change::<Site>::key(&metadata));
            }
            Change::Listed(names) => {
                self.sites.retain(|name| names.contains(name));
                self.sites_are_listed = true;
            }
            Change::Failed(error) => self.inputs.readiness.still_waiting(error),
        }
    }

    /// Takes in a change to a PeerNode. It may rename a peer, which the ledger must know before it plans a write.
    fn observe(&mut self, subnet: Ipv4Net, change: Change<PeerNode>, feed: &mut Feed) {
        if let Some(error) = change.failure() {
            self.inputs.readiness.still_waiting(error);
        }
        self.inputs.table.observe(subnet, &change);
        while let Some(update) = feed.try_next() {
            self.hear(update);
        }
        self.ledger.observe(Instant::now(), &self.inputs.table.network_name(subnet), change);
    }

    fn hear(&mut self, update: Update) {
        let now = Instant::now();
        let table = &self.inputs.table;
        match update {
            Update::Change(sighting) => {
                self.ledger.hear(now, &table.network_name(sighting.subnet), sighting);
            }
            Update::Snapshot(all) => {
                let with_networks = all.into_iter().map(|sighting| (table.network_name(sighting.subnet), sighting));
                self.ledger.hear_all(now, with_networks);
            }
        }
    }

    /// Watches the PeerNodes of each attached network, and of no other.
    fn follow_networks(&mut self) {
        let attached = self.inputs.attached.borrow_and_update().clone();
        let table = &self.inputs.table;
        self.watched.retain(|subnet, watch| {
            if !attached.contains_key(subnet) && self.ledger.try_forget(&table.network_name(*subnet)) {
                watch.abort();
                table.forget_stored(*subnet);
            }
            !watch.is_aborted()
        });
        for (subnet, up) in attached {
            let network = table.network_name(subnet);
            self.ledger.attach(&network, up.map(|up| up.since));
            self.watched.entry(subnet).or_insert_with(|| {
                let config = Config::default().fields(&format!("spec.network={network}"));
                let changes = lanyard_cluster::watch(Api::all(self.client.clone()), config);
                let (changes, handle) = stream::abortable(changes.map(move |change| (subnet, change)));
                self.changes.push(changes.boxed());
                handle
            });
        }
    }

    fn can_write(&self) -> bool {
        self.sites_are_listed && self.lease.borrow().is_some_and(|until| Instant::now() < until)
    }

    /// Brings readiness and the metrics up to date.
    fn report(&self) {
        if self.can_write() && self.ledger.is_listed() {
            self.inputs.readiness.set_ready();
        }
        self.inputs.metrics.observed.set(self.ledger.observed() as i64);
        // A peer whose write was altered has its PeerNode, and nothing waits for the next attempt.
        let altered = self.write_report.borrow().total(Cause::Altered);
        self.inputs.metrics.unreflected.set(self.ledger.backlog().saturating_sub(altered) as i64);
    }

    /// Brings the report on writes up to date if it is due, and says when it is next due.
    fn report_write_problems(&mut self) -> Option<Instant> {
        let has_problems = self.ledger.retries().next().is_some() || !self.write_report.borrow().problems.is_empty();
        if !has_problems {
            return None;
        }
        let now = Instant::now();
        if now >= self.next_report {
            let mut report = WriteReport::default();
            for (name, retry) in self.ledger.retries() {
                report.add("PeerNode", retry.cause(), retry.message(), || self.ledger.subject(name));
            }
            for &cause in Cause::ALL {
                let gauge = self.inputs.metrics.write_problems.get_or_create(&[("cause", cause.label())]);
                gauge.set(report.total(cause) as i64);
            }
            self.write_report.send_replace(report);
            self.next_report = now + REPORT_INTERVAL;
        }
        Some(self.next_report)
    }

    /// Starts the writes that are due and allowed, and says when to look again.
    fn start_writes(&mut self) -> Option<Instant> {
        while self.can_write() && self.in_flight.len() < Pacer::MAX_IN_FLIGHT {
            let now = Instant::now();
            let start = self.ledger.deadline(now)?.max(self.pacer.open_at(now));
            if start > now {
                return Some(start);
            }
            if let Some(write) = self.ledger.poll(now) {
                self.pacer.started(now);
                self.in_flight.push(self.request(write));
            }
        }
        None
    }

    fn request(&self, write: Write) -> BoxFuture<'static, (Write, Outcome)> {
        let api = Api::all(self.client.clone());
        let leases = self.leases.clone();
        let observer = self.observer.clone();
        let site = write.spec.as_ref().map(|spec| self.sites.place(spec, Some(&self.node_labels)).name);
        let span = tracing::info_span!("peernode.write", peernode = &*write.name, action = ?write.action);
        let span = trace::continuing(span, write.trace.as_deref());
        let request = async move {
            let result = request::send(&api, &leases, &write, &observer, &site.unwrap_or_default()).await;
            (write, result.unwrap_or_else(Outcome::Failed))
        };
        request.instrument(span).boxed()
    }

    fn finish(&mut self, (write, outcome): (Write, Outcome)) {
        let now = Instant::now();
        let Write { name, action, .. } = &write;
        let label = match &outcome {
            Outcome::Written(_) => {
                tracing::info!(peernode = &**name, ?action, "wrote a PeerNode");
                self.pacer.succeeded();
                "ok"
            }
            Outcome::Raced(_) => "conflict",
            Outcome::Withheld => {
                self.ledger.finish(now, &write, outcome);
                return;
            }
            Outcome::Failed(error) => {
                let action = format!("write the PeerNode {name}");
                if write.is_retry() {
                    self.pacer.failed_again(now, &action, error);
                } else {
                    self.pacer.failed(now, &action, error);
                }
                error.label()
            }
        };
        let verb = if *action == Action::Create { "create" } else { "update" };
        self.inputs.metrics.writes.get_or_create(&[("verb", verb), ("result", label)]).inc();
        let altered_fields = self.ledger.finish(now, &write, outcome);
        if !altered_fields.is_empty() {
            self.failure_log.report_altered(&format!("the PeerNode {name}"), &altered_fields);
        }
    }
}
