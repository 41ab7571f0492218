//! GigE Vision against recorded bytes, and an engine on virtual time.

mod support;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_discovery::engine::{Datagram, Engine as _, Output};
use lanyard_discovery::gige::{Config, Dropped, Engine, PORT};
use lanyard_discovery::{Now, Peer, PeerEvent, Roles, Transport};
use support::{rows, unhex};

const SECOND: Duration = Duration::from_secs(1);
const CAMERA: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 7);

fn recorded(what: &str) -> Vec<u8> {
    unhex(rows(include_str!("captures/gige.txt")).find(|row| row[1] == what).unwrap()[0])
}

/// The recorded answer, with other bytes at some offsets of its payload.
fn answer_with(changes: &[(usize, &[u8])]) -> Vec<u8> {
    let mut answer = recorded("answer");
    for (offset, bytes) in changes {
        answer[8 + offset..][..bytes.len()].copy_from_slice(bytes);
    }
    answer
}

struct Harness {
    engine: Engine,
    now: Now,
    /// Where each question went.
    asked: Vec<IpAddr>,
}

impl Harness {
    fn new() -> Self {
        let now = Now { instant: Instant::now(), unix_ms: 0 };
        let mut engine = Engine::new(Config::new(15 * SECOND, 10));
        engine.start(now, "10.0.0.1/24".parse().unwrap());
        Self { engine, now, asked: Vec::new() }
    }

    fn hear(&mut self, from: Ipv4Addr, bytes: &[u8]) -> Result<(), Dropped> {
        self.engine.receive(self.now, Datagram { socket: Engine::SOCKETS[0], from: (from, PORT).into(), bytes })
    }

    /// Lets time pass, while the recorded camera answers from each address that `answering` gives for a destination.
    fn run(&mut self, time: Duration, mut answering: impl FnMut(IpAddr) -> Vec<Ipv4Addr>) -> Vec<PeerEvent> {
        let end = self.now + time;
        let mut events = Vec::new();
        loop {
            while let Some(output) = self.engine.poll_output() {
                match output {
                    Output::Event(event) => events.push(event),
                    Output::Transmit(question) => {
                        assert_eq!((question.bytes, question.to.port()), (recorded("command"), PORT));
                        self.asked.push(question.to.ip());
                        for from in answering(question.to.ip()) {
                            let _ = self.hear(from, &recorded("answer"));
                        }
                    }
                }
            }
            let Some(deadline) = self.engine.next_deadline().filter(|&deadline| deadline <= end.instant) else { break };
            self.now = self.now + (deadline - self.now.instant);
            self.engine.advance(self.now);
        }
        self.now = end;
        events
    }
}

#[track_caller]
fn only_peer(events: Vec<PeerEvent>) -> Arc<Peer> {
    let [PeerEvent::Present(peer)] = &events[..] else { panic!("expected one present peer, got {events:?}") };
    peer.clone()
}

#[track_caller]
fn peer_of(answer: &[u8]) -> Arc<Peer> {
    let mut harness = Harness::new();
    harness.hear(CAMERA, answer).unwrap();
    only_peer(harness.run(Duration::ZERO, |_| vec![]))
}

#[test]
fn the_recorded_camera_is_a_source_at_the_address_that_it_answered_from() {
    let peer = peer_of(&recorded("answer"));
    assert_eq!((peer.id.as_str(), &*peer.name, peer.roles), ("Aravis/Fake/GV01", "gige:Fake-GV01", Roles::SOURCE));
    assert_eq!(peer.addresses, [CAMERA]);
    assert_eq!((peer.services[0].port, peer.services[0].transport), (3956, Transport::Udp));
    let attributes = [("vendor", "Aravis"), ("model", "Fake"), ("serial", "GV01"), ("version", "0.8.26")];
    assert_eq!(peer.attributes, attributes.map(|(key, value)| (key.to_owned(), value.to_owned())).into());
}

#[test]
fn a_camera_is_its_mac_address_whatever_it_is_called() {
    let mac: (usize, &[u8]) = (10, &[0x00, 0x30, 0x53, 0x0a, 0xbc, 0xde]);
    for (change, name) in [
        ((232, &b"Line 3 top\0old"[..]), "gige:Line 3 top"),
        ((216, b"\0"), "gige:Fake-0030530abcde"),
        ((216, b"0123456789ABCDEF"), "gige:Fake-0123456789ABCDEF"),
        ((104, b"Dome\x1b[2J  \0"), "gige:Dome\u{fffd}[2J-GV01"),
    ] {
        let peer = peer_of(&answer_with(&[mac, change]));
        assert_eq!((peer.id.as_str(), &*peer.name), ("00:30:53:0a:bc:de", name));
    }
}

#[test]
fn what_cannot_be_a_reachable_camera_is_refused() {
    let answer = recorded("answer");
    let failure = [&[0x80, 0x01], &answer[2..]].concat();
    let mut harness = Harness::new();
    assert_eq!(harness.hear(CAMERA, &recorded("command")), Err(Dropped::Malformed));
    assert_eq!(harness.hear(CAMERA, &failure), Err(Dropped::Malformed));
    assert_eq!(harness.hear(CAMERA, &answer[..239]), Err(Dropped::Truncated));
    assert_eq!(harness.hear(Ipv4Addr::new(169, 254, 1, 1), &answer), Err(Dropped::Source));
    assert_eq!(harness.run(SECOND, |_| vec![]), []);
    assert_eq!(peer_of(&answer[..240]).name, "gige:Fake-GV01");
}

#[test]
fn a_camera_that_answers_broadcasts_is_never_asked_directly() {
    let mut harness = Harness::new();
    only_peer(harness.run(60 * SECOND, |_| vec![CAMERA]));
    assert_eq!(harness.asked, [Ipv4Addr::BROADCAST; 13]);
}

#[test]
fn a_camera_is_kept_while_it_answers_directly_and_is_asked_eight_times_before_it_is_lost() {
    let mut harness = Harness::new();
    let id = only_peer(harness.run(SECOND, |_| vec![CAMERA])).id.clone();
    assert_eq!(harness.run(600 * SECOND, |to| if to == CAMERA { vec![CAMERA] } else { vec![] }), []);
    harness.hear(CAMERA, &recorded("answer")).unwrap();
    harness.asked.clear();
    assert_eq!(harness.run(15 * SECOND, |_| vec![]), [PeerEvent::Lost(id)]);
    assert_eq!(harness.asked.iter().filter(|&&to| to == CAMERA).count(), 8);
}
