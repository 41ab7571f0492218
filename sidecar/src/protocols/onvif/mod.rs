//! ONVIF: it finds IP cameras, and asks each for its streams.

mod client;
mod inquirer;
pub mod logins;

use std::path::PathBuf;

use clap::{Args, Command};
use inquirer::StreamInquirer;
use lanyard_cluster::internals::Scope;
use lanyard_discovery::onvif::PROTOCOL;
use lanyard_discovery::search::Config;

use super::context::Context;
use super::protocol::{Parts, Protocol};
use super::search;

#[derive(Debug, Args)]
struct OnvifFlags {
    /// A folder of YAML files with logins for ONVIF cameras, such as a mounted Secret. It is read again when it changes
    #[arg(long, value_name = "DIR")]
    onvif_credentials: Option<PathBuf>,
}

pub struct Onvif;

impl Protocol for Onvif {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    fn add_discovery_flags(&self, command: Command) -> Command {
        OnvifFlags::augment_args(command)
    }

    fn scope(&self, context: &Context) -> anyhow::Result<Scope> {
        Ok(Scope::private_if(context.flags::<OnvifFlags>()?.onvif_credentials.is_some()))
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let logins = logins::follow(context.flags::<OnvifFlags>()?.onvif_credentials)?;
        let config = Config::new(context.settings.peer_timeout, context.settings.max_peers);
        let inquirer = StreamInquirer::new(logins, context.settings.max_peers);
        Ok(Parts::default().with_driver(search::driver(config, inquirer, context)))
    }
}
