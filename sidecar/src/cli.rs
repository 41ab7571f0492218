//! The command line. [`crate::config`] adds each flag's environment variable and config key.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::{Args, Parser, Subcommand, ValueEnum};
use lanyard_crds::Role;
use lanyard_discovery::announce::{self, Announcement, INTERVALS, Key};
use lanyard_discovery::mdns::{self, ServiceType};
use lanyard_telemetry::flags::{duration, listen_address, number, switch, trimmed};

use crate::{api, chirp, cortex, gateway, nmos, spec, text_file};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

/// Hears devices that announce themselves on this host's networks, and reflects them into Kubernetes.
#[derive(Debug, Parser)]
#[command(name = "lanyard-sidecar", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    /// A YAML file of settings, named like the flags. Flags and variables override it
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,

    #[command(flatten)]
    pub telemetry: lanyard_telemetry::Options,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// List the peers on this host's networks. It needs no cluster
    Scan(Box<Scan>),
    /// Reflect peers into PeerNodes, and announce this pod's program
    Run(Box<Run>),
    /// Link this site to another, so that each sees and reaches the other's peers
    Gateway(Box<gateway::Options>),
    /// Serve an NMOS IS-04 registry, and reflect its Nodes into PeerNodes
    NmosRegistry(Box<nmos::RegistryOptions>),
    /// Succeed if a running sidecar answers. It suits a probe
    Health(Running),
    /// Have a running sidecar say goodbye for its program, and go on listening. It suits a preStop hook
    Leave(Running),
}

#[derive(Debug, Args)]
pub struct Running {
    /// The sidecar's Unix socket
    #[arg(long, value_name = "SOCKET", value_parser = trimmed::<api::Address>)]
    pub api: api::Address,
}

#[derive(Debug, Args)]
pub struct Scan {
    /// How long to listen [default: 6s, one announce interval and a margin; with --watch, until interrupted]
    #[arg(long = "for", value_name = "DURATION", value_parser = duration(Duration::ZERO..=24 * HOUR))]
    pub listen_for: Option<Duration>,

    /// Print each change as it happens
    #[arg(long, short, value_parser = switch)]
    pub watch: bool,

    /// table, or json: an array of PeerNode specs; with --watch, one spec a line
    #[arg(long, short, value_name = "FORMAT", default_value = "table", value_parser = choice::<Output>)]
    pub output: Output,

    #[command(flatten)]
    pub discovery: Discovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Output {
    Table,
    Json,
}

#[derive(Debug, Args)]
pub struct Serving {
    /// Serve the local API, with health and metrics, on this Unix socket or TCP address
    #[arg(long, value_name = "ADDRESS-OR-SOCKET", value_parser = trimmed::<api::Address>)]
    pub api: Option<api::Address>,

    /// Serve only health and metrics on this TCP address
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    pub http_listen: Option<SocketAddr>,
}

#[derive(Debug, Args)]
pub struct Run {
    #[command(flatten)]
    pub serving: Serving,

    /// Discover and announce without Kubernetes
    #[arg(long, value_parser = switch)]
    pub standalone: bool,

    /// A file to keep Krill servers' pinned certificates in. With a cluster, their PeerNodes keep them too
    #[arg(long, value_name = "FILE")]
    pub krill_state: Option<PathBuf>,

    #[command(flatten)]
    pub discovery: Discovery,

    #[command(flatten)]
    pub program: Program,

    #[command(flatten)]
    pub nmos: nmos::NodeOptions,

    #[command(flatten)]
    pub chirp: chirp::OfferOptions,

    #[command(flatten)]
    pub cortex: cortex::ServiceOptions,

    #[command(flatten)]
    pub cluster: Cluster,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Discovery")]
pub struct Lan {
    /// Interfaces to use; a trailing * matches any ending [default: all but loopback, container and tunnel links]
    #[arg(long, short, value_name = "LIST", value_delimiter = ',', value_parser = trimmed::<String>)]
    pub interface: Vec<String>,

    /// Tells this LAN from another with the same subnet [default: the Node's lanyard.dev/network label]
    #[arg(long, value_name = "NAME", value_parser = network_label)]
    pub network: Option<String>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Discovery")]
pub struct Discovery {
    #[command(flatten)]
    pub lan: Lan,

    /// Protocols to speak: announce, mdns, chirp, cortex, krill
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "announce", value_parser = choice::<Protocol>)]
    pub protocols: Vec<Protocol>,

    /// The DNS-SD service types to browse, or all
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = mdns::MEDIA_TYPES, value_parser = trimmed::<ServiceType>)]
    pub mdns_types: Vec<ServiceType>,

    /// The CHIRP groups to take part in, spelled as their hosts spell them
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = group)]
    pub chirp_groups: Vec<String>,

    /// The socket of the Cortex discovery service
    #[arg(long, value_name = "SOCKET", default_value = lanyard_discovery::cortex::SOCKET, value_parser = cortex::socket_path)]
    pub cortex_socket: PathBuf,

    /// A folder of Krill API keys and PINs, such as a mounted Secret. It is read again when it changes
    #[arg(long, value_name = "DIR")]
    pub krill_credentials: Option<PathBuf>,

    /// A file with the network's shared key. With it, announcements are signed, and unsigned ones are dropped
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// How long a peer that states no interval may stay silent
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = duration(SECOND / 2..=HOUR))]
    pub peer_timeout: Duration,

    /// The most peers to keep for one protocol on one network
    #[arg(long, value_name = "N", default_value = "16384", value_parser = number(1..=1_000_000usize))]
    pub max_peers: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    Announce,
    Mdns,
    Chirp,
    Cortex,
    Krill,
}

impl Protocol {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Announce => announce::PROTOCOL,
            Self::Mdns => mdns::PROTOCOL,
            Self::Chirp => lanyard_discovery::chirp::PROTOCOL,
            Self::Cortex => lanyard_discovery::cortex::PROTOCOL,
            Self::Krill => lanyard_discovery::krill::PROTOCOL,
        }
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Announcing a program")]
pub struct Program {
    /// The name to announce
    #[arg(long, value_name = "NAMESPACE:INSTANCE", value_parser = trimmed::<String>)]
    pub name: Option<String>,

    /// The program's TCP port. It is announced only while something listens there
    #[arg(long, value_name = "N", value_parser = number(1..=u16::MAX))]
    pub port: Option<u16>,

    /// Any of source, relay, sink, controller and gateway
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = trimmed::<Role>)]
    pub roles: Vec<Role>,

    /// An identity that outlasts a change of name [default: the name]
    #[arg(long, value_name = "ID", value_parser = trimmed::<String>)]
    pub id: Option<String>,

    /// The site id to announce; 0 means local
    #[arg(long, value_name = "N", default_value = "0", value_parser = number(0..=u16::MAX))]
    pub site_id: u16,

    /// Detail to announce; repeat the flag for more
    #[arg(long, value_name = "KEY=VALUE", value_parser = attribute)]
    pub attribute: Vec<(String, String)>,

    /// How often to announce
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration(INTERVALS))]
    pub interval: Duration,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Kubernetes")]
pub struct Cluster {
    /// The operator's namespace, where this sidecar keeps its Lease [default: the pod's, or the kubeconfig's]
    #[arg(long, value_name = "NAMESPACE", value_parser = trimmed::<String>)]
    pub namespace: Option<String>,

    /// The Node that this sidecar runs on
    #[arg(long, value_name = "NAME", value_parser = trimmed::<String>)]
    pub node: Option<String>,

    /// This sidecar's pod, which its Lease is named after [default: the host name]
    #[arg(long, value_name = "NAME", value_parser = trimmed::<String>)]
    pub pod: Option<String>,

    /// That pod's namespace. With both, the announced program's PeerNode points back to the pod
    #[arg(long, value_name = "NAMESPACE", value_parser = trimmed::<String>)]
    pub pod_namespace: Option<String>,

    /// How long after this sidecar's last sign of life others take over its peers
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = duration(5 * SECOND..=HOUR))]
    pub lease_duration: Duration,

    /// The most PeerNode writes a second, after a burst of five times as many; 0 lifts the limit
    #[arg(long, value_name = "N", default_value = "50", value_parser = number(0..=100_000u32))]
    pub write_rate: u32,
}

fn choice<T: ValueEnum>(text: &str) -> Result<T, String> {
    T::from_str(text.trim(), true).map_err(|_| {
        let choices = T::value_variants().iter().filter_map(T::to_possible_value);
        format!("choose from: {}", choices.map(|value| value.get_name().to_owned()).collect::<Vec<_>>().join(", "))
    })
}

fn network_label(text: &str) -> Result<String, &'static str> {
    let label = text.trim();
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=63).contains(&label.len()) && label.chars().all(is_allowed) {
        return Ok(label.to_owned());
    }
    Err("write a name such as studio-b: up to 63 letters, digits, hyphens, dots and underscores")
}

fn group(text: &str) -> Result<String, &'static str> {
    Some(text.trim()).filter(|name| name.len() <= 128).map(str::to_owned).ok_or("a group's name has at most 128 bytes")
}

fn attribute(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

impl Cluster {
    /// What sets this pod or machine apart from others, and outlasts a restart.
    pub fn host(&self) -> String {
        let pod =
            self.pod_namespace.as_ref().zip(self.pod.as_ref()).map(|(namespace, pod)| format!("{namespace}/{pod}"));
        pod.or(self.pod.clone()).unwrap_or_else(crate::process::host_name)
    }
}

impl Discovery {
    pub fn speaks(&self, protocol: Protocol) -> bool {
        self.protocols.contains(&protocol)
    }

    pub fn krill_folder(&self) -> Option<&Path> {
        self.krill_credentials.as_deref().filter(|_| self.speaks(Protocol::Krill))
    }

    pub fn announce_config(&self) -> anyhow::Result<announce::Config> {
        let mut config = announce::Config::default();
        (config.peer_timeout, config.max_peers) = (self.peer_timeout, self.max_peers);
        if let Some(path) = &self.key_file {
            let key = text_file::read(path).and_then(|text| Ok(Key::new(text.trim().as_bytes())?));
            config.key = Some(key.with_context(|| format!("cannot use the key file {}", path.display()))?);
        }
        Ok(config)
    }
}

impl Program {
    /// What to announce, if anything.
    pub fn announcement(&self, cluster: &Cluster) -> anyhow::Result<Option<Announcement>> {
        let Some(name) = &self.name else {
            let is_described = self.port.is_some() || self.id.is_some() || !self.roles.is_empty();
            anyhow::ensure!(!is_described && self.attribute.is_empty(), "add --name: without it, nothing is announced");
            return Ok(None);
        };
        let port = self.port.context("add --port: a program is announced while its port is listening")?;
        let (site_id, roles) = (self.site_id, spec::role_flags(&self.roles));
        let mut announcement = Announcement { site_id, port, roles, name: name.clone().into(), extension: None };
        let extension = announcement.extension.get_or_insert_default();
        extension.stable_id = self.id.clone().map(String::into_bytes);
        extension.attributes = self.attribute.iter().cloned().collect();
        if let (Some(namespace), Some(pod)) = (&cluster.pod_namespace, &cluster.pod) {
            extension.attributes.insert(spec::POD_ATTRIBUTE.to_owned(), format!("{namespace}/{pod}"));
        }
        announcement.validate().context("cannot announce this program")?;
        Ok(Some(announcement))
    }
}
