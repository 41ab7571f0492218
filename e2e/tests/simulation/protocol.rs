//! Each protocol's two ends: the engine of a sidecar, and a device.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use lanyard_discovery::announce::{self, Announcement, Key};
use lanyard_discovery::chirp::wire::{Beacon, Kind};
use lanyard_discovery::{Now, chirp, gige, krill, mdns};
use lanyard_e2e::device::mdns_packet;
use serde_json::json;

use crate::node::{Answer, Driven, Node, Packet, Script};
use crate::time::SECOND;

pub const PEER_TIMEOUT: Duration = Duration::from_secs(15);
const MDNS_GROUP: SocketAddrV4 = SocketAddrV4::new(mdns::GROUP_V4, mdns::PORT);

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Announce {
        is_signed: bool,
    },
    /// Its devices follow the specification, unless they have a fault.
    Mdns(Option<MdnsFault>),
    Chirp,
    Krill,
    Gige,
}

/// How an mDNS device departs from the specification. None of these probes for its name, or says goodbye.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MdnsFault {
    IgnoresSrv,
    ReadsOneQuestion,
    AnswersByUnicast,
}

impl MdnsFault {
    pub const ALL: [Self; 3] = [Self::IgnoresSrv, Self::ReadsOneQuestion, Self::AnswersByUnicast];
}

impl Protocol {
    pub fn draw(rng: &mut fastrand::Rng) -> Self {
        match rng.u8(..7) {
            0 | 1 => Self::Announce { is_signed: rng.bool() },
            2 => Self::Mdns(None),
            3 => Self::Mdns(rng.choice(MdnsFault::ALL)),
            4 => Self::Chirp,
            5 => Self::Krill,
            _ => Self::Gige,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Announce { .. } => announce::PROTOCOL,
            Self::Mdns(_) => mdns::PROTOCOL,
            Self::Chirp => chirp::PROTOCOL,
            Self::Krill => krill::PROTOCOL,
            Self::Gige => gige::PROTOCOL,
        }
    }

    /// How long a device may stay silent.
    pub fn timeout(self) -> Duration {
        if matches!(self, Self::Mdns(_)) { mdns::LOST_AFTER } else { PEER_TIMEOUT }
    }

    /// Makes the engine of a sidecar, which listens for devices.
    pub fn listener(self, now: Now, address: Ipv4Addr, max_peers: usize, seed: u64) -> Box<dyn Node> {
        let timeout = self.timeout();
        match self {
            Self::Announce { is_signed } => Driven::start(announcer(is_signed, address, max_peers, seed), now, address),
            Self::Mdns(_) => {
                let config = mdns::Config::new(vec!["_rtsp._tcp".parse().unwrap()], max_peers);
                Driven::start(mdns::Engine::new(config, now.instant, seed), now, address)
            }
            Self::Chirp => Driven::start(satellite(&format!("sidecar.{address}"), max_peers, seed), now, address),
            Self::Krill => {
                let mut node =
                    Driven::start(krill::Engine::new(krill::Config::new(timeout, max_peers), seed), now, address);
                node.connect = |engine, now, is_open| {
                    while let Some((id, address)) = engine.poll_check() {
                        engine.handle_check(now.instant, &id, is_open(*address.ip()));
                    }
                };
                node
            }
            Self::Gige => Driven::start(gige::Engine::new(gige::Config::new(timeout, max_peers)), now, address),
        }
    }

    /// Makes a device. `number` is its identity.
    pub fn device(self, now: Now, address: Ipv4Addr, number: u8, seed: u64) -> Box<dyn Node> {
        let name = format!("d{number}");
        let script = |to: SocketAddrV4, bytes: Vec<u8>, answer: Answer| Script {
            hello: Packet { from: SocketAddrV4::new(address, to.port()), to, bytes: bytes.into() },
            due: Some(now.instant),
            interval: None,
            answer,
            outbox: Vec::new(),
        };
        match self {
            Self::Announce { is_signed } => {
                let mut node = Driven::start(announcer(is_signed, address, 8, seed), now, address);
                let name = format!("cam:{name}").into();
                node.engine.announce(now, Announcement { name, port: 8000, ..Announcement::default() });
                node.goodbye = announce::Engine::withdraw;
                node
            }
            Self::Mdns(None) => {
                let advertisement = mdns::Advertisement {
                    instance: name,
                    services: vec!["rtsp"],
                    address: SocketAddrV4::new(address, 554),
                    host: None,
                    text: Default::default(),
                };
                let mut node = Driven::start(mdns::Responder::new(seed), now, address);
                node.engine.advertise(now.instant, Some(advertisement));
                node.goodbye = |responder, now| responder.advertise(now.instant, None);
                node
            }
            Self::Mdns(Some(fault)) => {
                let bytes = mdns_packet(&name, "_rtsp._tcp", address, 554).unwrap();
                Box::new(script(MDNS_GROUP, bytes, Box::new(move |packet| fault.answer(&name, packet))))
            }
            Self::Chirp => {
                let mut node = Driven::start(satellite(&name, 8, seed), now, address);
                node.engine.set_offers([("control".parse().unwrap(), 9000)].into());
                node.goodbye = |engine, _| engine.set_offers([].into());
                // Devices do not hear each other here, so one's REQUEST must not seem to stand in for a sidecar's.
                node.is_sent = |bytes| Beacon::decode(bytes).is_some_and(|beacon| beacon.kind != Kind::Request);
                node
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
                let script =
                    script(SocketAddrV4::new(krill::GROUP, krill::PORT), beacon.to_string().into(), Box::new(|_| None));
                Box::new(Script { interval: Some(5 * SECOND), ..script })
            }
            Self::Gige => {
                let mut payload = [0; 248];
                payload[10..16].copy_from_slice(&[2, 0, 0, 0, 0, number]);
                let bytes = [&[0, 0, 0, 3, 0, 248, 0xff, 0xff], &payload[..]].concat();
                let script =
                    script(SocketAddrV4::new(address, gige::PORT), bytes, Box::new(|packet| Some(packet.from)));
                Box::new(Script { due: None, ..script })
            }
        }
    }
}

impl MdnsFault {
    /// Where the instance `name` sends its answer to a packet, if it has one.
    fn answer(self, name: &str, packet: &Packet) -> Option<SocketAddrV4> {
        let query = Message::from_vec(&packet.bytes).ok()?;
        let instance = format!("{name}._rtsp._tcp.local.");
        let is_known = query.answers.iter().any(|known| known.data.to_string() == instance);
        let read = if self == Self::ReadsOneQuestion { 1 } else { usize::MAX };
        let is_asked = query.queries.iter().take(read).any(|question| match question.query_type() {
            RecordType::PTR => question.name().to_ascii() == "_rtsp._tcp.local." && !is_known,
            _ => self != Self::IgnoresSrv && question.name().to_ascii() == instance,
        });
        let is_by_unicast = self == Self::AnswersByUnicast || packet.from.port() != mdns::PORT;
        is_asked.then_some(if is_by_unicast { packet.from } else { MDNS_GROUP })
    }
}

fn announcer(is_signed: bool, address: Ipv4Addr, max_peers: usize, seed: u64) -> announce::Engine {
    let mut config = announce::Config::default();
    config.max_peers = max_peers;
    if is_signed {
        config.key = Some(Key::new(b"a key that is long enough").unwrap());
    }
    announce::Engine::new(config, format!("{address}/24").parse().unwrap(), seed)
}

fn satellite(name: &str, max_peers: usize, seed: u64) -> chirp::Engine {
    chirp::Engine::new(chirp::Config::new(vec!["lab".into()], name.into(), 15 * SECOND, max_peers), seed)
}
