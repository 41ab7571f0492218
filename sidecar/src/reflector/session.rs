//! This process, as the cluster knows it: its connection, its Lease and its reflector.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::core::v1::Node;
use kube::{Api, Client};
use lanyard_cluster::{Backoff, Error, FailureLog, call, lease};
use lanyard_crds::{Observer, labels};
use lanyard_telemetry::Readiness;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::heartbeat::Heartbeat;
use super::identity::Identity;
use super::report;
use super::shell::{Inputs, Reflector, SHUTDOWN_TIMEOUT};

/// How this sidecar presents itself to the cluster, and how fast it writes.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Where the Lease is kept. The default is the client's namespace.
    pub namespace: Option<String>,
    pub node: Option<String>,
    /// What the Lease is named after. The default is the host name.
    pub pod: Option<String>,
    pub lease_duration: Duration,
    /// The most writes a second, or 0 for no limit.
    pub write_rate: u32,
}

/// A connection to the cluster, and this sidecar's name there.
pub struct Session {
    pub client: Client,
    /// The name of its Lease.
    pub observer: String,
    settings: Settings,
}

impl Session {
    /// Connects to the cluster. It returns `None` for a standalone sidecar, which has none.
    pub async fn open(is_standalone: bool, settings: Settings) -> anyhow::Result<Option<Self>> {
        if is_standalone {
            return Ok(None);
        }
        let client = lanyard_cluster::connect().await.context("cannot start (--standalone needs no cluster)")?;
        Ok(Some(Self { client, observer: lease::identity(settings.pod.as_deref()), settings }))
    }
}

/// Reflects until `stop`, if there is a cluster. No failure of the API server ends it.
pub async fn run(session: Option<Session>, inputs: Inputs, stop: &CancellationToken) {
    let Some(Session { client, observer: name, settings }) = session else {
        inputs.readiness.set_ready();
        return;
    };
    let read_labels = node_labels(&client, &inputs.readiness, settings.node.as_deref());
    let Some(node_labels) = stop.run_until_cancelled(read_labels).await else { return };
    inputs.table.offer_network_label(node_labels.get(labels::NETWORK).map(String::as_str).filter(|it| !it.is_empty()));

    let namespace = settings.namespace.as_deref().unwrap_or(client.default_namespace());
    tracing::info!(observer = name, namespace, "reflecting peers into PeerNodes");
    let leases = Api::namespaced(client.clone(), namespace);
    let heartbeat = Heartbeat { leases, name: name.clone(), duration: settings.lease_duration };
    let me = Identity { observer: Observer::new(name, settings.node.clone()), hearing: inputs.hearing.clone() };

    let (renewals, lease) = watch::channel(None);
    let reflector = Reflector::new(client, inputs.clone(), me, node_labels, lease, settings.write_rate);
    let write_report = reflector.write_report();
    let blocked = reflector.blocked_peers();
    let annotations = || report::annotations(&inputs, settings.node.clone(), &write_report.borrow(), &blocked.borrow());
    tokio::select! {
        () = heartbeat.keep(renewals, &inputs.readiness, annotations) => {}
        () = reflector.run(stop) => {}
    }
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, heartbeat.release()).await;
}

/// Reads the Node's labels, and tries until it has them. They name this sidecar's networks, so nothing can be written
/// until they are known.
async fn node_labels(client: &Client, readiness: &Readiness, node: Option<&str>) -> BTreeMap<String, String> {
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
