//! A version 2 node.

use std::time::Duration;

use lanyard_discovery::Now;
use lanyard_discovery::announce::wire::{Form, encode};
use lanyard_discovery::announce::{Announcement, Config, DEFAULT_INTERVAL, Engine, GROUP};
use lanyard_discovery::engine::{Socket, Transmit};

use crate::lan::{Device, OWN_ADDRESS, Protocol};

struct Announce;

conformance_suite!(Announce);

impl Protocol for Announce {
    type Engine = Engine;

    const PORT: u16 = GROUP.port();
    const BEAT: Option<Duration> = Some(DEFAULT_INTERVAL);

    fn engine(_: Now, max_peers: usize) -> Engine {
        let mut config = Config::default();
        config.max_peers = max_peers;
        Engine::new(config, OWN_ADDRESS.parse().unwrap(), 1)
    }

    fn hello(device: Device) -> Vec<u8> {
        frame(device, false)
    }

    fn goodbye(device: Device) -> Option<Vec<u8>> {
        Some(frame(device, true))
    }

    /// An engine that only listens sends nothing but solicits.
    fn answer(device: Device, solicit: &Transmit) -> Option<(Socket, Vec<u8>)> {
        Some((solicit.socket, Self::hello(device)))
    }

    fn socket() -> Socket {
        Socket::Multicast { group: GROUP, hops: 1 }
    }
}

fn frame(device: Device, is_goodbye: bool) -> Vec<u8> {
    let mut announcement =
        Announcement { name: format!("cam:{}", device.name).into(), port: 8000, ..Announcement::default() };
    let extension = announcement.extension.get_or_insert_default();
    extension.boot_nonce = u32::from(device.host) + 1;
    extension.goodbye = is_goodbye;
    extension.attributes.insert("lens".into(), "wide".into());
    encode(&announcement, Form::default())
}
