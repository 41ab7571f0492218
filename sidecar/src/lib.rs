//! `lanyard-sidecar`: hears peers on this host's networks, and reflects them into Kubernetes.
//!
//! Data flows one way: a driver feeds packets to its engine and publishes the engine's events in the [`table`]; the
//! local [`api`], [`scan`] and the [`reflector`] each follow the table.

mod announce;
mod api;
mod attachment;
mod call;
mod chirp;
mod cli;
mod config;
mod cortex;
mod directory;
mod driver;
mod gateway;
mod interfaces;
mod krill;
mod listening;
mod mdns;
mod metrics;
mod networks;
mod nmos;
mod placement;
mod process;
mod protocols;
mod reception;
mod reflector;
mod run;
mod scan;
mod spec;
mod state_file;
mod table;
mod text_file;
mod zmq;

use std::process::ExitCode;

use cli::{Cli, Command};

/// What the simulation and the fuzzers drive. It is no stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::config::settings;
    pub use crate::cortex::endpoint::Endpoint;
    pub use crate::listening::listener;
    pub use crate::reflector::{Action, Hearing, Identity, Ledger, Outcome, Write};
    pub use crate::table::Sighting;

    pub fn command() -> clap::Command {
        <crate::cli::Cli as clap::CommandFactory>::command()
    }
}

/// The whole program.
pub fn main() -> ExitCode {
    lanyard_telemetry::exit_code(config::parse(std::env::args_os().collect()).and_then(start))
}

fn start(Cli { command, telemetry, .. }: Cli) -> anyhow::Result<()> {
    let telemetry = if matches!(command, Command::Scan(_)) { telemetry.quiet() } else { telemetry };
    let runtime = tokio::runtime::Builder::new_current_thread();
    lanyard_telemetry::run("lanyard-sidecar", telemetry, runtime, async |shutdown| match command {
        Command::Scan(options) => scan::scan(*options, shutdown).await,
        Command::Run(options) => run::run(*options, shutdown).await,
        Command::Gateway(options) => gateway::run(*options, shutdown).await,
        Command::NmosRegistry(options) => nmos::registry::run(*options, shutdown).await,
        Command::Health(running) => call::call(&running.api, "GET /healthz").await,
        Command::Leave(running) => call::call(&running.api, "POST /v1/leave").await,
    })
}
