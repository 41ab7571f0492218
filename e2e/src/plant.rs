//! A Node of a test cluster, with the sidecars that the chart would put on it.

use anyhow::{Context, Result};

use crate::cluster::Cluster;
use crate::daemons::Sidecar;
use crate::lab::{Host, Lan};

/// One Node on a media LAN. Its sidecars share its network namespace, as pods on the host network do.
pub struct PlantNode {
    pub name: String,
    pub host: Host,
    /// The sidecar that stands for the DaemonSet's, while it runs.
    pub observer: Option<Sidecar>,
    /// The flags that every sidecar on it has.
    flags: String,
}

impl PlantNode {
    /// Makes the Node at the address that ends in `number`, and starts its observer.
    pub fn start(cluster: &Cluster<'_>, lan: &Lan, number: u8, flags: &str) -> Result<Self> {
        let name = format!("node-{number}");
        let flags = format!("--node {name} {flags}");
        let mut node = Self { name, host: cluster.node(lan, number)?, observer: None, flags };
        node.start_observer(cluster)?;
        Ok(node)
    }

    /// The name that its observer has in every run.
    pub fn observer_name(&self) -> String {
        format!("node.{}", self.name)
    }

    /// Starts a run of its observer, and waits until that holds the Lease.
    pub fn start_observer(&mut self, cluster: &Cluster<'_>) -> Result<()> {
        self.observer = Some(self.inject(cluster, &format!("--observer {}", self.observer_name()))?);
        Ok(())
    }

    /// Stops its observer with SIGTERM.
    pub fn stop_observer(&mut self) -> Result<()> {
        self.observer.take().context("the observer does not run")?.process.terminate()
    }

    /// Starts one more sidecar, as a media pod's.
    pub fn inject(&self, cluster: &Cluster<'_>, flags: &str) -> Result<Sidecar> {
        Sidecar::start(cluster, &self.host, &format!("{} {flags}", self.flags))
    }
}
