//! SSDP: it finds UPnP root devices, and names them from their descriptions.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lanyard_discovery::search::{Config, Details};
use lanyard_discovery::ssdp::{self, PROTOCOL};

use super::context::Context;
use super::protocol::{Parts, Protocol};
use super::search::{self, Finding, Inquirer, Target, http};

/// An office has many devices, and each answers every search. So they get this many times the usual timeout.
const TIMEOUT_FACTOR: u32 = 2;

pub struct Ssdp;

impl Protocol for Ssdp {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    fn extra_wait(&self, peer_timeout: Duration) -> Duration {
        peer_timeout * (TIMEOUT_FACTOR - 1)
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let config = Config::new(context.settings.peer_timeout * TIMEOUT_FACTOR, context.settings.max_peers);
        Ok(Parts::default().with_driver(search::driver(config, Describer, context)))
    }
}

/// Fetches descriptions.
#[derive(Clone)]
struct Describer;

impl Inquirer for Describer {
    type Dialect = ssdp::Ssdp;

    fn ask(&self, target: Target, known: Details) -> BoxFuture<'static, Finding> {
        async move {
            if !target.is_on_link {
                return Finding::Settled(known);
            }
            let response = http::send(target.address, &target.url, http::Request::default()).await;
            let description = response.ok().filter(|response| response.status() == 200);
            match description.and_then(|response| ssdp::description(response.body())) {
                Some(details) => Finding::Settled(details),
                None => Finding::Failed(known),
            }
        }
        .boxed()
    }
}
