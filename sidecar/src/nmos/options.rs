//! The flags of `lanyard-sidecar nmos-registry`, and those of `run` that make a pod an NMOS Node.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use axum::http::Uri;
use clap::Args;
use lanyard_nmos::ApiVersion;
use lanyard_nmos::node::Domain;
use lanyard_telemetry::flags::{duration, listen_address, number, switch, trimmed};

use crate::cli::{Cluster, HOUR, Lan, SECOND, Serving};

#[derive(Debug, Args)]
pub struct RegistryOptions {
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

#[derive(Debug, Args)]
#[command(next_help_heading = "Registering an NMOS Node")]
pub struct NodeOptions {
    /// A JSON file of the Node's resources. It is read again when it changes
    #[arg(long, value_name = "FILE")]
    pub nmos_node: Option<PathBuf>,

    /// Serve the Node API here [default: any free port]
    #[arg(long, value_name = "ADDRESS", default_value = ":0", hide_default_value = true, value_parser = listen_address)]
    pub nmos_listen: SocketAddr,

    /// The version of IS-04 to speak
    #[arg(long, value_name = "VERSION", default_value = "v1.3", value_parser = trimmed::<ApiVersion>)]
    pub nmos_version: ApiVersion,

    /// Use only these registries, the first by preference [default: discover them]
    #[arg(long, value_name = "URLS", value_delimiter = ',', value_parser = registry_url)]
    pub nmos_registry: Vec<String>,

    /// Browse these domains by unicast DNS, before mDNS [default: the host's search domains]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = domain)]
    pub nmos_domain: Vec<Domain>,

    /// Use registries that have TLS, and trust the PEM certificates in this file
    #[arg(long, value_name = "FILE")]
    pub nmos_ca: Option<PathBuf>,

    /// The time between heartbeats
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration(SECOND / 5..=60 * SECOND))]
    pub nmos_heartbeat: Duration,

    /// What the file's names are turned into UUIDs with [default: the pod's namespace and name, or the host name]
    #[arg(long, value_name = "TEXT", value_parser = trimmed::<String>)]
    pub nmos_seed: Option<String>,
}

fn instance_name(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_valid = (1..=63).contains(&name.len()) && lanyard_discovery::printable(name.as_bytes()) == name;
    is_valid.then(|| name.to_owned()).ok_or("write a name of up to 63 bytes")
}

fn domain(text: &str) -> Result<Domain, &'static str> {
    let name = Domain::from_ascii(format!("{}.", text.trim().trim_end_matches('.').to_ascii_lowercase()));
    name.ok().filter(|name| !name.is_root()).ok_or("write a DNS name, such as studio.example.org")
}

/// A URL that was copied with its API path works too.
fn registry_url(text: &str) -> Result<String, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let url = if text.contains("://") { text } else { format!("http://{text}") }.parse::<Uri>().ok();
    let base = url.and_then(|url| {
        let is_plain = url.path() == "/" || url.path().starts_with("/x-nmos");
        let scheme = url.scheme_str().filter(|scheme| ["http", "https"].contains(scheme) && is_plain)?;
        Some(format!("{scheme}://{}", url.authority()?))
    });
    base.ok_or("write a URL such as http://10.0.0.5:3210")
}
