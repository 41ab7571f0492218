//! The flags of the Cortex service.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use clap::Args;
use lanyard_discovery::cortex::SOCKET;
use lanyard_telemetry::flags::{port_range, switch};

#[derive(Debug, Args)]
pub struct SocketFlags {
    /// The socket of the Cortex discovery service
    #[arg(long, value_name = "SOCKET", default_value = SOCKET, value_parser = socket_path)]
    pub cortex_socket: PathBuf,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Serving Cortex")]
pub struct ServiceFlags {
    /// Offer each topic on a TCP port, so that subscribers in other pods can find and reach it
    #[arg(long, value_parser = switch)]
    pub cortex_relay: bool,

    /// The ports for that
    #[arg(long, value_name = "FIRST-LAST", default_value = "15000-19999", value_parser = port_range)]
    pub cortex_ports: RangeInclusive<u16>,

    /// Let a SHUTDOWN request remove every topic
    #[arg(long, value_parser = switch)]
    pub cortex_allow_shutdown: bool,
}

/// Reads a path, or a ZeroMQ address as Cortex's own settings write it.
fn socket_path(text: &str) -> Result<PathBuf, &'static str> {
    let path = text.trim().strip_prefix("ipc://").unwrap_or(text.trim());
    if path.is_empty() || path.contains("://") {
        return Err("write a socket's path, or an ipc:// address");
    }
    Ok(path.into())
}
