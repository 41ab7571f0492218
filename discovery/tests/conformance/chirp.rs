//! A host that has one service, and no heartbeats.

use lanyard_discovery::Now;
use lanyard_discovery::chirp::wire::{Beacon, Kind, Uuid};
use lanyard_discovery::chirp::{self, Config, Engine};
use lanyard_discovery::engine::{Socket, Transmit};

use crate::lan::{Device, PEER_TIMEOUT, Protocol};

struct Chirp;

conformance_suite!(Chirp);

impl Protocol for Chirp {
    type Engine = Engine;

    const PORT: u16 = chirp::PORT;

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(vec!["lab".into()], "sidecar".into(), PEER_TIMEOUT, max_peers), 1)
    }

    fn hello(device: Device) -> Vec<u8> {
        beacon(Kind::Offer, device)
    }

    fn goodbye(device: Device) -> Option<Vec<u8>> {
        Some(beacon(Kind::Depart, device))
    }

    fn answer(device: Device, question: &Transmit) -> Option<(Socket, Vec<u8>)> {
        let request = Beacon::decode(&question.bytes)?;
        (request.service.to_string() == "control").then(|| (Self::socket(), Self::hello(device)))
    }
}

fn beacon(kind: Kind, device: Device) -> Vec<u8> {
    let [group, _] = Uuid::both_of("lab");
    Beacon { kind, group, host: Uuid([device.name; 16]), service: "control".parse().unwrap(), port: 9000 }.encode()
}
