//! A host that has one service, and no heartbeats.

use lanyard_discovery::Now;
use lanyard_discovery::chirp::wire::{Beacon, Kind, Uuid};
use lanyard_discovery::chirp::{self, Config, Engine};

use crate::lan::{PEER_TIMEOUT, Protocol};

struct Chirp;

conformance_suite!(Chirp);

impl Protocol for Chirp {
    type Engine = Engine;

    const PORT: u16 = chirp::PORT;

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(vec!["lab".into()], "sidecar".into(), PEER_TIMEOUT, max_peers), 1)
    }

    fn hello(device: u8) -> Vec<u8> {
        beacon(Kind::Offer, device)
    }

    fn goodbye(device: u8) -> Option<Vec<u8>> {
        Some(beacon(Kind::Depart, device))
    }
}

fn beacon(kind: Kind, device: u8) -> Vec<u8> {
    let [group, _] = Uuid::both_of("lab");
    Beacon { kind, group, host: Uuid([device; 16]), service: "control".parse().unwrap(), port: 9000 }.encode()
}
