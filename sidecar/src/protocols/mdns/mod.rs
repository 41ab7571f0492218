//! mDNS: it browses service types. Other protocols use its [`advertiser`] too.

mod advertiser;

use std::time::{Duration, Instant};

pub use advertiser::advertiser;
use clap::{Args, Command};
use lanyard_cluster::internals::Scope;
use lanyard_discovery::announce;
use lanyard_discovery::mdns::{Config, Engine, LOST_AFTER, MEDIA_TYPES, PROTOCOL, ServiceType};
use lanyard_telemetry::flags::trimmed;

use super::context::Context;
use super::protocol::{Parts, Protocol};

#[derive(Debug, Args)]
struct MdnsFlags {
    /// The DNS-SD service types to browse, or all
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = MEDIA_TYPES)]
    #[arg(value_parser = trimmed::<ServiceType>)]
    mdns_types: Vec<ServiceType>,
}

pub struct Mdns;

impl Protocol for Mdns {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    /// An instance has a timeout of its own, whatever `--peer-timeout` is.
    fn extra_wait(&self, peer_timeout: Duration) -> Duration {
        LOST_AFTER.saturating_sub(peer_timeout)
    }

    fn add_discovery_flags(&self, command: Command) -> Command {
        MdnsFlags::augment_args(command)
    }

    fn scope(&self, context: &Context) -> anyhow::Result<Scope> {
        Ok(Scope::of(context.flags::<MdnsFlags>()?.mdns_types.iter().map(ToString::to_string)))
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let flags: MdnsFlags = context.flags()?;
        let mut config = Config::new(flags.mdns_types, context.settings.max_peers);
        config.surveys_other_types = true;
        // In a cluster, the program's own sidecar makes its PeerNode, even if this one does not speak announce.
        let has_cluster = context.pod.as_ref().is_some_and(|pod| pod.cluster.is_some());
        config.skips_announced = has_cluster || context.is_on(announce::PROTOCOL);
        let driver = context.drive(PROTOCOL, move |seed| Engine::new(config.clone(), Instant::now(), seed));
        Ok(Parts::default().with_driver(driver))
    }
}
