//! This process, as the cluster knows it: its connection, its Lease and its reflector.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Context;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Node;
use kube::{Api, Client};
use lanyard_cluster::{Backoff, Error, FailureLog, call, lease};
use lanyard_crds::{Observer, labels};
use lanyard_telemetry::Readiness;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::heartbeat::Heartbeat;
use super::holder::LeaseHolder;
use super::identity::Identity;
use super::inputs::Inputs;
use super::shell::{Reflector, SHUTDOWN_TIMEOUT};
use super::{report, standby_watch};
use crate::peers::Connection;

/// How this sidecar presents itself to the cluster, and how fast it writes.
#[derive(Clone, Debug)]
pub struct Settings {
    pub kind: Kind,
    /// Where the Lease is kept. The default is the client's namespace.
    pub namespace: Option<String>,
    pub node: Option<String>,
    /// What each run is named after. The default is the host name.
    pub pod: Option<String>,
    pub lease_duration: Duration,
    /// The most writes a second, or 0 for no limit.
    pub write_rate: u32,
}

/// The kinds of observers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It has this name in every run.
    Lasting(String),
    /// It has a new name in each run, and stands by while a lasting observer on its Node does its work.
    Sidecar,
    /// It has a new name in each run, and no other process hears its peers.
    Registry,
}

/// A connection to the cluster, and this sidecar's name there.
pub struct Session {
    client: Client,
    observer: Observer,
    /// The id of this run.
    run: String,
    namespace: String,
    settings: Settings,
    /// It is also true until a sidecar that may stand by has decided.
    is_standing_by: watch::Sender<bool>,
}

impl Session {
    /// Connects to the cluster. It returns `None` for a standalone sidecar, which has none.
    pub async fn open(is_standalone: bool, settings: Settings) -> anyhow::Result<Option<Self>> {
        if is_standalone {
            return Ok(None);
        }
        let client = lanyard_cluster::connect().await.context("cannot start (--standalone needs no cluster)")?;
        let run = lease::identity(settings.pod.as_deref());
        let name = match &settings.kind {
            Kind::Lasting(name) => name.clone(),
            Kind::Sidecar | Kind::Registry => run.clone(),
        };
        Ok(Some(Self {
            observer: Observer::new(name, settings.node.clone()),
            run,
            namespace: settings.namespace.clone().unwrap_or_else(|| client.default_namespace().to_owned()),
            is_standing_by: watch::Sender::new(settings.node_to_stand_by_on().is_some()),
            client,
            settings,
        }))
    }

    /// What a protocol needs to read the PeerNodes.
    pub fn connection(&self) -> Connection {
        Connection {
            client: self.client.clone(),
            observer: self.observer.name.clone(),
            is_standing_by: self.is_standing_by.subscribe(),
        }
    }

    /// Decides for ever whether this sidecar stands by, if it is one that may.
    async fn follow_node_observer(&self, inputs: &Inputs) {
        let Some(node) = self.settings.node_to_stand_by_on() else { return std::future::pending().await };
        let leases = Api::namespaced(self.client.clone(), &self.namespace);
        standby_watch::follow(leases, node, inputs, &self.is_standing_by).await;
    }

    /// Reflects whenever this sidecar does not stand by, until `stop`.
    async fn reflect_when_needed(&self, inputs: &Inputs, node_labels: &Labels, stop: &CancellationToken) {
        let mut is_standing_by = self.is_standing_by.subscribe();
        while stop.run_until_cancelled(wait_until_it_is(false, &mut is_standing_by)).await.is_some() {
            let end = stop.child_token();
            let end_on_standby = async {
                end.run_until_cancelled(wait_until_it_is(true, &mut is_standing_by)).await;
                end.cancel();
            };
            tokio::join!(self.reflect(inputs, node_labels, &end), end_on_standby);
        }
    }

    /// Holds the Lease and writes PeerNodes until `end`, and then gives the Lease up.
    async fn reflect(&self, inputs: &Inputs, node_labels: &Labels, end: &CancellationToken) {
        let Self { observer, settings, .. } = self;
        let leases: Api<Lease> = Api::namespaced(self.client.clone(), &self.namespace);
        let holder = LeaseHolder::new(Instant::now(), observer.clone(), self.run.clone(), settings.lease_duration);
        let mut heartbeat = Heartbeat { leases: leases.clone(), name: observer.name.clone(), holder };
        let is_lasting = matches!(settings.kind, Kind::Lasting(_));
        let me = Identity { observer: observer.clone(), is_lasting, hearing: inputs.hearing.clone() };

        let (renewals, lease) = watch::channel(None);
        let reflector =
            Reflector::new(leases, inputs.clone(), me.clone(), node_labels.clone(), lease, settings.write_rate);
        let write_report = reflector.write_report();
        let blocked = reflector.blocked_peers();
        let annotations =
            |rival: Option<&str>| report::annotations(inputs, &me, &write_report.borrow(), &blocked.borrow(), rival);
        tokio::select! {
            () = heartbeat.keep(renewals, inputs, annotations) => {}
            () = reflector.run(end) => {}
        }
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, heartbeat.release()).await;
    }
}

impl Settings {
    /// The Node whose lasting observer this sidecar may leave its work to.
    fn node_to_stand_by_on(&self) -> Option<&str> {
        if self.kind == Kind::Sidecar { self.node.as_deref() } else { None }
    }
}

type Labels = BTreeMap<String, String>;

/// Reflects until `stop`, if there is a cluster. No failure of the API server ends it.
pub async fn run(session: Option<Session>, inputs: Inputs, stop: &CancellationToken) {
    let Some(session) = session else {
        inputs.readiness.set_ready();
        return;
    };
    let read_labels = node_labels(&session.client, &inputs.readiness, session.settings.node.as_deref());
    let Some(node_labels) = stop.run_until_cancelled(read_labels).await else { return };
    inputs.table.offer_network_label(node_labels.get(labels::NETWORK).map(String::as_str).filter(|it| !it.is_empty()));

    tracing::info!(observer = session.observer.name, namespace = session.namespace, "reflecting peers into PeerNodes");
    tokio::select! {
        () = session.follow_node_observer(&inputs) => {}
        () = session.reflect_when_needed(&inputs, &node_labels, stop) => {}
    }
}

async fn wait_until_it_is(wanted: bool, value: &mut watch::Receiver<bool>) {
    // The session keeps the sender, so the wait cannot fail.
    let _ = value.wait_for(|&value| value == wanted).await;
}

/// Reads the Node's labels, and tries until it has them. They name this sidecar's networks, so nothing can be written
/// until they are known.
async fn node_labels(client: &Client, readiness: &Readiness, node: Option<&str>) -> Labels {
    let Some(node) = node else { return BTreeMap::new() };
    let mut backoff = Backoff::default();
    let mut failure_log = FailureLog::default();
    loop {
        match call(Api::<Node>::all(client.clone()).get_metadata(node)).await {
            Ok(found) => return found.metadata.labels.unwrap_or_default(),
            Err(Error::NotFound(_)) => {
                tracing::warn!(node, "there is no such Node, so no network label applies; check --node");
                return BTreeMap::new();
            }
            Err(error) => {
                failure_log.report("read this sidecar's Node", &error);
                readiness.still_waiting(&error);
                tokio::time::sleep(backoff.after(&error)).await;
            }
        }
    }
}
