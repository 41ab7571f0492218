//! `lanyard-sidecar run`.

use anyhow::ensure;
use futures::future::OptionFuture;
use lanyard_telemetry::Readiness;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::announce::{self, Program};
use crate::cli::{Protocol, Run};
use crate::directory::Directory;
use crate::krill::{self, Credentials, Servers};
use crate::metrics::Metrics;
use crate::networks::{Networks, Outputs};
use crate::nmos::node::Node;
use crate::protocols::Setup;
use crate::reflector::{self, Hearing};
use crate::{api, cortex, listening, text_file};

pub async fn run(options: Run, shutdown: CancellationToken) -> anyhow::Result<()> {
    let (discovery, leave) = (&options.discovery, shutdown.child_token());
    let announce = announce_settings(&options, &leave)?;
    let offer = options.chirp.offer(&leave)?;
    ensure!(
        offer.services.is_empty() || discovery.speaks(Protocol::Chirp),
        "add chirp to --protocols, to offer --chirp-services"
    );
    let credentials = match discovery.krill_folder().map(ToOwned::to_owned) {
        Some(folder) => text_file::follow_with(move || Credentials::read(&folder))?,
        None => watch::channel(Credentials::default()).1,
    };
    let node = Node::new(&options.nmos, &options.cluster).await?;
    let session = reflector::Session::open(options.standalone, &options.cluster).await?;
    let directory = |protocol: Protocol| match session.as_ref().filter(|_| discovery.speaks(protocol)) {
        Some(session) => Directory::follow(&session.client, &session.observer, protocol.as_str()),
        None => Directory::empty(),
    };

    let (metrics, registry) = Metrics::new();
    let outputs = Outputs::new(&discovery.lan, metrics);
    let krill = Servers::new(credentials.borrow().clone(), options.krill_state.clone(), outputs.clone())?;
    // Its socket is there before the health route answers, and so before the pod's programs start.
    let cortex = discovery.speaks(Protocol::Cortex).then(|| {
        let host = options.cluster.host();
        cortex::Service::bind(&discovery.cortex_socket, &options.cortex, host, directory(Protocol::Cortex), &outputs)
    });
    let cortex = cortex.transpose()?;
    let setup = Setup { announce, chirp: (offer, directory(Protocol::Chirp)), krill: krill.clone() };
    let mut drivers = setup.drivers(discovery, &outputs)?;
    drivers.extend(node.iter().flat_map(|node| node.drivers(&outputs)));

    let readiness = Readiness::waiting("waiting for the API server");
    let (health, api) = (lanyard_telemetry::routes(registry, readiness.clone()), options.serving.api.as_ref());
    let routes = api::routes(outputs.clone())
        .merge(api::pod_routes(api, leave.clone()))
        .merge(krill::api::routes(krill.clone(), api));
    let mut tasks = api::serve(&options.serving, routes, health).await?;
    tasks.spawn(krill.connect(credentials, directory(Protocol::Krill)));
    let networks = Networks::start(&discovery.lan, drivers)?;
    let attached = networks.attached();
    let register = node.map(|node| node.run(attached.clone(), outputs.metrics.nmos_registered.clone(), leave.clone()));
    let serve_cortex = cortex.map(|service| service.run(attached.clone(), shutdown.clone()));

    // The reflector stops after the drivers, so that it can still record this pod's goodbye.
    let drivers_stopped = CancellationToken::new();
    let discover = async {
        let _on_exit = drivers_stopped.drop_guard_ref();
        let run = async {
            let _on_exit = shutdown.drop_guard_ref();
            networks.run(shutdown.clone()).await
        };
        tokio::join!(run, OptionFuture::from(serve_cortex)).0
    };
    let hearing = Hearing {
        // A Cortex publisher talks to its own pod's sidecar, so another on the same Node does not hear it.
        protocols: discovery
            .protocols
            .iter()
            .filter(|&&each| each != Protocol::Cortex)
            .map(|each| each.as_str())
            .collect(),
        patience: discovery.peer_timeout + reflector::MARGIN,
        handover: None,
        max_objects: 2 * discovery.max_peers * discovery.protocols.len(),
    };
    let inputs = reflector::Inputs { outputs, attached, readiness, hearing };
    let reflect = reflector::run(session, inputs, &options.cluster, &drivers_stopped);
    let (result, ..) = tokio::join!(discover, reflect, OptionFuture::from(register));
    tasks.shutdown().await;
    result
}

fn announce_settings(options: &Run, leave: &CancellationToken) -> anyhow::Result<announce::Settings> {
    let mut engine = options.discovery.announce_config()?;
    engine.interval = options.program.interval;
    let announcement = options.program.announcement(&options.cluster)?;
    let can_announce = options.discovery.speaks(Protocol::Announce);
    ensure!(announcement.is_none() || can_announce, "add announce to --protocols: no other can announce --name");
    let program = announcement
        .map(|announcement| Program { listeners: listening::follow(announcement.port, leave.clone()), announcement });
    Ok(announce::Settings { engine, program, bridge: None })
}
