//! A server that repeats its beacon, and one that has a platform but speaks only when it is probed.

use std::net::Ipv4Addr;
use std::time::Duration;

use lanyard_discovery::Now;
use lanyard_discovery::engine::{Socket, Transmit};
use lanyard_discovery::krill::{self, Config, Engine};
use serde_json::json;

use crate::lan::{Device, PEER_TIMEOUT, Protocol};

struct Krill<const REPEATS: bool>;

mod repeating {
    conformance_suite!(super::Krill<true>);
}

mod only_answering {
    conformance_suite!(super::Krill<false>);
}

impl<const REPEATS: bool> Protocol for Krill<REPEATS> {
    type Engine = Engine;

    const PORT: u16 = krill::PORT;
    const BEAT: Option<Duration> = if REPEATS { Some(Duration::from_secs(5)) } else { None };
    const LOST_WITHIN: Duration = Duration::from_secs(if REPEATS { 16 } else { 35 });

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(PEER_TIMEOUT, max_peers), 1)
    }

    fn hello(device: Device) -> Vec<u8> {
        let id = format!("server-{}", device.name);
        let beacon =
            json!({"timestamp": 1, "installId": id, "host": "pi", "port": 8442, "platform": "HEADLESS_SERVER"});
        beacon.to_string().into()
    }

    fn goodbye(_: Device) -> Option<Vec<u8>> {
        None
    }

    fn answer(device: Device, probe: &Transmit) -> Option<(Socket, Vec<u8>)> {
        let has_platform = String::from_utf8_lossy(&probe.bytes).contains("platform");
        has_platform.then(|| (Self::socket(), Self::hello(device)))
    }

    fn drive(engine: &mut Engine, now: Now, is_running: &dyn Fn(Ipv4Addr) -> bool) {
        while let Some((id, address)) = engine.poll_check() {
            engine.handle_check(now.instant, &id, is_running(*address.ip()));
        }
    }
}
