//! Lanyard's own programs, run as plain processes with the chart's ServiceAccounts.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cluster::{Cluster, NAMESPACE, sum};
use crate::dns::Resolver;
use crate::lab::{Host, Lab};
use crate::process::{Process, command, run};

const READY: &str = r#""message":"ready""#;

pub struct Operator {
    pub process: Process,
    pub dns: Resolver,
    pub page: SocketAddr,
    pub http: SocketAddr,
}

impl Operator {
    /// Starts a replica in the lab's own namespace, and waits until it is ready.
    pub fn start(cluster: &Cluster<'_>, flags: &str) -> Result<Self> {
        let operator = Self::spawn(cluster.lab, &cluster.kubeconfig_for("lanyard-operator")?, flags)?;
        operator.process.wait_for_log(READY)?;
        Ok(operator)
    }

    pub fn spawn(lab: &Lab, kubeconfig: &str, flags: &str) -> Result<Self> {
        let serial = u16::try_from(lab.next_serial())?;
        let [dns, http, page] = [1000, 8000, 9000].map(|base| SocketAddr::from((Ipv4Addr::LOCALHOST, base + serial)));
        let flags =
            format!("--namespace {NAMESPACE} --dns-listen {dns} --http-listen {http} --page-listen {page} {flags}");
        let process = lab
            .start("operator", command("lanyard-operator", flags.split_whitespace())?.env("KUBECONFIG", kubeconfig))?;
        Ok(Self { process, dns: Resolver(dns), page, http })
    }

    /// The body at `path`, whatever its status.
    pub fn get(&self, path: &str) -> Result<String> {
        run(&format!("curl -sS --max-time 10 http://{}{path}", self.http))
    }

    pub fn metric(&self, name: &str, labels: &[&str]) -> Result<u64> {
        Ok(sum(&self.get("/metrics")?, name, labels))
    }
}

pub struct Sidecar {
    pub process: Process,
    pub socket: PathBuf,
}

impl Sidecar {
    /// Starts `run` on the host's `media` interface, and waits until it is ready.
    pub fn start(cluster: &Cluster<'_>, host: &Host, flags: &str) -> Result<Self> {
        let kubeconfig = cluster.kubeconfig_for("lanyard-sidecar")?;
        Self::spawn(cluster.lab, host, &kubeconfig, &format!("run --namespace {NAMESPACE} --interface media {flags}"))?
            .ready()
    }

    /// Starts `run` without a cluster, on the default interfaces.
    pub fn standalone(lab: &Lab, host: &Host, flags: &str) -> Result<Self> {
        Self::spawn(lab, host, "", &format!("run --standalone {flags}"))?.ready()
    }

    pub fn spawn(lab: &Lab, host: &Host, kubeconfig: &str, arguments: &str) -> Result<Self> {
        let socket = lab.path(&format!("{}.sock", lab.next_serial()));
        let mut sidecar = command("lanyard-sidecar", arguments.split_whitespace())?;
        sidecar.env("KUBECONFIG", kubeconfig).env("LANYARD_API", &socket);
        Ok(Self { process: host.enter(|| lab.start("sidecar", &mut sidecar))?, socket })
    }

    pub fn ready(self) -> Result<Self> {
        self.process.wait_for_log(READY)?;
        Ok(self)
    }

    /// The name that it has in `spec.observer`.
    pub fn observer(&self) -> Result<String> {
        let named = |line: &str| Some(serde_json::from_str::<Value>(line).ok()?["observer"].as_str()?.to_owned());
        self.process.log().lines().find_map(named).context("the sidecar has not logged its name")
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

    pub fn metric(&self, name: &str, labels: &[&str]) -> Result<u64> {
        Ok(sum(&self.get("/metrics")?, name, labels))
    }

    pub fn peers_heard(&self) -> Result<u64> {
        self.metric("lanyard_peers_heard", &[])
    }

    pub fn dropped(&self, reason: &str) -> Result<u64> {
        self.metric("lanyard_packets_dropped_total", &[&format!("reason=\"{reason}\"")])
    }
}
