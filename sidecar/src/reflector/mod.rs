//! Keeps one PeerNode for each peer in the table, in step with the other sidecars that hear it.
//!
//! [`rules`] and [`ledger`] decide; this module is the shell that watches, waits and writes.

mod digest;
mod heartbeat;
mod ledger;
mod rules;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::BoxFuture;
use futures::stream::{self, AbortHandle, BoxStream, FuturesUnordered, SelectAll};
use futures::{FutureExt, StreamExt};
use ipnet::Ipv4Net;
use k8s_openapi::api::core::v1::Node;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use lanyard_cluster::{Backoff, Change, Complaints, Error, Mirror, Pacer, SidecarReport, call, lease};
use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{Observer, PeerNode, Site, labels};
use lanyard_telemetry::{Readiness, trace};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::cli;
use crate::networks::{Attached, Outputs};
use crate::table::Update;
use heartbeat::Heartbeat;
pub use ledger::{Ledger, Outcome, Write};
pub use rules::Action;

/// How long the last writes, and then the Lease's release, may each hold up a shutdown.
const FAREWELL: Duration = Duration::from_secs(2);

/// What patience needs beyond a peer's timeout.
pub const MARGIN: Duration = Duration::from_secs(2);

/// What this sidecar can be expected to hear.
#[derive(Clone, Debug)]
pub struct Hearing {
    pub protocols: Vec<&'static str>,
    /// Long enough for any peer that is there to be heard.
    pub patience: Duration,
    /// Where each peer talks to one observer at a time, and not to all: how long it may take to find the next.
    pub handover: Option<Duration>,
    /// No PeerNode is created on a network that has this many.
    pub max_objects: usize,
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub observer: Observer,
    pub hearing: Hearing,
}

pub struct Inputs {
    pub outputs: Outputs,
    pub attached: watch::Receiver<Attached>,
    pub readiness: Readiness,
    pub hearing: Hearing,
}

/// This process, as the cluster knows it.
pub struct Session {
    pub client: Client,
    /// The name of its Lease.
    pub observer: String,
}

impl Session {
    /// `None` if there is to be no cluster.
    pub async fn open(is_standalone: bool, options: &cli::Cluster) -> anyhow::Result<Option<Self>> {
        if is_standalone {
            return Ok(None);
        }
        let client = lanyard_cluster::connect().await.context("cannot start (--standalone needs no cluster)")?;
        Ok(Some(Self { client, observer: lease::identity(options.pod.as_deref()) }))
    }
}

/// Reflects until `stop`, if there is a cluster. No failure of the API server ends it.
pub async fn run(session: Option<Session>, inputs: Inputs, options: &cli::Cluster, stop: &CancellationToken) {
    let Some(Session { client, observer: name }) = session else { return inputs.readiness.set_ready() };
    let Some(node_labels) =
        stop.run_until_cancelled(node_labels(&client, &inputs.readiness, options.node.as_deref())).await
    else {
        return;
    };
    if let Some(label) = node_labels.get(labels::NETWORK).filter(|label| !label.is_empty()) {
        inputs.outputs.table.offer_network_label(label);
    }

    let namespace = options.namespace.as_deref().unwrap_or(client.default_namespace());
    tracing::info!(observer = name, namespace, "reflecting peers into PeerNodes");
    let leases = Api::namespaced(client.clone(), namespace);
    let heartbeat = Heartbeat { leases, name: name.clone(), duration: options.lease_duration };
    let me = Identity { observer: Observer::new(name, options.node.clone()), hearing: inputs.hearing.clone() };

    let (renewals, lease) = watch::channel(None);
    let readiness = inputs.readiness.clone();
    let (reports, attached, protocols) =
        (inputs.outputs.reports.clone(), inputs.attached.clone(), me.hearing.protocols.clone());
    let report = || {
        let all = reports.all().into_iter().take(SidecarReport::MAX_LISTENERS);
        let listeners = all.map(|one| one.summary(Instant::now(), protocols.contains(&one.protocol))).collect();
        SidecarReport {
            node: options.node.clone(),
            has_link: attached.borrow().values().any(Option::is_some),
            listeners,
        }
    };
    let reflector = Reflector {
        client,
        inputs,
        observer: me.observer.clone(),
        ledger: Ledger::new(me),
        node_labels,
        lease,
        sites: Mirror::default(),
        site_map: SiteMap::default(),
        watched: HashMap::new(),
        changes: SelectAll::new(),
        in_flight: FuturesUnordered::new(),
        pacer: Pacer::new(options.write_rate),
    };
    tokio::select! {
        () = heartbeat.keep(renewals, &readiness, report) => {}
        () = reflector.run(stop) => {}
    }
    let _ = tokio::time::timeout(FAREWELL, heartbeat.release()).await;
}

/// The Node's labels name this sidecar's networks, so nothing can be written until they are known.
async fn node_labels(client: &Client, readiness: &Readiness, node: Option<&str>) -> BTreeMap<String, String> {
    let Some(node) = node else { return BTreeMap::new() };
    let (mut backoff, mut complaints) = (Backoff::default(), Complaints::default());
    loop {
        match call(Api::<Node>::all(client.clone()).get_metadata(node)).await {
            Ok(found) => return found.metadata.labels.unwrap_or_default(),
            Err(Error::NotFound(_)) => {
                tracing::warn!(node, "there is no such Node, so no network label applies; check --node");
                return BTreeMap::new();
            }
            Err(error) => {
                complaints.report("read this sidecar's Node", &error);
                readiness.still_waiting(&error);
                tokio::time::sleep(backoff.after(&error)).await;
            }
        }
    }
}

type Finished = (Arc<str>, Action, Result<Outcome, Error>);

struct Reflector {
    client: Client,
    inputs: Inputs,
    observer: Observer,
    ledger: Ledger,
    node_labels: BTreeMap<String, String>,
    /// Until when this sidecar's Lease holds. Without one, its word would count for nothing.
    lease: watch::Receiver<Option<Instant>>,
    sites: Mirror<Site>,
    site_map: SiteMap,
    watched: HashMap<Ipv4Net, AbortHandle>,
    changes: SelectAll<BoxStream<'static, (Ipv4Net, Change<PeerNode>)>>,
    in_flight: FuturesUnordered<BoxFuture<'static, Finished>>,
    pacer: Pacer,
}

impl Reflector {
    async fn run(mut self, stop: &CancellationToken) {
        let table = self.inputs.outputs.table.clone();
        let mut feed = table.follow();
        let mut sites = lanyard_cluster::watch::<Site>(Api::all(self.client.clone()), Config::default());
        self.follow_networks();
        loop {
            let wake = self.start_writes();
            self.report();
            tokio::select! {
                biased;
                Some(finished) = self.in_flight.next() => self.finish(finished),
                Ok(()) = self.inputs.attached.changed() => self.follow_networks(),
                Ok(()) = self.lease.changed() => {}
                Some(change) = sites.next() => {
                    self.note_failure(&change);
                    self.sites.apply(change);
                    self.site_map = self.sites.objects.values().collect();
                }
                Some((subnet, change)) = self.changes.next() => {
                    self.note_failure(&change);
                    self.ledger.observe(Instant::now(), &table.network_name(subnet), change);
                }
                update = feed.next() => self.hear(update),
                () = stop.cancelled() => break,
                Some(()) = async { tokio::time::sleep_until(wake?.into()).map(Some).await } => {}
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
        let _ = tokio::time::timeout(FAREWELL, drain).await;
    }

    fn hear(&mut self, update: Update) {
        let (now, table) = (Instant::now(), &self.inputs.outputs.table);
        match update {
            Update::Change(one) => drop(self.ledger.hear(now, &table.network_name(one.subnet), one)),
            Update::Snapshot(all) => {
                self.ledger.hear_all(now, all.into_iter().map(|one| (table.network_name(one.subnet), one)));
            }
        }
    }

    /// Watches the PeerNodes of each attached network, and of no other.
    fn follow_networks(&mut self) {
        let attached = self.inputs.attached.borrow_and_update().clone();
        let table = &self.inputs.outputs.table;
        self.watched.retain(|subnet, watch| {
            if !attached.contains_key(subnet) && self.ledger.try_forget(&table.network_name(*subnet)) {
                watch.abort();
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

    fn note_failure<K>(&self, change: &Change<K>) {
        if let Some(error) = change.failure() {
            self.inputs.readiness.still_waiting(error);
        }
    }

    fn can_write(&self) -> bool {
        self.sites.is_synced && self.lease.borrow().is_some_and(|until| Instant::now() < until)
    }

    fn report(&self) {
        if self.can_write() && self.ledger.is_listed() {
            self.inputs.readiness.set_ready();
        }
        self.inputs.outputs.metrics.observed.set(self.ledger.observed() as i64);
        self.inputs.outputs.metrics.unreflected.set(self.ledger.backlog() as i64);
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

    fn request(&self, write: Write) -> BoxFuture<'static, Finished> {
        let (api, observer) = (Api::all(self.client.clone()), self.observer.clone());
        let (name, action) = (write.name.clone(), write.action);
        let site = write.spec.as_ref().map(|spec| self.site_map.place(spec, Some(&self.node_labels)).name);
        let span = trace::continuing(
            tracing::info_span!("peernode.write", peernode = &*name, ?action),
            write.trace.as_deref(),
        );
        async move { (name, action, writes::send(&api, write, observer, &site.unwrap_or_default()).await) }
            .instrument(span)
            .boxed()
    }

    fn finish(&mut self, (name, action, result): Finished) {
        let now = Instant::now();
        let (label, outcome) = match result {
            Ok(outcome @ Outcome::Written(_)) => {
                tracing::info!(peernode = &*name, ?action, "wrote a PeerNode");
                self.pacer.succeeded();
                ("ok", outcome)
            }
            Ok(outcome) => ("conflict", outcome),
            Err(error) => {
                self.pacer.failed(now, &format!("write the PeerNode {name}"), &error);
                (error.label(), if matches!(error, Error::Invalid(_)) { Outcome::Refused } else { Outcome::Failed })
            }
        };
        let verb = if action == Action::Create { "create" } else { "update" };
        self.inputs.outputs.metrics.writes.get_or_create(&[("verb", verb), ("result", label)]).inc();
        self.ledger.finish(now, &name, outcome);
    }
}
