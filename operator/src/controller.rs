//! The I/O around the [`Reconcilers`]. It feeds them from the watches, keeps the zone and the live page in step with
//! the index, and sends the writes that the [`Dispatcher`] hands out.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kube::ResourceExt;
use kube::core::SelectorExt;
use lanyard_cluster::internals::Needs;
use lanyard_cluster::{Cause, Change, Error, WriteReport};
use lanyard_crds::{Device, Phase};
use lanyard_telemetry::trace;
use tokio::sync::mpsc;
use tracing::{Instrument, Span};

use crate::devices::Served;
use crate::freshness::Freshness;
use crate::index::Input;
use crate::peer_lookup::Question;
use crate::reconcile::{Dispatcher, Job, Kind, Reconciler, Request, send};
use crate::reconcilers::{OtherInput, Reconcilers, ZoneInput};
use crate::shared::Shared;
use crate::time::{Now, sleep_until};
use crate::{links, workloads};

/// Gauges and old Leases are looked at this often.
const CHORE_INTERVAL: Duration = Duration::from_secs(1);
/// Planning goes on for at most this long before the watches are read again.
const PLANNING_SLICE: Duration = Duration::from_millis(2);

/// A write, and the resource version that it has led to.
type Finished = (Job, Result<Option<String>, Error>);

/// The operator's main loop.
pub struct Controller {
    shared: Shared,
    reconcilers: Reconcilers,
    dispatcher: Dispatcher,
    in_flight: FuturesUnordered<BoxFuture<'static, Finished>>,
    was_leader: bool,
    freshness: Freshness,
    /// The SiteLinks that have a gauge.
    gauged_links: BTreeSet<String>,
}

impl Controller {
    /// A controller that knows nothing of the cluster yet.
    pub fn new(shared: Shared, reconcilers: Reconcilers, write_rate: u32) -> Self {
        let dispatcher = Dispatcher::new(write_rate);
        Self {
            shared,
            reconcilers,
            dispatcher,
            in_flight: FuturesUnordered::new(),
            was_leader: false,
            freshness: Freshness::default(),
            gauged_links: BTreeSet::new(),
        }
    }

    /// Runs for ever. No failure of the API server ends it.
    pub async fn run(mut self, mut questions: mpsc::Receiver<Question>) {
        let mut zone_watches = Reconcilers::zone_watches(&self.shared.client, &self.shared.namespace);
        let mut other_watches = self.reconcilers.other_watches(&self.shared.client, &self.shared.namespace);
        let mut chores = tokio::time::interval(CHORE_INTERVAL);
        chores.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        loop {
            let next_write = self.start_writes();
            // What DNS depends on is read first.
            tokio::select! {
                biased;
                Some((job, result)) = self.in_flight.next() => self.finish_write(job, result),
                _ = chores.tick() => self.do_chores(),
                Some(input) = zone_watches.next() => self.observe(input),
                Some(question) = questions.recv() => self.answer(question),
                Some(input) = other_watches.next() => self.observe_other(input),
                () = self.shared.leadership.changed() => {}
                () = sleep_until(next_write) => {}
            }
        }
    }

    /// Tells the webhook what it takes to be near some peers.
    fn answer(&self, Question { selector, answer }: Question) {
        let index = &self.reconcilers.index;
        let all = index.peers().map(|(_, peer)| &**peer);
        let selected: Vec<_> = all.filter(|peer| peer.is_ready() && selector.matches(peer.labels())).collect();
        let needs = if index.is_synced() { Needs::of(selected.into_iter()) } else { None };
        // Sending fails only if the webhook has stopped waiting.
        let _ = answer.send(needs);
    }

    fn observe(&mut self, input: ZoneInput) {
        let now = Now::read();
        match input {
            ZoneInput::Index(input) => self.observe_for_index(now, input),
            ZoneInput::Device(change) => self.observe_device(now, *change),
        }
        self.serve_devices();
        self.open_if_loaded(now);
    }

    fn observe_for_index(&mut self, now: Now, input: Input) {
        if let Some(error) = input.failure() {
            self.shared.readiness.still_waiting(error);
            self.freshness.note_failure(now.instant);
        }
        if input.is_end_of_list() {
            self.dispatcher.retry_altered(now.instant);
        }
        if let Input::Site(change) = &input {
            self.shared.zone.write().observe_site(change);
            self.shared.page_model.observe_site(change);
        }
        if let Input::Lease(change) = &input
            && let Change::Applied(lease) = &**change
        {
            self.freshness.observe_lease(now.instant, lease);
            self.shared.page_model.set_verified(self.freshness.verified());
        }
        for replacement in self.reconcilers.observe(now, input) {
            self.shared.zone.replace(now.instant, &replacement);
            self.shared.page_model.replace(&replacement);
        }
    }

    fn observe_device(&mut self, now: Now, change: Change<Device>) {
        if matches!(change, Change::Listed(_)) {
            self.dispatcher.retry_altered(now.instant);
        }
        self.reconcilers.devices.observe(now.instant, change);
    }

    /// Brings the Devices' names, metrics and rows on the page up to date.
    fn serve_devices(&mut self) {
        for (name, served) in self.reconcilers.devices.take_served() {
            let peer = if let Served::By(peer) = &served { Some(&**peer) } else { None };
            self.shared.zone.write().set_device(&name, peer);
            self.shared.page_model.set_device(&name, self.reconcilers.devices.get(&name), peer.is_some());
            let gauges = &self.shared.metrics.device_ready;
            let label = [("device", name.to_string())];
            if matches!(served, Served::Deleted) {
                gauges.remove(&label);
            } else {
                gauges.get_or_create(&label).set(peer.is_some().into());
            }
        }
    }

    /// Starts to answer, once all that the answers rest on has been listed.
    fn open_if_loaded(&self, now: Now) {
        if self.reconcilers.index.is_synced() && !self.reconcilers.devices.holds_up_dns(now.instant) {
            self.shared.zone.write().is_open = true;
            self.shared.page_model.set_synced();
            self.shared.readiness.set_ready();
        }
    }

    fn observe_other(&mut self, input: OtherInput) {
        let now = Now::read();
        if input.is_end_of_list() {
            self.dispatcher.retry_altered(now.instant);
        }
        let is_of_links = matches!(input, OtherInput::Links(links::Input::Link(_)));
        if let OtherInput::Workloads(workloads::Input::Workload(change)) = &input {
            self.shared.page_model.observe_workload(change);
        }
        self.reconcilers.observe_other(now, input);
        if is_of_links {
            self.serve_links();
        }
    }

    /// Brings the SiteLinks' metrics, and the page's list of them, up to date.
    fn serve_links(&mut self) {
        let Some(links) = &self.reconcilers.links else { return };
        self.shared.page_model.set_links(links.all());
        let gauges = &self.shared.metrics.link_connected;
        let earlier = std::mem::replace(&mut self.gauged_links, links.all().map(ResourceExt::name_any).collect());
        for gone in earlier.difference(&self.gauged_links) {
            gauges.remove(&[("link", gone.clone())]);
        }
        for link in links.all() {
            gauges.get_or_create(&[("link", link.name_any())]).set(link.is_connected().into());
        }
    }

    /// Looks at what changes with time alone, and updates the gauges and the report on writes.
    fn do_chores(&mut self) {
        let now = Now::read();
        self.reconcilers.do_chores(now);
        self.dispatcher.sweep(now.instant);
        self.shared.zone.write().expire(now.instant);
        self.open_if_loaded(now);

        let metrics = &self.shared.metrics;
        let index = &self.reconcilers.index;
        for phase in [Phase::Online, Phase::Suspect, Phase::Unknown, Phase::Offline] {
            metrics.peers.get_or_create(&[("phase", phase.as_str())]).set(index.counts().in_phase(phase).into());
        }
        metrics.sidecars.set(index.leases().live_sidecars() as i64);
        let is_in_touch = index.leases().is_in_touch(now.instant) && !self.freshness.is_failing(now.instant);
        metrics.in_touch.set(is_in_touch.into());

        let report = if self.shared.leadership.holds() { self.dispatcher.report() } else { WriteReport::default() };
        for &cause in Cause::ALL {
            metrics.write_problems.get_or_create(&[("cause", cause.label())]).set(report.total(cause) as i64);
        }
        self.shared.leadership.publish(report);
    }

    /// Starts the writes that are due and allowed, and says when to look again.
    fn start_writes(&mut self) -> Option<Instant> {
        let began = Instant::now();
        while self.is_leader() {
            let now = Now::read();
            let mut reconcilers = self.reconcilers.all();
            let due = self.dispatcher.deadline(now.instant, &reconcilers)?;
            if due > now.instant || now.instant > began + PLANNING_SLICE {
                return Some(due);
            }
            let job = self.dispatcher.poll(now, &mut reconcilers);
            for (object, notice) in reconcilers.take_notices() {
                self.shared.events.record(object, notice);
            }
            if let Some(job) = job {
                self.send(job);
            }
        }
        None
    }

    /// Whether this replica leads. It also prepares the reconcilers if it has just begun to.
    fn is_leader(&mut self) -> bool {
        let is_leader = self.shared.leadership.holds();
        if is_leader && !self.was_leader {
            self.reconcilers.begin_leading(Now::read());
        }
        self.was_leader = is_leader;
        is_leader
    }

    fn send(&mut self, job: Job) {
        let client = self.shared.client.clone();
        let span = span(&job);
        let request = async move {
            let result = send(&client, &job.write).await;
            (job, result)
        };
        self.in_flight.push(request.instrument(span).boxed());
    }

    fn finish_write(&mut self, job: Job, result: Result<Option<String>, Error>) {
        let result_label = result.as_ref().map_or_else(Error::label, |_| "ok");
        self.shared.metrics.writes.get_or_create(&[("kind", job.write.label), ("result", result_label)]).inc();
        if let (Kind::Certificate, Some(rotation), Err(error)) = (job.key.kind, &self.reconcilers.rotation, &result) {
            rotation.readiness.still_waiting(error);
        }
        if let (Some(message), Ok(_)) = (job.write.log_message, &result) {
            tracing::info!(name = &*job.key.name, "{message}");
        }
        if let Err(error) = &result {
            self.reconcilers.all().note_failure(Instant::now(), &job.key, error);
        }
        let subject = job.write.subject.clone();
        for notice in self.dispatcher.finish(Instant::now(), job, &result) {
            self.shared.events.record(subject.clone(), notice);
        }
    }
}

/// The span to send a write in. Only a PeerNode's status has one.
fn span(Job { key, write, .. }: &Job) -> Span {
    if key.kind != Kind::PeerNode || !matches!(write.request, Request::PatchStatus(_)) {
        return Span::none();
    }
    trace::continuing(tracing::info_span!("peernode.status", peernode = &*key.name), write.trace.as_deref())
}
