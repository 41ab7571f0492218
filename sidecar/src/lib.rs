//! `lanyard-sidecar`: hears peers on this host's networks, and reflects them into Kubernetes.
//!
//! Its folders are its layers, and each imports only those below it:
//!
//! | layer | job |
//! |---|---|
//! | `commands` | The command line, and what each subcommand puts together |
//! | `protocols` | One module for each protocol, and the list of them |
//! | `reflector` | Writes the table of peers as PeerNodes |
//! | `api` | The local API |
//! | `peers` | The table of all peers, and what other sidecars have said |
//! | `net` | Interfaces, networks, sockets, and the loop that drives an engine |
//! | `config` | Flags, the config file, and files that are followed |

mod api;
mod commands;
mod config;
mod net;
mod peers;
mod protocols;
mod reflector;

use std::process::ExitCode;

/// What the simulation, the fuzzers and the generated chart files need. It is no stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::commands::command;
    pub use crate::config::settings;
    pub use crate::net::listening::listener;
    pub use crate::peers::{IgnoreRule, PresentPeers, Sighting};
    pub use crate::protocols::cortex::endpoint::Endpoint;
    pub use crate::protocols::onvif::logins::Login;
    pub use crate::protocols::{expand as expand_protocols, names as protocol_names};
    pub use crate::reflector::{
        Action, Duty, Hearing, Identity, LeaseHolder, LeaseRequest, Ledger, Outcome, Standby, Write,
    };
}

/// The whole program.
pub fn main() -> ExitCode {
    lanyard_telemetry::exit_code(commands::execute(std::env::args_os().collect()))
}
