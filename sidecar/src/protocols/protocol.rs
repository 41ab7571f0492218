//! What a protocol gives to the sidecar.

use std::time::Duration;

use axum::Router;
use clap::Command;
use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use lanyard_cluster::internals::Scope;
use lanyard_telemetry::metrics::Registry;

use super::context::Context;
use crate::net::Starter;

/// One protocol's part in the sidecar. Only [`name`](Self::name) and [`start`](Self::start) are required.
pub trait Protocol {
    /// Its name in `--protocols`, in `spec.protocol` and in metrics.
    fn name(&self) -> &'static str;

    /// Whether `--protocols` turns it on. One that says no is always started, and looks at its own flags.
    fn is_chosen_by_name(&self) -> bool {
        true
    }

    /// Whether it finds peers with no flag of its own. If so, `--protocols all` includes it, and so does a bare `scan`.
    fn needs_no_setting(&self) -> bool {
        false
    }

    /// Whether every sidecar on a Node hears the same peers by it. If so, one can report another's peer as lost.
    fn is_heard_by_whole_node(&self) -> bool {
        true
    }

    /// How much longer than `--peer-timeout` a new sidecar may take to hear a peer that is there.
    fn extra_wait(&self, _peer_timeout: Duration) -> Duration {
        Duration::ZERO
    }

    /// The settings that decide which peers it hears. A sidecar stands by only for one that has them all.
    fn scope(&self, _context: &Context) -> anyhow::Result<Scope> {
        Ok(Scope::private_if(!self.is_heard_by_whole_node()))
    }

    /// Adds its flags for finding peers, which `scan` and `run` both have.
    fn add_discovery_flags(&self, command: Command) -> Command {
        command
    }

    /// Adds its flags that only `run` has. They can be read only where [`Context::pod`] is set.
    fn add_run_flags(&self, command: Command) -> Command {
        command
    }

    /// Registers its own metrics, and keeps them. They are served whether or not it is on.
    fn register_metrics(&mut self, _registry: &mut Registry) {}

    /// Checks its flags, binds what must be there from the start, and says what to run.
    fn start(&self, context: &Context) -> anyhow::Result<Parts>;

    /// Stands in for [`start`](Self::start) when it is off. It can refuse flags that would have no effect.
    fn start_when_off(&self, _context: &Context) -> anyhow::Result<Parts> {
        Ok(Parts::default())
    }

    /// Stands in for [`start`](Self::start) in a scan of `all`, if it needs a setting and so is off. It may listen, to
    /// say who could be found with that setting, but it sends nothing and lists no peer.
    fn start_silent_listener(&self, _context: &Context) -> anyhow::Result<Parts> {
        Ok(Parts::default())
    }
}

/// What a protocol has the sidecar run.
#[derive(Default)]
pub struct Parts {
    /// Each is run on every network.
    pub drivers: Vec<Starter>,
    /// They are added to the local API.
    pub routes: Router,
    pub tasks: Tasks,
}

impl Parts {
    pub fn with_driver(mut self, driver: Starter) -> Self {
        self.drivers.push(driver);
        self
    }

    pub fn with_routes(mut self, routes: Router) -> Self {
        self.routes = self.routes.merge(routes);
        self
    }

    /// Adds a task, which must end soon after [`Context::shutdown`]. What it publishes until then is still reflected.
    pub fn with_task(self, task: impl Future + 'static) -> Self {
        self.tasks.0.push(task.map(drop).boxed_local());
        self
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.drivers.extend(other.drivers);
        self.tasks.0.extend(other.tasks.0);
        self.with_routes(other.routes)
    }
}

/// The work that belongs to no one network.
#[derive(Default)]
pub struct Tasks(FuturesUnordered<LocalBoxFuture<'static, ()>>);

impl Tasks {
    /// Runs them all to their end.
    pub async fn finish(mut self) {
        while self.0.next().await.is_some() {}
    }
}
