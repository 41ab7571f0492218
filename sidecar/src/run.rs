//! `lanyard-sidecar run`.

use futures::future::OptionFuture;
use lanyard_telemetry::Readiness;
use tokio_util::sync::CancellationToken;

use crate::announce::{self, Program};
use crate::cli::{Protocol, Run};
use crate::metrics::Metrics;
use crate::networks::{Networks, Outputs};
use crate::nmos::node::Node;
use crate::reflector::{self, Hearing};
use crate::{api, listening, protocols};

pub async fn run(options: Run, shutdown: CancellationToken) -> anyhow::Result<()> {
    let discovery = &options.discovery;
    let mut engine = discovery.announce_config()?;
    engine.interval = options.program.interval;
    let announcement = options.program.announcement(&options.cluster)?;
    let can_announce = discovery.protocols.contains(&Protocol::Announce);
    anyhow::ensure!(
        announcement.is_none() || can_announce,
        "add announce to --protocols: no other can announce --name"
    );
    let node = Node::new(&options.nmos, &options.cluster).await?;
    let client = reflector::client(options.standalone).await?;

    let (metrics, registry) = Metrics::new();
    let outputs = Outputs::new(&discovery.lan, metrics);
    let readiness = Readiness::waiting("waiting for the API server");
    let health = lanyard_telemetry::routes(registry, readiness.clone());
    let leave = shutdown.child_token();
    let routes = api::routes(outputs.clone()).merge(api::pod_routes(options.serving.api.as_ref(), leave.clone()));
    let mut servers = api::serve(&options.serving, routes, health).await?;

    let program = announcement
        .map(|announcement| Program { listeners: listening::follow(announcement.port, leave.clone()), announcement });
    let mut drivers = protocols::drivers(discovery, announce::Settings { engine, program, bridge: None }, &outputs);
    drivers.extend(node.iter().flat_map(|node| node.drivers(&outputs)));
    let networks = Networks::start(&discovery.lan, drivers)?;
    let attached = networks.attached();
    let register = node.map(|node| node.run(attached.clone(), outputs.metrics.nmos_registered.clone(), leave.clone()));

    // The reflector stops after the drivers, so that it can still record this pod's goodbye.
    let drivers_stopped = CancellationToken::new();
    let discover = async {
        let _on_exit = (drivers_stopped.drop_guard_ref(), leave.drop_guard_ref());
        networks.run(shutdown).await
    };
    let hearing = Hearing {
        protocols: discovery.protocols.iter().map(|protocol| protocol.as_str()).collect(),
        patience: discovery.peer_timeout + reflector::MARGIN,
        handover: None,
        max_objects: 2 * discovery.max_peers * discovery.protocols.len(),
    };
    let inputs = reflector::Inputs { outputs, attached, readiness, hearing };
    let reflect = reflector::run(client, inputs, &options.cluster, &drivers_stopped);
    let (result, ..) = tokio::join!(discover, reflect, OptionFuture::from(register));
    servers.shutdown().await;
    result
}
