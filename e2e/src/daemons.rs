//! Lanyard's own programs, run as plain processes with the chart's ServiceAccounts.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cluster::{Cluster, NAMESPACE, sum};
use crate::dns::Resolver;
use crate::lab::{Host, Lab};
use crate::process::{Process, command, run};

/// What a daemon logs when it has finished starting.
const READY: &str = r#""message":"ready""#;

/// A running replica of the operator.
pub struct Operator {
    pub process: Process,
    pub dns: Resolver,
    /// Where it serves the live page.
    pub page: SocketAddr,
    /// Where it serves health and metrics.
    pub http: SocketAddr,
}

impl Operator {
    /// Starts a replica in the lab's own namespace, and waits until it is ready.
    pub fn start(cluster: &Cluster<'_>, flags: &str) -> Result<Self> {
        Self::spawn(cluster.lab, &cluster.kubeconfig_for("lanyard-operator")?, flags)?.ready()
    }

    /// Starts a replica on ports of its own, and does not wait for it.
    pub fn spawn(lab: &Lab, kubeconfig: &str, flags: &str) -> Result<Self> {
        Self::spawn_program("lanyard-operator", lab, kubeconfig, flags)
    }

    /// The same as [`Operator::spawn`], with another build of the operator.
    pub fn spawn_program(program: &str, lab: &Lab, kubeconfig: &str, flags: &str) -> Result<Self> {
        let serial = u16::try_from(lab.next_serial())?;
        let [dns, http, page] = [1000, 8000, 9000].map(|base| SocketAddr::from((Ipv4Addr::LOCALHOST, base + serial)));
        let flags =
            format!("--namespace {NAMESPACE} --dns-listen {dns} --http-listen {http} --page-listen {page} {flags}");
        let mut operator = command(program, flags.split_whitespace())?;
        let process = lab.start("operator", operator.env("KUBECONFIG", kubeconfig))?;
        Ok(Self { process, dns: Resolver(dns), page, http })
    }

    /// Waits until it is ready.
    pub fn ready(self) -> Result<Self> {
        self.process.wait_for_log(READY)?;
        Ok(self)
    }

    /// The body at `path`, whatever its status.
    pub fn get(&self, path: &str) -> Result<String> {
        run(&format!("curl -sS --max-time 10 http://{}{path}", self.http))
    }

    /// The sum of the metric's samples that have all of these labels.
    pub fn metric(&self, name: &str, labels: &[&str]) -> Result<u64> {
        Ok(sum(&self.get("/metrics")?, name, labels))
    }
}

/// A running `lanyard-sidecar`, with any subcommand that serves the local API.
pub struct Sidecar {
    pub process: Process,
    /// Where it serves the local API.
    pub socket: PathBuf,
}

impl Sidecar {
    /// Starts `run` on the host's `media` interface, and waits until it is ready.
    pub fn start(cluster: &Cluster<'_>, host: &Host, flags: &str) -> Result<Self> {
        let kubeconfig = cluster.kubeconfig_for("lanyard-sidecar")?;
        let arguments = format!("run --namespace {NAMESPACE} --interface media {flags}");
        Self::spawn(cluster.lab, host, &kubeconfig, &arguments)?.ready()
    }

    /// Starts `run` without a cluster, on the default interfaces.
    pub fn standalone(lab: &Lab, host: &Host, flags: &str) -> Result<Self> {
        Self::spawn(lab, host, "", &format!("run --standalone {flags}"))?.ready()
    }

    /// Starts the subcommand with which `arguments` begins, and does not wait for it.
    pub fn spawn(lab: &Lab, host: &Host, kubeconfig: &str, arguments: &str) -> Result<Self> {
        Self::spawn_program("lanyard-sidecar", lab, host, kubeconfig, arguments)
    }

    /// The same as [`Sidecar::spawn`], with another build of the sidecar.
    pub fn spawn_program(program: &str, lab: &Lab, host: &Host, kubeconfig: &str, arguments: &str) -> Result<Self> {
        let socket = lab.path(&format!("{}.sock", lab.next_serial()));
        let mut sidecar = command(program, arguments.split_whitespace())?;
        sidecar.env("KUBECONFIG", kubeconfig).env("LANYARD_API", &socket);
        let process = host.enter(|| lab.start("sidecar", &mut sidecar))?;
        Ok(Self { process, socket })
    }

    /// Waits until it is ready.
    pub fn ready(self) -> Result<Self> {
        self.process.wait_for_log(READY)?;
        Ok(self)
    }

    /// The name that it has in `spec.observer`.
    pub fn observer(&self) -> Result<String> {
        let observer_in = |line: &str| Some(serde_json::from_str::<Value>(line).ok()?["observer"].as_str()?.to_owned());
        self.process.log().lines().find_map(observer_in).context("the sidecar has not logged its name")
    }

    /// The body at `path` on the local API, whatever its status.
    pub fn get(&self, path: &str) -> Result<String> {
        run(&format!("curl -sS --max-time 10 --unix-socket {} http://sidecar{path}", self.socket.display()))
    }

    /// The specs in its table.
    pub fn peers(&self) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.get("/v1/peers")?)?)
    }

    /// Waits until its table has exactly these names, given in sorted order.
    pub fn wait_for_names(&self, expected: &[&str]) -> Result<()> {
        crate::wait_until(&format!("a sidecar hears {expected:?}"), || {
            let peers = self.peers()?;
            let mut names: Vec<&str> = peers.iter().filter_map(|peer| peer["name"].as_str()).collect();
            names.sort();
            anyhow::ensure!(names == expected, "it hears {names:?}");
            Ok(true)
        })
    }

    /// The sum of the metric's samples that have all of these labels.
    pub fn metric(&self, name: &str, labels: &[&str]) -> Result<u64> {
        Ok(sum(&self.get("/metrics")?, name, labels))
    }

    /// How many peers are in its table.
    pub fn peers_heard(&self) -> Result<u64> {
        self.metric("lanyard_peers_heard", &[])
    }

    /// How many datagrams it has dropped for this reason.
    pub fn dropped(&self, reason: &str) -> Result<u64> {
        self.metric("lanyard_packets_dropped_total", &[&format!("reason=\"{reason}\"")])
    }
}
