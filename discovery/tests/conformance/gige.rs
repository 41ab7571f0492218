//! A camera that has a MAC address.

use lanyard_discovery::Now;
use lanyard_discovery::engine::{Socket, Transmit};
use lanyard_discovery::gige::{self, Config, Engine};

use crate::lan::{Device, PEER_TIMEOUT, Protocol};

struct Gige;

conformance_suite!(Gige);

impl Protocol for Gige {
    type Engine = Engine;

    const PORT: u16 = gige::PORT;

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(PEER_TIMEOUT, max_peers))
    }

    fn hello(device: Device) -> Vec<u8> {
        let mut payload = [0; 248];
        payload[10..16].copy_from_slice(&[2, 0, 0, 0, 0, device.name]);
        payload[104..108].copy_from_slice(b"Dome");
        [&[0, 0, 0, 3, 0, 248, 0xff, 0xff], &payload[..]].concat()
    }

    fn goodbye(_: Device) -> Option<Vec<u8>> {
        None
    }

    fn answer(device: Device, _: &Transmit) -> Option<(Socket, Vec<u8>)> {
        Some((Self::socket(), Self::hello(device)))
    }
}
