//! `--advertise`: the pod's program as a DNS-SD instance, for players that know only mDNS.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use anyhow::ensure;
use ipnet::Ipv4Net;
use lanyard_discovery::announce;
use lanyard_discovery::mdns::{ANNOUNCED_KEY, Advertisement};

use super::announce::ProgramFlags;
use super::context::Context;
use super::mdns::advertiser;
use super::protocol::{Parts, Protocol};
use crate::net::listening::{self, Listeners};

const MAX_TYPES: usize = 8;
/// The most bytes in one `key=value` of a TXT record.
const MAX_TEXT_ENTRY: usize = 255;

pub struct Advertise;

impl Protocol for Advertise {
    fn name(&self) -> &'static str {
        "advertise"
    }

    /// `--advertise` turns it on.
    fn is_chosen_by_name(&self) -> bool {
        false
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let Some(pod) = &context.pod else { return Ok(Parts::default()) };
        let flags: ProgramFlags = context.flags()?;
        let (Some(name), Some(port)) = (&flags.name, flags.port) else { return Ok(Parts::default()) };
        if flags.advertise.is_empty() {
            return Ok(Parts::default());
        }
        let services = services(&flags.advertise)?;
        let instance = name.split_once(':').map_or(name.as_str(), |(_, instance)| instance).to_owned();
        let mut text = text(&flags.attribute)?;
        if context.is_on(announce::PROTOCOL) {
            // It keeps sidecars from making a second PeerNode of the same program.
            text.insert(ANNOUNCED_KEY.to_owned(), name.clone());
        }

        let describe = move |listeners: &Listeners, own: Ipv4Net| {
            if !listeners.accept_at(own.addr()) {
                return None;
            }
            let address = SocketAddrV4::new(own.addr(), port);
            Some(Advertisement {
                instance: instance.clone(),
                services: services.clone(),
                address,
                host: None,
                text: text.clone(),
            })
        };
        let listeners = listening::follow(port, pod.leave.clone());
        Ok(Parts::default().with_driver(advertiser(listeners, &context.traffic, describe)))
    }
}

/// Each of the services once. They are kept for the life of the process.
fn services(given: &[String]) -> anyhow::Result<Vec<&'static str>> {
    let mut services = given.to_vec();
    services.sort();
    services.dedup();
    ensure!(services.len() <= MAX_TYPES, "--advertise takes up to {MAX_TYPES} types");
    Ok(services.into_iter().map(|service| &*service.leak()).collect())
}

fn text(attributes: &[(String, String)]) -> anyhow::Result<BTreeMap<String, String>> {
    for (key, value) in attributes {
        let fits = key.len() + "=".len() + value.len() <= MAX_TEXT_ENTRY;
        ensure!(
            fits,
            "--attribute {key}: with --advertise, a key and its value may have {MAX_TEXT_ENTRY} bytes together"
        );
    }
    Ok(attributes.iter().cloned().collect())
}
