//! Krill. Beacons come by each network; [`Servers`] then keeps one job for each server that is trusted.

mod api;
mod credentials;
mod driver;
mod heard;
mod job;
mod servers;

use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, Command};
use credentials::Credentials;
use lanyard_cluster::internals::Scope;
use lanyard_discovery::krill::PROTOCOL;
use servers::Servers;
use tokio::sync::watch;

use super::context::Context;
use super::protocol::{Parts, Protocol};
use crate::config::text_file;

#[derive(Debug, Args)]
struct CredentialFlags {
    /// A folder of Krill API keys and PINs, such as a mounted Secret. It is read again when it changes
    #[arg(long, value_name = "DIR")]
    krill_credentials: Option<PathBuf>,
}

#[derive(Debug, Args)]
struct StateFlags {
    /// A file to keep Krill servers' pinned certificates in. With a cluster, their PeerNodes keep them too
    #[arg(long, value_name = "FILE")]
    krill_state: Option<PathBuf>,
}

pub struct Krill;

impl Protocol for Krill {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    fn add_discovery_flags(&self, command: Command) -> Command {
        CredentialFlags::augment_args(command)
    }

    fn add_run_flags(&self, command: Command) -> Command {
        StateFlags::augment_args(command)
    }

    fn scope(&self, context: &Context) -> anyhow::Result<Scope> {
        Ok(Scope::private_if(context.flags::<CredentialFlags>()?.krill_credentials.is_some()))
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let credentials = match context.flags::<CredentialFlags>()?.krill_credentials {
            Some(folder) => text_file::follow_with(move || Credentials::read(&folder))?,
            None => watch::channel(Credentials::default()).1,
        };
        let servers = servers(credentials.borrow().clone(), context)?;
        let parts = Parts::default().with_driver(driver::driver(servers.clone(), context));
        // `scan` checks tokens with the PINs, but makes no handshake.
        let Some(pod) = &context.pod else { return Ok(parts) };
        let routes = api::routes(servers.clone(), pod.api.as_ref());
        let connect = servers.connect(credentials, context.directory(PROTOCOL));
        Ok(parts.with_routes(routes).with_task(context.shutdown.clone().run_until_cancelled_owned(connect)))
    }

    /// Its routes are still served, and answer that no server has been heard.
    fn start_when_off(&self, context: &Context) -> anyhow::Result<Parts> {
        let Some(pod) = &context.pod else { return Ok(Parts::default()) };
        let servers = servers(Credentials::default(), context)?;
        Ok(Parts::default().with_routes(api::routes(servers, pod.api.as_ref())))
    }
}

fn servers(credentials: Credentials, context: &Context) -> anyhow::Result<Arc<Servers>> {
    let state_file = if context.pod.is_some() { context.flags::<StateFlags>()?.krill_state } else { None };
    Servers::new(credentials, state_file, context.table.clone(), context.malformed.clone())
}
