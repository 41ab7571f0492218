//! GigE Vision: it finds machine-vision cameras.

use lanyard_discovery::gige::{Config, Engine, PROTOCOL};

use super::context::Context;
use super::protocol::{Parts, Protocol};

pub struct Gige;

impl Protocol for Gige {
    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn needs_no_setting(&self) -> bool {
        true
    }

    fn start(&self, context: &Context) -> anyhow::Result<Parts> {
        let config = Config::new(context.settings.peer_timeout, context.settings.max_peers);
        Ok(Parts::default().with_driver(context.drive(PROTOCOL, move |_| Engine::new(config.clone()))))
    }
}
