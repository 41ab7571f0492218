//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use lanyard_telemetry::flags::{dual_stack_address, duration, listen_address, number, switch, trimmed};

use crate::dns::name_servers::NameServer;
use crate::dns::{StubZone, ZoneName};
use crate::phase::Periods;

const SECOND: Duration = Duration::from_secs(1);
const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);

/// Gives each PeerNode a site, a phase and a DNS name, and serves the names.
#[derive(Debug, clap::Parser)]
#[command(name = "lanyard-operator", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,

    #[command(flatten)]
    pub options: Options,

    #[command(flatten)]
    pub telemetry: lanyard_telemetry::Options,
}

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Succeed if a server answers for the zone, over UDP and TCP. `helm test` runs it
    Check {
        /// The DNS server to ask
        #[arg(long, value_name = "HOST:PORT", value_parser = trimmed::<String>)]
        server: String,

        /// Whether this host's resolver must know the zone too
        #[arg(long, value_name = "NEED", default_value = "none", ignore_case = true)]
        stub_zone: StubZone,
    },
}

#[derive(Debug, clap::Args)]
#[group(id = "operator")]
pub struct Options {
    /// Where the operator and all sidecars keep their Leases [default: the pod's, or the kubeconfig's]
    #[arg(long, value_name = "NAMESPACE", value_parser = trimmed::<String>)]
    pub namespace: Option<String>,

    /// The namespace that the chart was rendered for. It stands in for --namespace where that is not given
    #[arg(long, value_name = "NAMESPACE", value_parser = trimmed::<String>)]
    pub release_namespace: Option<String>,

    /// The DNS zone to serve
    #[arg(long, global = true, default_value = "peers.internal", value_parser = trimmed::<ZoneName>)]
    pub zone: ZoneName,

    /// Where to serve DNS, over UDP and TCP
    #[arg(long, value_name = "ADDRESS", default_value = ":1053", value_parser = dual_stack_address)]
    pub dns_listen: SocketAddr,

    /// The addresses or host names that the zone gives as its name servers [default: those of --dns-service, or else
    /// the address that was asked]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = trimmed::<NameServer>)]
    pub name_servers: Vec<NameServer>,

    /// The Service in front of the operator's DNS, in its namespace
    #[arg(long, value_name = "NAME", value_parser = trimmed::<String>)]
    pub dns_service: Option<String>,

    /// Where to serve health and metrics
    #[arg(long, value_name = "ADDRESS", default_value = ":8080", value_parser = dual_stack_address)]
    pub http_listen: SocketAddr,

    /// Where to serve the live page, which has no authentication [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    pub page_listen: Option<SocketAddr>,

    /// How long a lost peer stays Suspect, so that another sidecar can claim it
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = duration(SECOND..=600 * SECOND))]
    pub suspect_timeout: Duration,

    /// How long a peer with no live observer stays Unknown, and served
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration(SECOND..=MONTH))]
    pub unknown_timeout: Duration,

    /// How long an Offline PeerNode is kept
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = duration(SECOND..=120 * MONTH))]
    pub retention: Duration,

    /// How long an Offline PeerNode that a user has labelled is kept, if that is longer
    #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = duration(SECOND..=120 * MONTH))]
    pub labelled_retention: Duration,

    /// The most writes a second, after a burst of five times as many; 0 lifts the limit
    #[arg(long, value_name = "N", default_value = "600", value_parser = number(0..=100_000u32))]
    pub write_rate: u32,

    /// Leave annotated Services alone, and so need no right to write EndpointSlices
    #[arg(long, value_parser = switch)]
    pub no_endpoint_slices: bool,

    /// Label each Node with the networks that its lasting observer is on
    #[arg(long, value_parser = switch)]
    pub node_labels: bool,

    /// Let pods that wait for the peers of their lanyard.dev/near be scheduled, once those are Ready
    #[arg(long, value_parser = switch)]
    pub place_pods: bool,

    /// Run the PeerWorkloads of these namespaces. With an empty list, each only gets a status that says so
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub workload_namespaces: Option<Vec<String>>,

    /// Inject the sidecar that this JSON file describes into pods that ask for one. The chart writes it
    #[arg(long, value_name = "FILE")]
    pub sidecar_template: Option<PathBuf>,

    /// Run a gateway for each SiteLink, from the pod template in this JSON file. The chart writes it
    #[arg(long, value_name = "FILE")]
    pub gateway_template: Option<PathBuf>,

    /// Where to serve the injection webhook
    #[arg(long, value_name = "ADDRESS", default_value = ":8443", value_parser = dual_stack_address)]
    pub webhook_listen: SocketAddr,

    /// How long each of the webhook's certificates is valid. A new one is issued halfway
    #[arg(long, value_name = "DURATION", default_value = "90d", value_parser = duration(20 * SECOND..=120 * MONTH))]
    pub certificate_lifetime: Duration,
}

impl Options {
    /// The flags that decide how long a peer stays in each phase.
    pub fn periods(&self) -> Periods {
        Periods {
            suspect: self.suspect_timeout,
            unknown: self.unknown_timeout,
            retention: self.retention,
            labelled_retention: self.labelled_retention,
        }
    }
}
