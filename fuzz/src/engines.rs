//! The engines, each through a series of datagrams and the time between them.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use lanyard_discovery::announce::wire::{self, Form};
use lanyard_discovery::{Now, PeerEvent, PeerId, announce, chirp, krill, mdns};
use lanyard_e2e::device::{Device, mdns_packet};

use crate::input::{CUT, captured, pieces};
use crate::target::{Target, check};

const MAX_PEERS: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(15);
const HERE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const THERE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

pub const ANNOUNCE: Target = Target {
    name: "announce",
    run: |input| {
        let mut config = announce::Config::default();
        (config.max_peers, config.key) =
            (MAX_PEERS, announce::Key::new(KEY.as_bytes()).ok().filter(|_| input.first() == Some(&1)));
        let mut engine = announce::Engine::new(config, "10.0.0.1/24".parse().expect("it is valid"), 0);
        play(input, |now, from, bytes, events| {
            if let Ok(frame) = wire::decode(bytes) {
                let again = wire::encode(&frame.announcement, Form::default());
                assert!(
                    wire::decode(&again).is_ok_and(|again| again.announcement == frame.announcement)
                        || again.len() > wire::MAX_DATAGRAM
                );
            }
            engine.handle_timeout(now);
            let result = engine.handle_datagram(now, from, announce::Via::Multicast, bytes);
            while engine.poll_transmit().is_some() {}
            events.extend(std::iter::from_fn(|| engine.poll_event()));
            result.is_ok()
        })
    },
    seeds: || {
        let fields = vec![(1, b"id".into()), (2, vec![0xe8, 3, 0, 0]), (5, b"key=value".into()), (7, vec![2, 0])];
        let full = Device { fields, site: 2, ..Device::version_2("cam:b", 7) };
        let old = Device { header_len: 6, is_big_endian: true, ..Device::new("cam:a") };
        let signed = [&[1, 0][..], &Device::version_2("cam:c", 1).signed_packet(KEY, THERE, START_MS)].concat();
        vec![series([old, Device::new("cam:a"), full.clone(), full.goodbye()].map(|device| device.packet())), signed]
    },
};
const KEY: &str = "a key that is long enough";

pub const MDNS: Target = Target {
    name: "mdns",
    run: |input| {
        let config = mdns::Config::new("_rtsp._tcp".parse().into_iter().collect(), MAX_PEERS);
        let mut engine = mdns::Engine::new(config, Instant::now(), 0);
        play(input, |now, from, bytes, events| {
            engine.handle_timeout(now.instant);
            let result = engine.handle_datagram(now.instant, from.into(), bytes);
            std::iter::from_fn(|| engine.poll_transmit()).for_each(|sent| check_sent(&sent));
            events.extend(std::iter::from_fn(|| engine.poll_event()));
            result.is_ok()
        })
    },
    seeds: mdns_seeds,
};

pub const MDNS_RESPONDER: Target = Target {
    name: "mdns_responder",
    run: |input| {
        let (mut responder, address) = (mdns::Responder::new(0), SocketAddrV4::new(HERE, 554));
        let (instance, services, text) = ("cam".into(), vec!["rtsp"], [("k".into(), "v".into())].into());
        responder
            .advertise(Instant::now(), Some(mdns::Advertisement { instance, services, address, host: None, text }));
        play(input, |now, from, bytes, _| {
            responder.handle_timeout(now.instant);
            let result = responder.handle_datagram(now.instant, from.into(), bytes);
            std::iter::from_fn(|| responder.poll_transmit()).for_each(|(sent, _)| check_sent(&sent));
            result.is_ok()
        })
    },
    seeds: mdns_seeds,
};

fn check_sent(message: &[u8]) {
    assert!(message.len() <= mdns::MAX_DATAGRAM && Message::from_vec(message).is_ok(), "{}", message.escape_ascii());
}

fn mdns_seeds() -> Vec<Vec<u8>> {
    let question =
        |name, kind| Message::query().add_query(Query::query(Name::from_ascii(name).ok()?, kind)).to_vec().ok();
    let questions =
        [question("_rtsp._tcp.local.", RecordType::PTR), question("cam._rtsp._tcp.local.", RecordType::ANY)];
    let answers = ["cam", "Caméra 2.0"].map(|instance| mdns_packet(instance, "_rtsp._tcp", THERE, 554).ok());
    vec![series(answers.into_iter().flatten()), series(questions.into_iter().flatten().cycle().take(8))]
}

/// A datagram that is no beacon is tried as a heartbeat of each host that is followed.
pub const CHIRP: Target = Target {
    name: "chirp",
    run: |input| {
        let config = chirp::Config::new(vec!["edgelab".into()], "me".into(), TIMEOUT, MAX_PEERS);
        let (mut engine, mut followed) = (chirp::Engine::new(config, 0), Vec::new());
        engine.set_offers("control".parse().into_iter().zip([9000]).collect());
        play(input, |now, from, bytes, events| {
            engine.handle_timeout(now.instant);
            let medium = if from.port() == mdns::PORT { chirp::Medium::Multicast } else { chirp::Medium::Broadcast };
            let result = engine.handle_datagram(now.instant, *from.ip(), medium, bytes);
            if let Some(beat) = chirp::Heartbeat::decode(bytes) {
                followed.iter().for_each(|id| engine.handle_heartbeat(now.instant, id, beat.clone()));
            }
            while engine.poll_transmit().is_some() {}
            followed.extend(std::iter::from_fn(|| engine.poll_subscription()).map(|(id, _)| id));
            events.extend(std::iter::from_fn(|| engine.poll_event()));
            result.is_ok()
        })
    },
    seeds: || {
        let files = [
            include_str!("../../discovery/tests/captures/chirp.txt"),
            include_str!("../../discovery/tests/captures/heartbeats.txt"),
        ];
        let [beacons, beats] = files.map(captured);
        vec![series(beacons.iter().take(3).cloned().chain(beats)), series(beacons)]
    },
};

pub const KRILL: Target = Target {
    name: "krill",
    run: |input| {
        let mut engine = krill::Engine::new(krill::Config::new(TIMEOUT, MAX_PEERS), 0);
        engine.set_pins(Instant::now(), krill::Pins { shared: Some(krill::Pin::new("1234")), ..Default::default() });
        play(input, |now, from, bytes, events| {
            engine.handle_timeout(now);
            let result = engine.handle_datagram(now, *from.ip(), bytes);
            while let Some((id, _)) = engine.poll_check() {
                engine.handle_check(now.instant, &id, bytes.len() % 2 == 0);
            }
            while engine.poll_transmit().is_some() {}
            events.extend(std::iter::from_fn(|| engine.poll_event()));
            result.is_ok()
        })
    },
    seeds: || {
        let beacon = |token| serde_json::json!({"timestamp": 1, "installId": "a1", "host": "pi", "port": 8442, "sessionId": "s", "platform": "HEADLESS_SERVER", "clusterToken": token});
        vec![series(
            [String::new(), krill::Pin::new("1234").token("a1", START_MS)]
                .map(|token| beacon(token).to_string().into()),
        )]
    },
};

const START_MS: u64 = 1_800_000_000_000;

/// Gives `step` each datagram, and at last an hour of silence. A datagram's first byte is its delay, and its second
/// picks its sender.
fn play(input: &[u8], mut step: impl FnMut(Now, SocketAddrV4, &[u8], &mut Vec<PeerEvent>) -> bool) -> bool {
    let (mut now, mut table) = (Now { instant: Instant::now(), unix_ms: START_MS }, HashSet::<PeerId>::new());
    let (mut events, mut is_accepted) = (Vec::new(), false);
    for piece in pieces(input).into_iter().chain([&[u8::MAX, 0][..]; 3]) {
        let &[delay, sender, ref bytes @ ..] = piece else { continue };
        now = now + Duration::from_millis(20 * u64::from(delay).pow(2));
        let from = SocketAddrV4::new(
            Ipv4Addr::from(THERE.to_bits() + u32::from(sender % 16)),
            mdns::PORT + u16::from(sender / 128),
        );
        is_accepted |= step(now, from, bytes, &mut events);
        for event in events.drain(..) {
            match event {
                PeerEvent::Present(peer) => {
                    check(&peer);
                    table.insert(peer.id.clone());
                }
                PeerEvent::Lost(id) | PeerEvent::Departed(id) => assert!(table.remove(&id), "{id} was not there"),
            }
        }
        assert!(table.len() <= MAX_PEERS);
    }
    is_accepted
}

fn series(datagrams: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    datagrams.into_iter().map(|bytes| [&[4, 0][..], &bytes].concat()).collect::<Vec<_>>().join(CUT)
}
