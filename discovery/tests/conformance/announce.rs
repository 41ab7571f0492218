//! A version 2 node.

use lanyard_discovery::Now;
use lanyard_discovery::announce::wire::{Form, encode};
use lanyard_discovery::announce::{Announcement, Config, Engine, GROUP};
use lanyard_discovery::engine::Socket;

use crate::lan::{OWN_ADDRESS, Protocol};

struct Announce;

conformance_suite!(Announce);

impl Protocol for Announce {
    type Engine = Engine;

    const PORT: u16 = GROUP.port();

    fn engine(_: Now, max_peers: usize) -> Engine {
        let mut config = Config::default();
        config.max_peers = max_peers;
        Engine::new(config, OWN_ADDRESS.parse().unwrap(), 1)
    }

    fn hello(device: u8) -> Vec<u8> {
        frame(device, false)
    }

    fn goodbye(device: u8) -> Option<Vec<u8>> {
        Some(frame(device, true))
    }

    fn socket() -> Socket {
        Socket::Multicast { group: GROUP, hops: 1 }
    }
}

fn frame(device: u8, is_goodbye: bool) -> Vec<u8> {
    let mut announcement = Announcement { name: format!("cam:{device}").into(), port: 8000, ..Announcement::default() };
    let extension = announcement.extension.get_or_insert_default();
    extension.boot_nonce = 7;
    extension.goodbye = is_goodbye;
    extension.attributes.insert("lens".into(), "wide".into());
    encode(&announcement, Form::default())
}
