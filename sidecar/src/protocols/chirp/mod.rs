//! CHIRP: it finds Constellation's satellites, follows their heartbeats, and offers the pod's services.

mod driver;
mod flags;
mod heartbeats;

use anyhow::ensure;
use clap::{Args, Command};
use flags::{GroupFlags, Offer, OfferFlags};
use lanyard_cluster::internals::Scope;
use lanyard_discovery::chirp::{Config, Engine, PROTOCOL};
use lanyard_telemetry::metrics::{Gauge, Registry, register};

use super::context::Context;
use super::protocol::{Parts, Protocol};

#[derive(Default)]
pub struct Chirp {
    subscriptions: Gauge,
}

impl Protocol for Chirp {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn add_discovery_flags(&self, command: Command) -> Command {
        GroupFlags::augment_args(command)
    }

    fn add_run_flags(&self, command: Command) -> Command {
        OfferFlags::augment_args(command)
    }

    fn register_metrics(&mut self, registry: &mut Registry) {
        self.subscriptions =
            register(registry, "chirp_subscriptions", "CHIRP hosts whose heartbeats this sidecar follows");
    }

    fn scope(&self, context: &Context) -> anyhow::Result<Scope> {
        Ok(Scope::of(context.flags::<GroupFlags>()?.groups()?))
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let Offer { name, services } = offer(context)?;
        let groups = context.flags::<GroupFlags>()?.groups()?;
        let config = Config::new(groups, name, context.settings.peer_timeout, context.settings.max_peers);
        Ok(Parts::default().with_driver(driver::driver(config, services, self.subscriptions.clone(), context)))
    }

    fn start_when_off(&self, context: &Context) -> anyhow::Result<Parts> {
        ensure!(offer(context)?.services.is_empty(), "add chirp to --protocols, to offer --chirp-services");
        Ok(Parts::default())
    }

    /// An engine that is in no group sends nothing, and refuses every beacon.
    fn start_silent_listener(&self, context: &Context) -> anyhow::Result<Parts> {
        let config = Config::new(Vec::new(), Offer::nothing().name, context.settings.peer_timeout, 0);
        Ok(Parts::default().with_driver(context.drive(PROTOCOL, move |seed| Engine::new(config.clone(), seed))))
    }
}

fn offer(context: &Context) -> anyhow::Result<Offer> {
    match &context.pod {
        Some(pod) => context.flags::<OfferFlags>()?.offer(&pod.leave),
        None => Ok(Offer::nothing()),
    }
}
