//! The command line, and what each subcommand puts together from the layers below.

mod cli;
mod gateway;
mod nmos_registry;
mod options;
mod probe;
mod run;
mod scan;
mod shared;
#[cfg(test)]
mod tests;

use std::ffi::OsString;

use clap::FromArgMatches;
pub use cli::command;
use cli::{Cli, Command};

use crate::config;

/// Runs the subcommand that `arguments` name.
pub fn execute(arguments: Vec<OsString>) -> anyhow::Result<()> {
    let mut matches = config::parse(command(), arguments)?;
    let Cli { command, telemetry, .. } = Cli::from_arg_matches(&matches)?;
    // Each protocol reads its own flags from these.
    let (_, flags) = matches.remove_subcommand().unwrap_or_default();
    let telemetry = if matches!(command, Command::Scan(_)) { telemetry.quiet() } else { telemetry };
    let runtime = tokio::runtime::Builder::new_current_thread();
    lanyard_telemetry::run("lanyard-sidecar", telemetry, runtime, async |shutdown| match command {
        Command::Scan(options) => scan::run(*options, flags, shutdown).await,
        Command::Run(options) => run::run(*options, flags, shutdown).await,
        Command::Gateway(options) => gateway::run(*options, flags, shutdown).await,
        Command::NmosRegistry(options) => nmos_registry::run(*options, shutdown).await,
        Command::Health(options) => probe::call(&options.api, "GET /healthz").await,
        Command::Leave(options) => probe::call(&options.api, "POST /v1/leave").await,
    })
}
