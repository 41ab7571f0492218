//! The command line.

use std::path::PathBuf;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};
use kube::core::Selector;
use lanyard_crds::names::dns_label;
use lanyard_crds::{PeerAddress, Phase, Role};

/// Lists the devices that Lanyard has found, and says why one is missing.
#[derive(Debug, Parser)]
#[command(name = "kubectl-lanyard", bin_name = "kubectl lanyard", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Cluster")]
pub struct Connection {
    /// The kubeconfig file [default: those in KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,

    /// The kubeconfig's context to use
    #[arg(long, global = true, value_name = "NAME")]
    pub context: Option<String>,

    /// Where Lanyard is installed. Only doctor needs it, and finds it by itself
    #[arg(long, short, global = true, value_name = "NAMESPACE")]
    pub namespace: Option<String>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// List peers
    #[command(visible_alias = "get")]
    Peers(Peers),
    /// List the peers' streams, or print them for a player
    Streams(Streams),
    /// List the Devices that have been declared, and say which are down
    Devices(Devices),
    /// Print a Device for a peer, or for each of them, to keep in Git and give to `kubectl apply`
    Declare(Declare),
    /// Show each site with its networks, peers and links, and then the Devices
    Tree(Filters),
    /// Say where a peer is. It exits with 1 unless exactly one Ready peer has the address
    Resolve {
        /// [SITE:]NAMESPACE:INSTANCE, where SITE is an id or a name; only the instance; or a Device's name
        #[arg(value_parser = address)]
        address: String,
    },
    /// Check the whole path from the LAN to DNS, and say how to mend each fault. It exits with 1 if there is one
    Doctor(Doctor),
    /// Print a script that completes these commands
    #[command(alias = "completions")]
    Completion {
        /// With kubectl, save it as kubectl_complete-lanyard on your PATH. The others complete `kubectl-lanyard`
        #[arg(ignore_case = true)]
        shell: Shell,
    },
    #[command(name = "__complete", hide = true, disable_help_flag = true)]
    Complete {
        #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
        words: Vec<String>,
    },
}

/// Which peers to list.
#[derive(Debug, Args)]
#[command(about = None, long_about = None)]
pub struct Filters {
    /// Only those of these sites, by name or id
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub site: Vec<String>,

    /// Only those with one of these roles
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = Choice::new(&Role::ALL, Role::as_str))]
    pub role: Vec<Role>,

    /// Only those heard by one of these protocols
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub protocol: Vec<String>,

    /// Only those in one of these phases
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = Choice::new(&PHASES, Phase::as_str))]
    pub phase: Vec<Phase>,

    /// Only those whose labels match, as in owner=news,rack in (a,b)
    #[arg(long, short = 'l', value_name = "SELECTOR", value_parser = selector)]
    pub selector: Option<Selector>,
}

#[derive(Debug, Args)]
pub struct Peers {
    #[command(flatten)]
    pub filters: Filters,

    /// After the list, print each change
    #[arg(long, short)]
    pub watch: bool,

    /// The format, if not a table
    #[arg(long, short, value_name = "FORMAT", ignore_case = true)]
    pub output: Option<Output>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Output {
    Wide,
    Json,
    Yaml,
    Name,
}

#[derive(Debug, Args)]
pub struct Devices {
    /// Only those whose labels match, as in owner=news,rack in (a,b)
    #[arg(long, short = 'l', value_name = "SELECTOR", value_parser = selector)]
    pub selector: Option<Selector>,

    /// The format, if not a table
    #[arg(long, short, value_name = "FORMAT", ignore_case = true)]
    pub output: Option<Output>,
}

#[derive(Debug, Args)]
pub struct Declare {
    /// [SITE:]NAMESPACE:INSTANCE, only the instance, an IP address, a DNS name or a PeerNode's name
    #[arg(value_name = "PEER", value_parser = device, required_unless_present = "all", conflicts_with = "all")]
    pub peer: Option<String>,

    /// The Device's name, which is one DNS label [default: made from the peer's]
    #[arg(value_name = "NAME", value_parser = device_name)]
    pub name: Option<String>,

    /// Print one for every machine that has no Device yet, as a first inventory
    #[arg(long)]
    pub all: bool,

    #[command(flatten)]
    pub filters: Filters,
}

#[derive(Debug, Args)]
pub struct Streams {
    /// Only those of this peer: [SITE:]NAMESPACE:INSTANCE, the instance, or its DNS, PeerNode or Device name
    #[arg(value_name = "PEER", value_parser = device)]
    pub peer: Option<String>,

    /// Only those with this name
    #[arg(value_name = "STREAM", value_parser = device)]
    pub stream: Option<String>,

    #[command(flatten)]
    pub filters: Filters,

    /// The format, if not a table
    #[arg(long, short, value_name = "FORMAT", ignore_case = true)]
    pub output: Option<StreamOutput>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum StreamOutput {
    Wide,
    Json,
    Yaml,
    /// The URL of each, one a line
    Url,
    /// The session description of one, for ffmpeg
    Sdp,
    /// A playlist, for VLC
    M3u,
}

#[derive(Debug, Args)]
pub struct Doctor {
    /// Follow one device, by its IP address, its name, its DNS name or its Device, and stop at the first broken step
    #[arg(value_name = "ADDRESS-OR-NAME", value_parser = device)]
    pub device: Option<String>,

    /// Ask this server for the zone, by TCP [default: each operator pod, through a port-forward]
    #[arg(long, value_name = "HOST:PORT")]
    pub dns_server: Option<String>,

    /// The zone [default: the operator's]
    #[arg(long)]
    pub zone: Option<String>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Shell {
    Kubectl,
    Bash,
    Zsh,
    Fish,
    Powershell,
}

const PHASES: [Phase; 4] = [Phase::Online, Phase::Suspect, Phase::Unknown, Phase::Offline];

/// Checks that the text is a peer's address. It stays text, because `resolve` tries several readings of it.
fn address(text: &str) -> Result<String, String> {
    match text.parse::<PeerAddress>() {
        Ok(_) => Ok(text.trim().to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

fn device(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        "" => Err("give an IP address or a name"),
        text => Ok(text.to_owned()),
    }
}

fn device_name(text: &str) -> Result<String, String> {
    let name = text.trim().to_ascii_lowercase();
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if is_plain && (1..=63).contains(&name.len()) && name.trim_matches('-') == name {
        return Ok(name);
    }
    Err(format!("write up to 63 letters, digits and hyphens, such as {}", dns_label(text)))
}

/// As with kubectl, an empty selector matches everything.
fn selector(text: &str) -> Result<Selector, String> {
    if text.trim().is_empty() { Ok(Selector::default()) } else { lanyard_cluster::selector::parse(text) }
}

/// Parses one of a few values by its name, in any letter case.
#[derive(Clone)]
struct Choice<T: 'static> {
    values: &'static [T],
    name_of: fn(T) -> &'static str,
}

impl<T: Copy> Choice<T> {
    fn new(values: &'static [T], name_of: fn(T) -> &'static str) -> Self {
        Self { values, name_of }
    }

    fn names(&self) -> impl Iterator<Item = &'static str> {
        self.values.iter().copied().map(self.name_of)
    }

    fn find(&self, text: &str) -> Result<T, String> {
        let found = self.values.iter().copied().find(|&value| (self.name_of)(value).eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| format!("choose from: {}", self.names().collect::<Vec<_>>().join(", ")))
    }
}

impl<T: Copy + Send + Sync> TypedValueParser for Choice<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &std::ffi::OsStr,
    ) -> Result<T, clap::Error> {
        // clap takes a function as a parser, and adds the flag and the value to its error.
        let choice = self.clone();
        let find = move |text: &str| choice.find(text);
        find.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.names().map(PossibleValue::new)))
    }
}
