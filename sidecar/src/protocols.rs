//! The drivers that `--protocols` asks for.

use std::sync::Arc;

use lanyard_discovery::mdns::{self as browsing, Config};

use crate::cli::{Discovery, Protocol};
use crate::directory::Directory;
use crate::krill::{Credentials, Servers};
use crate::networks::{Outputs, Starter};
use crate::{announce, chirp, krill, mdns};

/// What the drivers need beyond their flags.
pub struct Setup {
    pub announce: announce::Settings,
    pub chirp: (chirp::Offer, Directory),
    pub krill: Arc<Servers>,
}

impl Setup {
    /// For a process that offers nothing by CHIRP, makes no Krill handshake, and consults no cluster.
    pub fn alone(options: &Discovery, announce: announce::Settings, outputs: &Outputs) -> anyhow::Result<Self> {
        let credentials = options.krill_folder().map(Credentials::read).transpose()?.unwrap_or_default();
        let krill = Servers::new(credentials, None, outputs.clone())?;
        Ok(Self { announce, chirp: (chirp::Offer::nothing(), Directory::empty()), krill })
    }

    /// Cortex has none: it lives on a socket, and not on a network.
    pub fn drivers(self, options: &Discovery, outputs: &Outputs) -> anyhow::Result<Vec<Starter>> {
        let Self { announce, chirp: (offer, directory), krill: servers } = self;
        let mut drivers: Vec<Starter> = Vec::new();
        if options.speaks(Protocol::Announce) {
            drivers.push(announce::starter(announce, outputs));
        }
        if options.speaks(Protocol::Mdns) {
            let (config, table) = (Config::new(options.mdns_types.clone(), options.max_peers), outputs.table.clone());
            let publish = move |subnet, event| table.publish(subnet, browsing::PROTOCOL, event);
            drivers.push(mdns::browser(browsing::PROTOCOL, config, outputs, publish));
        }
        if options.speaks(Protocol::Chirp) {
            drivers.push(chirp::starter(options, offer, directory, outputs)?);
        }
        if options.speaks(Protocol::Krill) {
            drivers.push(krill::starter(options, servers, outputs));
        }
        Ok(drivers)
    }
}
