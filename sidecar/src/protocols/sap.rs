//! SAP: it finds the multicast streams that AES67, Dante and other senders announce.

use std::time::Duration;

use lanyard_discovery::sap::{Config, Engine, FIRST_TIMEOUT, PROTOCOL};

use super::context::Context;
use super::protocol::{Parts, Protocol};

pub struct Sap;

impl Protocol for Sap {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    /// A sender cannot be asked, and a new sidecar does not know its interval.
    fn extra_wait(&self, _peer_timeout: Duration) -> Duration {
        FIRST_TIMEOUT
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let config = Config::new(context.settings.peer_timeout, context.settings.max_peers);
        Ok(Parts::default().with_driver(context.drive(PROTOCOL, move |_| Engine::new(config.clone()))))
    }
}
