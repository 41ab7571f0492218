//! `lanyard-sidecar run`.

use anyhow::Context;
use lanyard_telemetry::Readiness;
use tokio_util::sync::CancellationToken;

use crate::announce::{self, Program};
use crate::cli::{Protocol, Run};
use crate::metrics::Metrics;
use crate::networks::{Networks, Outputs};
use crate::{api, listening, reflector};

pub async fn run(options: Run, shutdown: CancellationToken) -> anyhow::Result<()> {
    let mut engine = options.discovery.announce_config()?;
    engine.interval = options.program.interval;
    let announcement = options.program.announcement(&options.cluster)?;
    let can_announce = options.discovery.protocols.contains(&Protocol::Announce);
    anyhow::ensure!(
        announcement.is_none() || can_announce,
        "add announce to --protocols: no other can announce --name"
    );
    let client = match options.standalone {
        true => None,
        false => Some(lanyard_cluster::connect().await.context("cannot start (--standalone needs no cluster)")?),
    };

    let (metrics, registry) = Metrics::new();
    let outputs = Outputs::new(&options.discovery, metrics);
    let readiness = Readiness::waiting("waiting for the API server");
    let health = lanyard_telemetry::routes(registry, readiness.clone());
    let leave = CancellationToken::new();
    let routes = api::routes(outputs.clone()).merge(api::pod_routes(options.api.as_ref(), leave.clone()));
    let mut servers = api::serve(options.api.as_ref(), options.http_listen, routes, health).await?;

    let program = announcement
        .map(|announcement| Program { listeners: listening::follow(announcement.port, leave), announcement });
    let networks =
        Networks::start(&options.discovery, announce::Settings { engine, program, bridge: None }, outputs.clone())?;
    let attached = networks.attached();

    // The reflector stops after the drivers, so that it can still record this pod's goodbye.
    let drivers_stopped = CancellationToken::new();
    let discover = async {
        let _on_exit = drivers_stopped.drop_guard_ref();
        networks.run(shutdown).await
    };
    let reflect = async {
        let Some(client) = client else { return readiness.set_ready() };
        let inputs = reflector::Inputs { client, outputs, attached, readiness };
        reflector::run(inputs, &options.cluster, &options.discovery, &drivers_stopped).await;
    };
    let (result, ()) = tokio::join!(discover, reflect);
    servers.shutdown().await;
    result
}
