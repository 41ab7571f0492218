//! Each protocol's two ends, behind one interface.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;
use std::time::Instant;

use lanyard_discovery::announce::{self, Announcement, Key, Via};
use lanyard_discovery::chirp::{self, Medium};
use lanyard_discovery::{Now, PeerEvent, krill, mdns};
use serde_json::json;

use crate::time::SECOND;

pub const MAX_PEERS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Announce { is_signed: bool },
    Mdns,
    Chirp,
    Krill,
}

/// A datagram on the simulated network.
#[derive(Clone)]
pub struct Packet {
    pub from: Ipv4Addr,
    /// The one receiver, or `None` if the packet goes to all.
    pub to: Option<Ipv4Addr>,
    pub medium: Medium,
    pub bytes: Rc<[u8]>,
}

/// The protocol logic of one sidecar or device. A Krill device has no engine, and only repeats its `Beacon`.
pub enum Engine {
    Announce(Box<announce::Engine>),
    Browser(Box<mdns::Engine>),
    Responder(Box<mdns::Responder>),
    Chirp(Box<chirp::Engine>),
    Krill(Box<krill::Engine>),
    Beacon { bytes: Vec<u8>, due: Instant },
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Announce { .. } => announce::PROTOCOL,
            Self::Mdns => mdns::PROTOCOL,
            Self::Chirp => chirp::PROTOCOL,
            Self::Krill => krill::PROTOCOL,
        }
    }

    /// Makes the engine of a sidecar, which listens for devices.
    pub fn listener(self, now: Now, address: Ipv4Addr, seed: u64) -> Engine {
        match self {
            Self::Announce { is_signed } => {
                let mut engine = announcer(is_signed, address, seed);
                engine.solicit(now);
                Engine::Announce(engine)
            }
            Self::Mdns => {
                let config = mdns::Config::new(vec!["_rtsp._tcp".parse().unwrap()], MAX_PEERS);
                Engine::Browser(mdns::Engine::new(config, now.instant, seed).into())
            }
            Self::Chirp => Engine::Chirp(satellite(now, "sidecar", seed)),
            Self::Krill => Engine::Krill(krill::Engine::new(krill::Config::new(15 * SECOND, MAX_PEERS), seed).into()),
        }
    }

    /// Makes the engine of a device, which announces itself.
    pub fn device(self, now: Now, address: Ipv4Addr, name: &str, seed: u64) -> Engine {
        match self {
            Self::Announce { is_signed } => {
                let mut engine = announcer(is_signed, address, seed);
                let announcement =
                    Announcement { name: format!("cam:{name}").into(), port: 8000, ..Announcement::default() };
                engine.announce(now, announcement);
                Engine::Announce(engine)
            }
            Self::Mdns => {
                let advertisement = mdns::Advertisement {
                    instance: name.into(),
                    services: vec!["rtsp"],
                    address: SocketAddrV4::new(address, 554),
                    host: None,
                    text: Default::default(),
                };
                let mut responder = mdns::Responder::new(seed);
                responder.advertise(now.instant, Some(advertisement));
                Engine::Responder(responder.into())
            }
            Self::Chirp => {
                let mut engine = satellite(now, name, seed);
                engine.set_offers([("control".parse().unwrap(), 9000)].into());
                Engine::Chirp(engine)
            }
            Self::Krill => {
                let beacon = json!({
                    "timestamp": 1,
                    "installId": name,
                    "host": name,
                    "port": 8442,
                    "sessionId": seed.to_string(),
                    "platform": "X",
                });
                Engine::Beacon { bytes: beacon.to_string().into(), due: now.instant }
            }
        }
    }
}

fn announcer(is_signed: bool, address: Ipv4Addr, seed: u64) -> Box<announce::Engine> {
    let mut config = announce::Config::default();
    config.max_peers = MAX_PEERS;
    if is_signed {
        config.key = Some(Key::new(b"a key that is long enough").unwrap());
    }
    announce::Engine::new(config, format!("{address}/24").parse().unwrap(), seed).into()
}

fn satellite(now: Now, name: &str, seed: u64) -> Box<chirp::Engine> {
    let config = chirp::Config::new(vec!["lab".into()], name.into(), 15 * SECOND, MAX_PEERS);
    let mut engine = chirp::Engine::new(config, seed);
    engine.restart(now.instant);
    engine.into()
}

impl Engine {
    /// Takes in a packet. An engine may drop it, which is no fault of the simulation.
    pub fn hear(&mut self, now: Now, Packet { from, to, medium, bytes }: &Packet) {
        let source = SocketAddrV4::new(*from, 5353);
        let via = if to.is_some() { Via::Unicast } else { Via::Multicast };
        match self {
            Self::Announce(engine) => {
                let _ = engine.handle_datagram(now, source, via, bytes);
            }
            Self::Browser(engine) => {
                let _ = engine.handle_datagram(now.instant, source.into(), bytes);
            }
            Self::Responder(engine) => {
                let _ = engine.handle_datagram(now.instant, source.into(), bytes);
            }
            Self::Chirp(engine) => {
                let _ = engine.handle_datagram(now.instant, *from, *medium, bytes);
            }
            Self::Krill(engine) => {
                let _ = engine.handle_datagram(now, *from, bytes);
            }
            Self::Beacon { .. } => {}
        }
    }

    pub fn say_goodbye(&mut self, now: Now) {
        match self {
            Self::Announce(engine) => engine.withdraw(now),
            Self::Responder(engine) => engine.advertise(now.instant, None),
            Self::Chirp(engine) => engine.set_offers([].into()),
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Announce(engine) => engine.deadline(),
            Self::Browser(engine) => engine.deadline(),
            Self::Responder(engine) => engine.deadline(),
            Self::Chirp(engine) => engine.deadline(),
            Self::Krill(engine) => engine.deadline(),
            Self::Beacon { due, .. } => Some(*due),
        }
    }

    /// Runs its timers, and returns what it sends. `is_open` says whether a connection to an address would work.
    pub fn step(&mut self, now: Now, from: Ipv4Addr, is_open: impl Fn(Ipv4Addr) -> bool) -> Vec<Packet> {
        let packet = |bytes: Vec<u8>| Packet { from, to: None, medium: Medium::Multicast, bytes: bytes.into() };
        match self {
            Self::Announce(engine) => {
                engine.handle_timeout(now);
                let addressed = |sent: announce::Transmit| Packet {
                    to: Some(*sent.to.ip()).filter(|to| !to.is_multicast()),
                    ..packet(sent.bytes)
                };
                std::iter::from_fn(|| engine.poll_transmit()).map(addressed).collect()
            }
            Self::Browser(engine) => {
                engine.handle_timeout(now.instant);
                std::iter::from_fn(|| engine.poll_transmit()).map(packet).collect()
            }
            Self::Responder(engine) => {
                engine.handle_timeout(now.instant);
                std::iter::from_fn(|| engine.poll_transmit()).map(|(bytes, _)| packet(bytes)).collect()
            }
            Self::Chirp(engine) => {
                engine.handle_timeout(now.instant);
                std::iter::from_fn(|| engine.poll_transmit())
                    .map(|(medium, bytes)| Packet { medium, ..packet(bytes) })
                    .collect()
            }
            Self::Krill(engine) => {
                engine.handle_timeout(now);
                while let Some((id, address)) = engine.poll_check() {
                    engine.handle_check(now.instant, &id, is_open(*address.ip()));
                }
                std::iter::from_fn(|| engine.poll_transmit()).map(packet).collect()
            }
            Self::Beacon { bytes, due } if *due <= now.instant => {
                *due = now.instant + 5 * SECOND;
                vec![packet(bytes.clone())]
            }
            Self::Beacon { .. } => Vec::new(),
        }
    }

    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        match self {
            Self::Announce(engine) => engine.poll_event(),
            Self::Browser(engine) => engine.poll_event(),
            Self::Chirp(engine) => engine.poll_event(),
            Self::Krill(engine) => engine.poll_event(),
            Self::Responder(_) | Self::Beacon { .. } => None,
        }
    }
}
