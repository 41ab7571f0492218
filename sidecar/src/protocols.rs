//! The drivers that `--protocols` asks for.

use futures::FutureExt;
use lanyard_discovery::mdns::{self as browsing, Config};

use crate::cli::{Discovery, Protocol};
use crate::networks::{Network, Outputs, Starter};
use crate::{announce, mdns};

pub fn drivers(options: &Discovery, announce: announce::Settings, outputs: &Outputs) -> Vec<Starter> {
    let mut drivers: Vec<Starter> = Vec::new();
    if options.protocols.contains(&Protocol::Announce) {
        let outputs = outputs.clone();
        drivers.push(Box::new(move |Network { address, links, stop }| {
            announce::Driver::new(announce.clone(), address, outputs.clone()).run(links, stop).boxed()
        }));
    }
    if options.protocols.contains(&Protocol::Mdns) {
        let (config, table) = (Config::new(options.mdns_types.clone(), options.max_peers), outputs.table.clone());
        let publish = move |subnet, event| table.publish(subnet, browsing::PROTOCOL, event);
        drivers.push(mdns::browser(browsing::PROTOCOL, config, outputs, publish));
    }
    drivers
}
