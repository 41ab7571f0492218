//! The I/O around the [`Index`]. It feeds the index from the watches, keeps the zone, the live page and the [`Exports`]
//! in step with it, and sends the writes that are planned.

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
use crate::time::{Now, sleep_until};
use crate::writes::Write;

/// Gauges, Site counts and old Leases are looked at this often.
const CHORE_INTERVAL: Duration = Duration::from_secs(1);

/// The pause before a write that the API server called invalid is tried again.
const RETRY_AFTER_INVALID: Duration = Duration::from_secs(60);

/// The operator's main loop.
pub struct Controller {
    shared: Shared,
    index: Index,
    /// `None` when EndpointSlices are turned off.
    exports: Option<Exports>,
    pacer: Pacer,
    in_flight: FuturesUnordered<BoxFuture<'static, (Write, Result<(), Error>)>>,
}

impl Controller {
    /// A controller that knows nothing of the cluster yet.
    pub fn new(shared: Shared, options: &Options) -> Self {
        Self {
            shared,
            index: Index::new(options.zone.clone(), options.periods()),
            exports: if options.no_endpoint_slices { None } else { Some(Exports::default()) },
            pacer: Pacer::new(options.write_rate),
            in_flight: FuturesUnordered::new(),
        }
    }

    /// Runs for ever. No failure of the API server ends it.
    pub async fn run(mut self) {
        let mut watches = self.watches();
        let mut export_watches = self.export_watches();
        let mut chores = tokio::time::interval(CHORE_INTERVAL);
        chores.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        loop {
            let next_write = self.start_writes();
            tokio::select! {
                biased;
                Some((write, result)) = self.in_flight.next() => self.finish_write(write, result),
                _ = chores.tick() => self.do_chores(),
                Some(input) = watches.next() => self.observe(input),
                Some(input) = export_watches.next() => {
                    if let Some(exports) = &mut self.exports {
                        exports.observe(input, self.index.peers());
                    }
                }
                () = self.shared.leadership.changed() => {}
                () = sleep_until(next_write) => {}
            }
        }
    }

    /// The watches that feed the index.
    fn watches(&self) -> BoxStream<'static, Input> {
        let client = &self.shared.client;
        let peers = watch(Api::all(client.clone()), Config::default());
        let sites = watch(Api::all(client.clone()), Config::default());
        let nodes = watch(Api::all(client.clone()), Config::default());
        let leases = watch(Api::namespaced(client.clone(), &self.shared.namespace), Config::default());
        let inputs = [
            peers.map(|change| Input::Peer(Box::new(change))).boxed(),
            sites.map(|change| Input::Site(Box::new(change))).boxed(),
            nodes.map(|change| Input::Node(Box::new(change))).boxed(),
            leases.map(|change| Input::Lease(Box::new(change))).boxed(),
        ];
        stream::select_all(inputs).boxed()
    }

    /// The watches that feed the exports. With EndpointSlices turned off, nothing is watched.
    fn export_watches(&self) -> BoxStream<'static, exports::Input> {
        if self.exports.is_none() {
            return stream::pending().boxed();
        }
        let client = &self.shared.client;
        let (label, value) = exports::MANAGED_BY;
        let services = watch(Api::all(client.clone()), Config::default());
        let own_slices = watch(Api::all(client.clone()), Config::default().labels(&format!("{label}={value}")));
        let service_inputs = services.map(|change| exports::Input::Service(Box::new(change)));
        let slice_inputs = own_slices.map(|change| exports::Input::Slice(Box::new(change)));
        stream::select(service_inputs, slice_inputs).boxed()
    }

    fn observe(&mut self, input: Input) {
        if let Some(error) = input.failure() {
            self.shared.readiness.still_waiting(error);
        }
        let now = Instant::now();
        for replacement in self.index.observe(now, input) {
            self.shared.zone.replace(now, &replacement);
            self.shared.page_model.replace(&replacement);
            if let Some(exports) = &mut self.exports {
                exports.replace(&replacement);
            }
        }
        if self.index.is_synced() {
            self.shared.zone.write().is_open = true;
            self.shared.page_model.set_synced();
            self.shared.readiness.set_ready();
        }
    }

    /// Looks at what changes with time alone, and updates the gauges.
    fn do_chores(&mut self) {
        let now = Instant::now();
        self.index.do_chores(now);
        self.shared.zone.write().expire(now);

        let metrics = &self.shared.metrics;
        for phase in [Phase::Online, Phase::Suspect, Phase::Unknown, Phase::Offline] {
            let count = self.index.counts().in_phase(phase);
            metrics.peers.get_or_create(&[("phase", phase.as_str())]).set(count.into());
        }
        metrics.sidecars.set(self.index.leases().live_sidecars() as i64);
        metrics.in_touch.set(self.index.leases().is_in_touch(now).into());
    }

    /// Starts the writes that are due and allowed, and says when to look again.
    fn start_writes(&mut self) -> Option<Instant> {
        while self.shared.leadership.holds() && self.in_flight.len() < Pacer::MAX_IN_FLIGHT {
            let now = Now::read();
            let due = self.write_deadline(now.instant)?;
            let start = due.max(self.pacer.open_at(now.instant));
            if start > now.instant {
                return Some(start);
            }
            if let Some(write) = self.poll_write(now) {
                self.pacer.started(now.instant);
                self.send(write);
            }
        }
        None
    }

    /// The exports, once they may write. Until the index is synced, they would leave out peers that exist.
    fn writable_exports(&mut self) -> Option<&mut Exports> {
        if self.index.is_synced() { self.exports.as_mut() } else { None }
    }

    /// When the exports or the index may next have a write.
    fn write_deadline(&mut self, now: Instant) -> Option<Instant> {
        let of_exports = self.writable_exports().and_then(|exports| exports.deadline(now));
        let of_index = self.index.deadline(now);
        [of_exports, of_index].into_iter().flatten().min()
    }

    /// The next write that is due. EndpointSlices go first.
    fn poll_write(&mut self, now: Now) -> Option<Write> {
        if let Some(exports) = self.writable_exports()
            && let Some(changes) = exports.poll(now.instant)
        {
            return Some(Write::Slices(changes));
        }
        self.index.poll(now)
    }

    fn send(&mut self, write: Write) {
        let client = self.shared.client.clone();
        let namespace = self.shared.namespace.clone();
        let span = write.span();
        let request = async move {
            let result = write.send(client, &namespace).await;
            (write, result)
        };
        self.in_flight.push(request.instrument(span).boxed());
    }

    fn finish_write(&mut self, write: Write, result: Result<(), Error>) {
        let result_label = match &result {
            Ok(()) => "ok",
            Err(error) => error.label(),
        };
        self.shared.metrics.writes.get_or_create(&[("kind", write.label()), ("result", result_label)]).inc();
        let now = Instant::now();
        let is_invalid = matches!(result, Err(Error::Invalid(_)));
        let retry_at = if is_invalid { now + RETRY_AFTER_INVALID } else { now };
        if let Write::Slices(changes) = &write
            && let Some(exports) = &mut self.exports
        {
            exports.finish(changes, result.is_ok(), retry_at);
        }
        match result {
            Ok(()) => {
                self.pacer.succeeded();
                let Some((object, notices)) = write.into_notices() else { return };
                for notice in notices {
                    self.shared.events.record(object.clone(), notice);
                }
            }
            // Someone else wrote first. The watch will bring their version, which is then reconciled.
            Err(error) if error.is_race() => {}
            Err(error) => {
                self.pacer.failed(now, &format!("make a {} write", write.label()), &error);
                self.index.retry(&write, retry_at);
            }
        }
    }
}
