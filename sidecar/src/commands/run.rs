//! `lanyard-sidecar run`.

use clap::{ArgMatches, Args};
use lanyard_telemetry::Readiness;
use lanyard_telemetry::flags::switch;
use tokio_util::sync::CancellationToken;

use super::options::{Cluster, Discovery, Serving};
use super::shared;
use crate::api;
use crate::protocols::{Parts, Pod};
use crate::reflector::{self, Hearing, Session};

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
}

pub async fn run(options: Options, flags: ArgMatches, shutdown: CancellationToken) -> anyhow::Result<()> {
    let Options { serving, standalone, discovery, cluster } = options;
    let (shared, networks, registry) = shared::prepare(&discovery.lan)?;
    let protocols = discovery.protocols();
    let leave = shutdown.child_token();
    let session = Session::open(standalone, cluster.settings()).await;

    let mut context = shared.context(&discovery, flags, shutdown.clone());
    context.pod = Some(Pod {
        host: cluster.host(),
        reference: cluster.pod_reference(),
        api: serving.api.clone(),
        leave: leave.clone(),
        cluster: match &session {
            Ok(Some(session)) => Some((session.client.clone(), session.observer.clone())),
            _ => None,
        },
    });
    // The protocols start before the health route answers, so their sockets are there before the pod's programs are.
    let Parts { drivers, routes, tasks } = shared.protocols.start(&protocols, &context)?;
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
        extra_waits: shared.protocols.extra_waits(),
        handover: None,
        max_objects: 2 * discovery.max_peers * protocols.len(),
    };
    let reflect = reflector::run(session, shared.reflector_inputs(hearing, readiness), &protocols_stopped);
    let (result, ()) = tokio::join!(discover, reflect);
    servers.shutdown().await;
    result
}
