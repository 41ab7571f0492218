//! What a sidecar offers by CHIRP for its pod's program.

use clap::Args;
use lanyard_discovery::chirp::ServiceId;
use lanyard_telemetry::flags::{number, trimmed};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::listening::{self, Listeners};

pub const MAX_GROUPS: usize = 16;

#[derive(Debug, Args)]
#[command(next_help_heading = "Offering services by CHIRP")]
pub struct OfferOptions {
    /// The program's name, as it gives it itself
    #[arg(long, value_name = "CLASS.NAME", value_parser = trimmed::<String>)]
    pub chirp_name: Option<String>,

    /// Its ports, such as control=23999,heartbeat=24000. Each is offered only while something listens there
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = service)]
    pub chirp_services: Vec<(ServiceId, u16)>,
}

pub struct Offer {
    pub name: String,
    pub services: Vec<(ServiceId, u16, watch::Receiver<Listeners>)>,
}

impl Offer {
    /// Even a host that only asks needs a name of its own, to know its own beacons by.
    pub fn nothing() -> Self {
        Self { name: format!("lanyard.{:016x}", fastrand::u64(..)), services: Vec::new() }
    }
}

impl OfferOptions {
    pub fn offer(&self, leave: &CancellationToken) -> anyhow::Result<Offer> {
        anyhow::ensure!(
            self.chirp_name.is_some() != self.chirp_services.is_empty(),
            "give both --chirp-name and --chirp-services"
        );
        let services =
            self.chirp_services.iter().map(|&(service, port)| (service, port, listening::follow(port, leave.clone())));
        Ok(self.chirp_name.clone().map_or_else(Offer::nothing, |name| Offer { name, services: services.collect() }))
    }
}

fn service(text: &str) -> Result<(ServiceId, u16), String> {
    let (service, port) = text.split_once(['=', ':']).ok_or("write SERVICE=PORT, such as control=23999")?;
    Ok((service.parse()?, number(1..=u16::MAX)(port)?))
}
