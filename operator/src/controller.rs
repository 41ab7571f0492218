//! The shell around the [`Index`]: it feeds it watches, keeps the zone and the [`Exports`] in step, and makes their writes.

use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use kube::Api;
use kube::runtime::watcher::Config;
use lanyard_cluster::{Error, Pacer, watch};
use lanyard_crds::Phase;
use tracing::Instrument;

use crate::cli::Options;
use crate::exports::{self, Exports};
use crate::index::{Index, Input};
use crate::shared::Shared;
use crate::time::Now;
use crate::writes::Write;

/// Gauges, Site counts and old Leases are looked at this often.
const CHORES: Duration = Duration::from_secs(1);

/// The pause before a write that the API server called invalid is tried again.
const RETRY_REFUSED: Duration = Duration::from_secs(60);

pub struct Controller {
    shared: Shared,
    index: Index,
    /// `None` when EndpointSlices are turned off.
    exports: Option<Exports>,
    pacer: Pacer,
    in_flight: FuturesUnordered<BoxFuture<'static, (Write, Result<(), Error>)>>,
}

impl Controller {
    pub fn new(shared: Shared, options: &Options) -> Self {
        let index = Index::new(options.zone.clone(), options.periods());
        let exports = (!options.no_endpoint_slices).then(Exports::default);
        Self { shared, index, exports, pacer: Pacer::new(options.write_rate), in_flight: FuturesUnordered::new() }
    }

    /// Runs for ever. No failure of the API server ends it.
    pub async fn run(mut self) {
        let mut watches = self.watches();
        let mut export_watches = self.export_watches();
        let mut chores = tokio::time::interval(CHORES);
        chores.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        loop {
            let wake = self.start_writes();
            tokio::select! {
                biased;
                Some((write, result)) = self.in_flight.next() => self.finish(write, result),
                _ = chores.tick() => self.do_chores(),
                Some(input) = watches.next() => self.observe(input),
                Some(input) = export_watches.next() => {
                    if let Some(exports) = &mut self.exports {
                        exports.observe(input, self.index.peers());
                    }
                }
                () = self.shared.leadership.changed() => {}
                Some(()) = async { tokio::time::sleep_until(wake?.into()).map(Some).await } => {}
            }
        }
    }

    fn watches(&self) -> BoxStream<'static, Input> {
        let client = || self.shared.client.clone();
        stream::select_all([
            watch(Api::all(client()), Config::default()).map(|change| Input::Peer(Box::new(change))).boxed(),
            watch(Api::all(client()), Config::default()).map(|change| Input::Site(Box::new(change))).boxed(),
            watch(Api::all(client()), Config::default()).map(|change| Input::Node(Box::new(change))).boxed(),
            watch(Api::namespaced(client(), &self.shared.namespace), Config::default())
                .map(|change| Input::Lease(Box::new(change)))
                .boxed(),
        ])
        .boxed()
    }

    fn export_watches(&self) -> BoxStream<'static, exports::Input> {
        if self.exports.is_none() {
            return stream::pending().boxed();
        }
        let client = || self.shared.client.clone();
        let ours = Config::default().labels(&format!("{}={}", exports::MANAGED_BY.0, exports::MANAGED_BY.1));
        let services =
            watch(Api::all(client()), Config::default()).map(|change| exports::Input::Service(Box::new(change)));
        stream::select(services, watch(Api::all(client()), ours).map(|change| exports::Input::Slice(Box::new(change))))
            .boxed()
    }

    fn observe(&mut self, input: Input) {
        if let Some(error) = input.failure() {
            self.shared.readiness.still_waiting(error);
        }
        let now = Instant::now();
        for replacement in self.index.observe(now, input) {
            self.shared.zone.replace(now, &replacement);
            self.shared.board.replace(&replacement);
            self.exports.iter_mut().for_each(|exports| exports.replace(&replacement));
        }
        if self.index.is_synced() {
            self.shared.zone.write().is_open = true;
            self.shared.board.open();
            self.shared.readiness.set_ready();
        }
    }

    fn do_chores(&mut self) {
        let (now, metrics) = (Instant::now(), &self.shared.metrics);
        self.index.do_chores(now);
        self.shared.zone.write().expire(now);
        for phase in [Phase::Online, Phase::Suspect, Phase::Unknown, Phase::Offline] {
            metrics.peers.get_or_create(&[("phase", phase.as_str())]).set(self.index.census().in_phase(phase).into());
        }
        metrics.sidecars.set(self.index.leases().live_sidecars() as i64);
        metrics.in_touch.set(self.index.leases().is_in_touch(now).into());
    }

    /// Starts the writes that are due and allowed, and says when to look again.
    fn start_writes(&mut self) -> Option<Instant> {
        while self.shared.leadership.holds() && self.in_flight.len() < Pacer::MAX_IN_FLIGHT {
            let now = Now::read();
            let exports = self.exports.as_mut().filter(|_| self.index.is_synced());
            let deadlines =
                [exports.as_ref().and_then(|exports| exports.deadline(now.instant)), self.index.deadline(now.instant)];
            let start = deadlines.into_iter().flatten().min()?.max(self.pacer.open_at(now.instant));
            if start > now.instant {
                return Some(start);
            }
            let slices = exports.and_then(|exports| exports.poll(now.instant)).map(Write::Slices);
            if let Some(write) = slices.or_else(|| self.index.poll(now)) {
                self.pacer.started(now.instant);
                let (client, namespace, span) =
                    (self.shared.client.clone(), self.shared.namespace.clone(), write.span());
                let request = async move {
                    let result = write.send(client, &namespace).await;
                    (write, result)
                };
                self.in_flight.push(request.instrument(span).boxed());
            }
        }
        None
    }

    fn finish(&mut self, write: Write, result: Result<(), Error>) {
        let labels = [("kind", write.label()), ("result", result.as_ref().map_or_else(Error::label, |()| "ok"))];
        self.shared.metrics.writes.get_or_create(&labels).inc();
        let now = Instant::now();
        let is_refused = matches!(result, Err(Error::Invalid(_)));
        let retry_at = now + if is_refused { RETRY_REFUSED } else { Duration::ZERO };
        if let (Write::Slices(changes), Some(exports)) = (&write, &mut self.exports) {
            exports.finish(changes, result.is_ok(), retry_at);
        }
        match result {
            Ok(()) => {
                self.pacer.succeeded();
                let Some((object, notices)) = write.into_notices() else { return };
                notices.into_iter().for_each(|notice| self.shared.events.record(object.clone(), notice));
            }
            // The watch will bring the newer object, and with it another turn.
            Err(error) if error.is_race() => {}
            Err(error) => {
                self.pacer.failed(now, &format!("make a {} write", write.label()), &error);
                self.index.retry(&write, retry_at);
            }
        }
    }
}
