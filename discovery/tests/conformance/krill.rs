//! A server that repeats its beacon.

use lanyard_discovery::Now;
use lanyard_discovery::krill::{self, Config, Engine};
use serde_json::json;

use crate::lan::{PEER_TIMEOUT, Protocol};

struct Krill;

conformance_suite!(Krill);

impl Protocol for Krill {
    type Engine = Engine;

    const PORT: u16 = krill::PORT;

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(PEER_TIMEOUT, max_peers), 1)
    }

    fn hello(device: u8) -> Vec<u8> {
        let id = format!("server-{device}");
        let beacon =
            json!({"timestamp": 1, "installId": id, "host": "pi", "port": 8442, "platform": "HEADLESS_SERVER"});
        beacon.to_string().into()
    }

    fn goodbye(_: u8) -> Option<Vec<u8>> {
        None
    }

    fn drive(engine: &mut Engine, now: Now) {
        while let Some((id, _)) = engine.poll_check() {
            engine.handle_check(now.instant, &id, false);
        }
    }
}
