//! What the sidecar gives to a protocol.

use std::sync::Arc;
use std::time::Duration;

use clap::{ArgMatches, FromArgMatches};
use lanyard_discovery::engine::Engine;
use lanyard_telemetry::metrics::{Counter, Labelled, Registry, register};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::api;
use crate::net::{self, Attached, BasicDriver, Starter, Traffic};
use crate::peers::{Connection, Directory, Table};

/// The settings that every protocol shares.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How long a peer that states no interval may stay silent.
    pub peer_timeout: Duration,
    /// The most peers to keep for one protocol on one network.
    pub max_peers: usize,
}

pub struct Context {
    /// The subcommand's flags, from which each protocol [reads](Self::flags) its own.
    pub flags: ArgMatches,
    pub settings: Settings,
    /// Where peers are published.
    pub table: Arc<Table>,
    pub traffic: Traffic,
    pub malformed: MalformedCounter,
    pub attached: watch::Receiver<Attached>,
    pub shutdown: CancellationToken,
    /// Only `run` has one. `scan` just listens: it announces nothing, serves nothing and consults no cluster.
    pub pod: Option<Pod>,
}

/// The pod, or the machine, that a running sidecar speaks for.
pub struct Pod {
    /// What sets it apart from others, and outlasts a restart.
    pub host: String,
    /// Its `namespace/name`, if it is a pod.
    pub reference: Option<String>,
    /// Where the local API is served.
    pub api: Option<api::Address>,
    /// It is cancelled when the pod's program is to say goodbye, at shutdown or before.
    pub leave: CancellationToken,
    /// A standalone sidecar has none.
    pub cluster: Option<Connection>,
}

impl Context {
    /// Reads a struct of flags that the protocol has added.
    pub fn flags<T: FromArgMatches>(&self) -> anyhow::Result<T> {
        Ok(T::from_arg_matches(&self.flags)?)
    }

    /// Whether `--protocols` has turned a protocol on.
    pub fn is_on(&self, protocol: &'static str) -> bool {
        self.traffic.reports.selection().on.contains(&protocol)
    }

    /// Runs an engine on each network, and publishes its peers. `new` is given a seed for the engine's random draws.
    pub fn drive<E: Engine + Send + 'static>(&self, name: &'static str, new: impl Fn(u64) -> E + 'static) -> Starter {
        let table = self.table.clone();
        net::on_each_network(&self.traffic, move |address| {
            let table = table.clone();
            let publish = move |event| table.publish(address.trunc(), name, event);
            BasicDriver { name, engine: new(fastrand::u64(..)), publish }
        })
    }

    /// Follows the cluster's PeerNodes of one protocol. Without a cluster, there are none.
    pub fn directory(&self, protocol: &str) -> Directory {
        let directory = self.directory_on_demand(protocol);
        directory.demand();
        directory
    }

    /// The same as [`directory`](Self::directory), but a sidecar that stands by waits for a [`Directory::demand`].
    pub fn directory_on_demand(&self, protocol: &str) -> Directory {
        match self.pod.as_ref().and_then(|pod| pod.cluster.as_ref()) {
            Some(connection) => Directory::follow(connection, protocol),
            None => Directory::empty(),
        }
    }
}

/// Counts the messages on connections that could not be read, by protocol.
#[derive(Clone, Debug)]
pub struct MalformedCounter(Labelled<Counter, 1>);

impl MalformedCounter {
    pub fn new(registry: &mut Registry) -> Self {
        Self(register(registry, "messages_malformed", "Messages on a connection that could not be read"))
    }

    pub fn count(&self, protocol: &'static str) {
        self.0.get_or_create(&[("protocol", protocol)]).inc();
    }
}
