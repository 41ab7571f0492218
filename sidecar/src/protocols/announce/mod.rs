//! The announce protocol: it finds peers, and announces the pod's program.

mod driver;
mod exporter;
mod flags;

use anyhow::ensure;
use clap::{Args, Command};
pub use driver::{Program, Settings, driver};
use flags::KeyFlags;
pub use flags::ProgramFlags;
use lanyard_cluster::internals::Scope;
use lanyard_discovery::announce::{Config, PROTOCOL};

use super::context::Context;
use super::protocol::{Parts, Protocol};
use crate::net::listening;

pub struct Announce;

impl Protocol for Announce {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    fn add_discovery_flags(&self, command: Command) -> Command {
        KeyFlags::augment_args(command)
    }

    fn add_run_flags(&self, command: Command) -> Command {
        ProgramFlags::augment_args(command)
    }

    fn scope(&self, context: &Context) -> anyhow::Result<Scope> {
        let key = context.flags::<KeyFlags>()?.key()?;
        Ok(Scope::of([key.map_or("unsigned".to_owned(), |key| key.fingerprint())]))
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        Ok(Parts::default().with_driver(driver(settings(context)?, context)))
    }

    fn start_when_off(&self, context: &Context) -> anyhow::Result<Parts> {
        let has_program = settings(context)?.program.is_some();
        let is_advertised = has_program && !context.flags::<ProgramFlags>()?.advertise.is_empty();
        ensure!(!has_program || is_advertised, "add announce to --protocols: no other can announce --name");
        Ok(Parts::default())
    }
}

/// The engine's settings, apart from how often it announces.
pub fn engine_config(context: &Context) -> anyhow::Result<Config> {
    let mut config = Config::default();
    config.peer_timeout = context.settings.peer_timeout;
    config.max_peers = context.settings.max_peers;
    config.key = context.flags::<KeyFlags>()?.key()?;
    Ok(config)
}

fn settings(context: &Context) -> anyhow::Result<Settings> {
    let mut settings = Settings { engine: engine_config(context)?, program: None, bridge: None };
    let Some(pod) = &context.pod else { return Ok(settings) };
    let flags: ProgramFlags = context.flags()?;
    settings.engine.interval = flags.interval;
    if let Some(announcement) = flags.announcement(pod.reference.as_deref())? {
        let listeners = listening::follow(announcement.port, pod.leave.clone());
        settings.program = Some(Program { announcement, listeners });
    }
    Ok(settings)
}
