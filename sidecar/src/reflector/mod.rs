//! Keeps one PeerNode for each peer in the table, in step with the other sidecars that hear it.
//!
//! [`rules`] and [`ledger`] decide; [`shell`] watches, waits and writes. This module starts them, and the Lease.

mod digest;
mod heartbeat;
mod ledger;
mod network;
mod rules;
mod shell;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Context;
use k8s_openapi::api::core::v1::Node;
use kube::{Api, Client};
use lanyard_cluster::{Backoff, Error, FailureLog, SidecarReport, call, lease};
use lanyard_crds::{Observer, labels};
use lanyard_telemetry::Readiness;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::cli;
use crate::networks::{Attached, Outputs};
use heartbeat::Heartbeat;
pub use ledger::{Ledger, Outcome, Write};
pub use rules::Action;
use shell::Reflector;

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
    /// No PeerNode is created, or made much larger, on a network that has this many. A large one counts as several.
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
    let reflector = Reflector::new(client, inputs, me, node_labels, lease, options.write_rate);
    tokio::select! {
        () = heartbeat.keep(renewals, &readiness, report) => {}
        () = reflector.run(stop) => {}
    }
    let _ = tokio::time::timeout(FAREWELL, heartbeat.release()).await;
}

/// The Node's labels name this sidecar's networks, so nothing can be written until they are known.
async fn node_labels(client: &Client, readiness: &Readiness, node: Option<&str>) -> BTreeMap<String, String> {
    let Some(node) = node else { return BTreeMap::new() };
    let (mut backoff, mut failure_log) = (Backoff::default(), FailureLog::default());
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
