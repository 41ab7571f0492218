//! Cortex: `run` serves its discovery service, and `scan` asks whichever program does.
//!
//! It lives on a Unix socket and not on a network, so it has a task where other protocols have a driver.

mod addresses;
mod connections;
pub mod endpoint;
mod flags;
mod list;
mod publisher;
mod relay;
mod service;

use clap::{Args, Command};
use flags::{ServiceFlags, SocketFlags};
use lanyard_discovery::cortex::PROTOCOL;
use service::Service;

use super::context::Context;
use super::protocol::{Parts, Protocol};
use crate::net::host;

pub struct Cortex;

impl Protocol for Cortex {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    /// A publisher talks to its own pod's sidecar, so another sidecar on the same Node does not hear it.
    fn is_heard_by_whole_node(&self) -> bool {
        false
    }

    fn add_discovery_flags(&self, command: Command) -> Command {
        SocketFlags::augment_args(command)
    }

    fn add_run_flags(&self, command: Command) -> Command {
        ServiceFlags::augment_args(command)
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let socket = context.flags::<SocketFlags>()?.cortex_socket;
        let attached = context.attached.clone();
        let shutdown = context.shutdown.clone();
        let Some(pod) = &context.pod else {
            let list = list::follow(socket, host::name(), attached, context.table.clone());
            return Ok(Parts::default().with_task(shutdown.run_until_cancelled_owned(list)));
        };
        let service = Service::bind(&socket, &context.flags()?, pod.host.clone(), context)?;
        Ok(Parts::default().with_task(service.run(attached, shutdown)))
    }
}
