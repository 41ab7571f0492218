//! The flags of `lanyard-sidecar nmos-registry`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use lanyard_nmos::node::Domain;
use lanyard_telemetry::flags::{duration, listen_address, number, switch, trimmed};

use crate::commands::options::{Cluster, Lan, Serving};
use crate::config::{HOUR, SECOND};
use crate::protocols::nmos::domain;

#[derive(Debug, Args)]
pub struct Options {
    /// Serve the Registration and Query APIs here
    #[arg(long, value_name = "ADDRESS", default_value = ":3210", value_parser = listen_address)]
    pub listen: SocketAddr,

    /// Nodes choose the registry with the lowest; 100 and over means development
    #[arg(long, value_name = "N", default_value = "10", value_parser = number(0..=u16::MAX))]
    pub priority: u16,

    /// Remove a Node whose heartbeats have stopped for this long
    #[arg(long, value_name = "DURATION", default_value = "12s", value_parser = duration(SECOND..=HOUR))]
    pub expiry: Duration,

    /// The DNS-SD instance name [default: made from the address and the port]
    #[arg(long, value_name = "NAME", value_parser = instance_name)]
    pub instance: Option<String>,

    /// The address to advertise, such as a load balancer's [default: this host's on each network]
    #[arg(long, value_name = "IP", value_parser = trimmed::<Ipv4Addr>)]
    pub advertise_address: Option<Ipv4Addr>,

    /// The host name to advertise by mDNS. With TLS, give one that the certificate has
    #[arg(long, value_name = "NAME", value_parser = domain)]
    pub advertise_host: Option<Domain>,

    /// Do not advertise by mDNS
    #[arg(long, value_parser = switch)]
    pub no_mdns: bool,

    /// Serve HTTPS with this PEM certificate chain. It is read again when it changes
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's PEM key
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// The most Nodes to hold
    #[arg(long, value_name = "N", default_value = "50000", value_parser = number(1..=1_000_000usize))]
    pub max_nodes: usize,

    /// The most memory for resources, in MiB
    #[arg(long, value_name = "N", default_value = "512", value_parser = number(1..=65_536usize))]
    pub max_store_mib: usize,

    /// How long the Nodes of a registry that has gone may take to register again, before they count as lost
    #[arg(long, value_name = "DURATION", default_value = "45s", value_parser = duration(SECOND..=HOUR))]
    pub handover: Duration,

    /// Work without Kubernetes
    #[arg(long, value_parser = switch)]
    pub standalone: bool,

    #[command(flatten)]
    pub serving: Serving,

    #[command(flatten)]
    pub lan: Lan,

    #[command(flatten)]
    pub cluster: Cluster,
}

fn instance_name(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_valid = (1..=63).contains(&name.len()) && lanyard_discovery::printable(name.as_bytes()) == name;
    if is_valid { Ok(name.to_owned()) } else { Err("write a name of up to 63 bytes") }
}
