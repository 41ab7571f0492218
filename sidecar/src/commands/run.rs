//! `lanyard-sidecar run`.

use clap::{ArgMatches, Args};
use lanyard_cluster::lease;
use lanyard_telemetry::Readiness;
use lanyard_telemetry::flags::switch;
use tokio_util::sync::CancellationToken;

use super::options::{Cluster, Discovery, Serving};
use super::shared;
use crate::api;
use crate::protocols::{Parts, Pod};
use crate::reflector::{self, Hearing, Inputs, Kind, Session};

/// The longest name that a Lease can have.
const MAX_OBSERVER_NAME: usize = 253;
/// The names of the chart's Lease and of the operator's.
const RESERVED_NAMES: [&str; 2] = [lease::OWNER, "lanyard-operator"];

#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    pub serving: Serving,

    /// Discover and announce without Kubernetes
    #[arg(long, value_parser = switch)]
    pub standalone: bool,

    #[command(flatten)]
    pub discovery: Discovery,

    #[command(flatten)]
    pub cluster: Cluster,

    /// A name that outlasts this process, so that a restart rewrites no PeerNode [default: a new one for each run]
    #[arg(long, value_name = "NAME", value_parser = observer_name, help_heading = "Kubernetes")]
    pub observer: Option<String>,
}

pub async fn run(options: Options, flags: ArgMatches, shutdown: CancellationToken) -> anyhow::Result<()> {
    let Options { serving, standalone, discovery, cluster, observer } = options;
    let (shared, networks, registry) = shared::prepare(&discovery.lan)?;
    let protocols = discovery.protocols();
    let leave = shutdown.child_token();
    let kind = observer.map_or(Kind::Sidecar, Kind::Lasting);
    let session = Session::open(standalone, cluster.settings(kind)).await;

    let mut context = shared.context(&discovery, flags, shutdown.clone());
    context.pod = Some(Pod {
        host: cluster.host(),
        reference: cluster.pod_reference(),
        api: serving.api.clone(),
        leave: leave.clone(),
        cluster: match &session {
            Ok(Some(session)) => Some(session.connection()),
            _ => None,
        },
    });
    // The protocols start before the health route answers, so their sockets are there before the pod's programs are.
    let Parts { drivers, routes, tasks } = shared.protocols.start(&protocols, &context)?;
    let scopes = shared.protocols.scopes(&protocols, &context)?;
    drop(context);
    // A mistake in a protocol's flags is reported before a missing cluster is.
    let session = session?;

    let readiness = Readiness::waiting("waiting for the API server");
    let health = lanyard_telemetry::routes(registry, readiness.clone());
    let routes = shared.routes().merge(api::pod_routes(serving.api.as_ref(), leave)).merge(routes);
    let mut servers = api::serve(&serving.settings(), routes, health).await?;
    let networks = networks.start(drivers, shutdown);

    // The reflector stops after the protocols, so that it can still record this pod's goodbye.
    let protocols_stopped = CancellationToken::new();
    let discover = async {
        let _on_exit = protocols_stopped.drop_guard_ref();
        let (result, ()) = tokio::join!(networks, tasks.finish());
        result
    };
    let hearing = Hearing {
        protocols: shared.protocols.heard_by_whole_node(&protocols),
        timeout: discovery.peer_timeout + reflector::TIMEOUT_MARGIN,
        extra_waits: shared.protocols.extra_waits(discovery.peer_timeout),
        handover: None,
        max_objects: 2 * discovery.max_peers * protocols.len(),
    };
    let inputs = Inputs { scopes, ..shared.reflector_inputs(hearing, readiness) };
    let reflect = reflector::run(session, inputs, &protocols_stopped);
    let (result, ()) = tokio::join!(discover, reflect);
    servers.shutdown().await;
    result
}

/// Checks the name of a lasting observer, which is also the name of its Lease.
fn observer_name(text: &str) -> Result<String, &'static str> {
    let name = text.trim().to_ascii_lowercase();
    let is_label = |label: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-';
        !label.is_empty() && label.chars().all(is_allowed) && !label.starts_with('-') && !label.ends_with('-')
    };
    if name.len() > MAX_OBSERVER_NAME || !name.split('.').all(is_label) {
        return Err("write a name such as node.studio-1: up to 253 letters, digits, hyphens and dots");
    }
    if RESERVED_NAMES.contains(&name.as_str()) {
        return Err("Lanyard has a Lease of that name already; choose another");
    }
    Ok(name)
}
