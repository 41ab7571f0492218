//! The flags of CHIRP: its groups, and what is offered for the pod's program.

use anyhow::ensure;
use clap::Args;
use lanyard_discovery::chirp::ServiceId;
use lanyard_telemetry::flags::{number, trimmed};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::net::listening::{self, Listeners};

const MAX_GROUPS: usize = 16;
const MAX_GROUP_NAME: usize = 128;

#[derive(Debug, Args)]
pub struct GroupFlags {
    /// The CHIRP groups to take part in, spelled as their hosts spell them
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = group)]
    pub chirp_groups: Vec<String>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Offering services by CHIRP")]
pub struct OfferFlags {
    /// The program's name, as it gives it itself
    #[arg(long, value_name = "CLASS.NAME", value_parser = trimmed::<String>)]
    pub chirp_name: Option<String>,

    /// Its ports, such as control=23999,heartbeat=24000. Each is offered only while something listens there
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = service)]
    pub chirp_services: Vec<(ServiceId, u16)>,
}

/// This host's name, and its services.
pub struct Offer {
    pub name: String,
    pub services: Vec<OfferedService>,
}

#[derive(Clone)]
pub struct OfferedService {
    pub id: ServiceId,
    pub port: u16,
    /// Where the port is listening.
    pub listeners: watch::Receiver<Listeners>,
}

impl Offer {
    /// Even a host that only asks needs a name of its own, to know its own beacons by.
    pub fn nothing() -> Self {
        Self { name: format!("lanyard.{:016x}", fastrand::u64(..)), services: Vec::new() }
    }
}

impl GroupFlags {
    pub fn groups(mut self) -> anyhow::Result<Vec<String>> {
        self.chirp_groups.retain(|group| !group.is_empty());
        ensure!((1..=MAX_GROUPS).contains(&self.chirp_groups.len()), "name 1 to {MAX_GROUPS} groups in --chirp-groups");
        Ok(self.chirp_groups)
    }
}

impl OfferFlags {
    /// Starts following the services' ports, until `leave`.
    pub fn offer(self, leave: &CancellationToken) -> anyhow::Result<Offer> {
        let has_services = !self.chirp_services.is_empty();
        ensure!(self.chirp_name.is_some() == has_services, "give both --chirp-name and --chirp-services");
        let Some(name) = self.chirp_name else { return Ok(Offer::nothing()) };
        let follow = |(id, port)| OfferedService { id, port, listeners: listening::follow(port, leave.clone()) };
        Ok(Offer { name, services: self.chirp_services.into_iter().map(follow).collect() })
    }
}

fn group(text: &str) -> Result<String, String> {
    let name = text.trim();
    if name.len() > MAX_GROUP_NAME {
        return Err(format!("a group's name has at most {MAX_GROUP_NAME} bytes"));
    }
    Ok(name.to_owned())
}

fn service(text: &str) -> Result<(ServiceId, u16), String> {
    let (service, port) = text.split_once(['=', ':']).ok_or("write SERVICE=PORT, such as control=23999")?;
    Ok((service.parse()?, number(1..=u16::MAX)(port)?))
}
