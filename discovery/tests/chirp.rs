//! CHIRP against recorded bytes, and an engine on virtual time.

mod support;

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use lanyard_discovery::chirp::Medium::{Broadcast, Multicast};
use lanyard_discovery::chirp::wire::{Beacon, Kind, Uuid};
use lanyard_discovery::chirp::{Config, Dropped, Engine, Heartbeat, Medium, ServiceId, Witness};
use lanyard_discovery::{PeerEvent, PeerId};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use support::{rows, unhex};

const SATELLITE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 7);

fn beacon(kind: Kind, group: &str, host: &str, service: &str, port: u16) -> Beacon {
    Beacon {
        kind,
        group: Uuid::both_of(group)[1],
        host: Uuid::both_of(host)[1],
        service: service.parse().unwrap(),
        port,
    }
}

/// The peer id of the satellite `Mariner.Sat1` in the group `EdgeLab`.
fn id() -> PeerId {
    PeerId::new(&format!("edgelab/{}", Uuid::both_of("mariner.sat1")[0]))
}

/// An engine and its clock, with what it has sent and whether it subscribes to the satellite's heartbeats.
struct Harness {
    engine: Engine,
    now: Instant,
    sent: Vec<(Instant, Medium, Beacon)>,
    is_subscribed: bool,
}

impl Harness {
    /// An engine that has sent all of its first requests.
    fn new(group: &str) -> Self {
        let engine = Engine::new(Config::new(vec![group.into()], "Pod.Own".into(), Duration::from_secs(15), 2), 1);
        let mut harness = Self { engine, now: Instant::now(), sent: Vec::new(), is_subscribed: false };
        harness.engine.restart(harness.now);
        harness.run(5000);
        harness
    }

    fn hear(&mut self, medium: Medium, beacon: Beacon) -> Result<(), Dropped> {
        self.engine.handle_datagram(self.now, SATELLITE, medium, &beacon.encode())
    }

    /// Gives the engine one beacon from the satellite for each service and port.
    fn hear_satellite(&mut self, kind: Kind, services: &[(&str, u16)]) -> &mut Self {
        for &(service, port) in services {
            self.hear(Multicast, beacon(kind, "edgelab", "mariner.sat1", service, port)).unwrap();
        }
        self
    }

    /// Gives the engine a heartbeat from the satellite.
    fn heartbeat(&mut self, state: &str) -> &mut Self {
        let beat = Heartbeat { name: "Mariner.Sat1".into(), state: state.into(), interval: Duration::from_millis(500) };
        self.engine.handle_heartbeat(self.now, &id(), beat);
        self
    }

    /// Lets time pass, and describes each event that the engine has reported.
    fn run(&mut self, milliseconds: u64) -> Vec<String> {
        let end = self.now + Duration::from_millis(milliseconds);
        while self.now < end {
            while let Some((medium, bytes)) = self.engine.poll_transmit() {
                self.sent.push((self.now, medium, Beacon::decode(&bytes).unwrap()));
            }
            self.now = self.engine.deadline().map_or(end, |due| due.clamp(self.now, end));
            self.engine.handle_timeout(self.now);
        }
        while let Some((_, address)) = self.engine.poll_subscription() {
            self.is_subscribed = address.is_some();
        }
        let describe = |event| match event {
            PeerEvent::Present(peer) => {
                let ports: Vec<u16> = peer.services.iter().map(|service| service.port).collect();
                format!("{:.14} {} {ports:?}", peer.name, peer.attributes.get("state").map_or("-", |state| state))
            }
            PeerEvent::Lost(_) => "lost".to_owned(),
            PeerEvent::Departed(_) => "departed".to_owned(),
        };
        std::iter::from_fn(|| self.engine.poll_event()).map(describe).collect()
    }

    /// An engine that has reported the satellite, with three services.
    fn with_satellite() -> Self {
        let mut harness = Self::new("EdgeLab");
        harness.hear_satellite(Kind::Offer, &[("control", 1), ("heartbeat", 2), ("monitoring", 3)]);
        assert!(harness.run(500).is_empty());
        assert_eq!(harness.heartbeat("NEW").run(400), ["Mariner:Sat1 NEW [1, 2, 3]"]);
        harness
    }
}

#[test]
fn recorded_beacons_and_heartbeats_are_read_and_written_alike() {
    for row in rows(include_str!("captures/chirp.txt")) {
        let kind = match row[1] {
            "REQUEST" => Kind::Request,
            "OFFER" => Kind::Offer,
            "DEPART" => Kind::Depart,
            other => panic!("{other} is not a kind of beacon"),
        };
        let expected = beacon(kind, row[2], row[3], row[4], row[5].parse().unwrap());
        assert_eq!((Beacon::decode(&unhex(row[0])), expected.encode()), (Some(expected), unhex(row[0])));
    }
    for row in rows(include_str!("captures/heartbeats.txt")) {
        let beat = Heartbeat::decode(&unhex(row[0])).unwrap();
        assert_eq!(
            (&*beat.name, &*beat.state, beat.interval.as_millis().to_string()),
            ("Mariner.Sat1", "NEW", row[1].to_owned())
        );
    }
}

#[test]
fn each_generation_is_asked_for_each_service_and_never_in_a_burst() {
    let harness = Harness::new("EdgeLab");
    for (medium, group, host) in [(Multicast, "edgelab", "pod.own"), (Broadcast, "EdgeLab", "Pod.Own")] {
        let sent: Vec<_> = harness.sent.iter().filter(|sent| sent.1 == medium).collect();
        let expected = ["heartbeat", "control", "monitoring", "data"]
            .map(|service| beacon(Kind::Request, group, host, service, 0));
        assert_eq!(sent.iter().map(|sent| sent.2).collect::<Vec<_>>(), expected);
        assert!(sent.windows(2).all(|pair| pair[1].0 - pair[0].0 >= Duration::from_millis(300)));
    }
}

#[test]
fn beside_an_old_host_of_a_lower_case_group_nothing_is_asked_by_multicast() {
    let mut harness = Harness::new("lab");
    harness.hear(Broadcast, beacon(Kind::Offer, "lab", "Old.One", "control", 1)).unwrap();
    harness.sent.clear();
    for _ in 0..20 {
        harness.hear(Broadcast, beacon(Kind::Offer, "lab", "Old.One", "control", 1)).unwrap();
        harness.run(5000);
    }
    assert!(harness.sent.len() > 20 && harness.sent.iter().all(|sent| sent.1 == Broadcast));
}

#[test]
fn a_host_restarts_departs_and_is_lost_as_one_peer() {
    let mut harness = Harness::with_satellite();
    harness.hear_satellite(Kind::Depart, &[("control", 9), ("data", 1), ("control", 0)]);
    assert!(harness.heartbeat("NEW").run(2000).is_empty());
    harness.hear_satellite(Kind::Offer, &[("control", 11), ("heartbeat", 12)]);
    assert_eq!(harness.run(2000), ["Mariner:Sat1 NEW [11, 12]"]);
    assert!(harness.heartbeat("NEW").run(2400).is_empty());
    assert_eq!(harness.run(200), ["lost"]);
    assert_eq!(harness.heartbeat("INIT").run(200), ["Mariner:Sat1 INIT [11, 12]"]);
    assert_eq!(harness.hear_satellite(Kind::Depart, &[("control", 11), ("heartbeat", 12)]).run(200), ["departed"]);
    assert!(!harness.is_subscribed);
}

#[test]
fn a_busy_state_is_reported_every_five_seconds_and_ends_right() {
    let mut harness = Harness::with_satellite();
    let busy: usize = (0..200).map(|n| harness.heartbeat(&format!("S{n}")).run(100).len()).sum();
    let last: Vec<String> = (0..6).flat_map(|_| harness.heartbeat("RUN").run(1000)).collect();
    assert_eq!((busy, &*last[last.len() - 1]), (4, "Mariner:Sat1 RUN [1, 2, 3]"));
}

#[test]
fn a_host_without_heartbeats_lasts_while_it_answers() {
    let mut harness = Harness::new("EdgeLab");
    assert_eq!(harness.hear_satellite(Kind::Offer, &[("monitoring", 3)]).run(1000), ["chirp:5f7cde89 - [3]"]);
    for _ in 0..600 {
        harness.sent.clear();
        assert!(harness.run(200).is_empty());
        if harness.sent.iter().any(|sent| sent.1 == Multicast && sent.2.service.to_string() == "monitoring") {
            harness.hear_satellite(Kind::Offer, &[("monitoring", 3)]);
        }
    }
    assert_eq!(harness.run(15_100), ["lost"]);
}

#[test]
fn a_witness_stands_in_for_a_subscription_and_is_believed_when_it_loses_the_host() {
    let mut harness = Harness::with_satellite();
    let hears = Witness::Hears { name: "Mariner:Sat1".into(), state: "RUN".into() };
    harness.engine.set_witnesses(harness.now, [(id(), hears)].into());
    assert_eq!((harness.run(30_000), harness.is_subscribed), (vec!["Mariner:Sat1 RUN [1, 2, 3]".to_owned()], false));
    harness.engine.set_witnesses(harness.now, [(id(), Witness::Lost)].into());
    assert_eq!((harness.run(1), harness.is_subscribed), (vec!["lost".to_owned()], true));
    assert_eq!(harness.heartbeat("RUN").run(200).len(), 1);
}

#[test]
fn offers_are_made_answered_for_and_withdrawn_and_others_are_filtered() {
    let mut harness = Harness::new("EdgeLab");
    let offers_and_departs = |harness: &mut Harness| {
        assert!(harness.run(2000).is_empty());
        let mut beacons: Vec<_> =
            harness.sent.drain(..).filter(|sent| sent.2.kind != Kind::Request).map(|sent| (sent.1, sent.2)).collect();
        beacons.sort_by_key(|sent| sent.0);
        beacons
    };
    let both = |kind| {
        vec![
            (Multicast, beacon(kind, "edgelab", "pod.own", "control", 5)),
            (Broadcast, beacon(kind, "EdgeLab", "Pod.Own", "control", 5)),
        ]
    };
    harness.engine.set_offers([("control".parse().unwrap(), 5)].into());
    assert_eq!(offers_and_departs(&mut harness), both(Kind::Offer));
    for (medium, own) in both(Kind::Offer) {
        harness.hear(medium, own).unwrap();
    }
    for service in ["control", "control", "data"] {
        harness.hear(Broadcast, beacon(Kind::Request, "EdgeLab", "Ctl.A", service, 77)).unwrap();
    }
    assert_eq!(harness.hear(Multicast, beacon(Kind::Request, "other", "ctl.a", "control", 0)), Err(Dropped::Group));
    assert_eq!(offers_and_departs(&mut harness), both(Kind::Offer)[1..]);
    harness.engine.set_offers([].into());
    assert_eq!(offers_and_departs(&mut harness), both(Kind::Depart));

    // Another sidecar's offers, to both generations, are one host. A third is one too many.
    harness.hear(Broadcast, beacon(Kind::Offer, "EdgeLab", "Pod.Other", "control", 6)).unwrap();
    harness.hear(Multicast, beacon(Kind::Offer, "edgelab", "pod.other", "control", 6)).unwrap();
    assert_eq!(harness.hear(Multicast, beacon(Kind::Offer, "edgelab", "third", "control", 7)), Err(Dropped::TableFull));
    assert_eq!(harness.run(2000).len(), 1);
}

#[test]
fn a_sidecar_that_answers_a_0_6_controller_is_still_one_host() {
    let mut harness = Harness::new("EdgeLab");
    harness.hear(Multicast, beacon(Kind::Offer, "edgelab", "pod.other", "control", 6)).unwrap();
    assert_eq!(harness.run(2000).len(), 1);
    harness.hear(Multicast, beacon(Kind::Offer, "EdgeLab", "Pod.Other", "control", 6)).unwrap();
    assert!(harness.run(2000).is_empty());
}

#[test]
fn in_a_lower_case_group_each_generation_gets_the_hash_that_it_expects() {
    let mut harness = Harness::new("lab");
    harness.engine.set_offers([("control".parse().unwrap(), 5)].into());
    harness.run(1000);
    harness.sent.clear();
    harness.hear(Multicast, beacon(Kind::Request, "lab", "Ctl.A", "control", 0)).unwrap();
    harness.run(1000);
    harness.engine.set_offers([].into());
    harness.run(1000);
    let sent: Vec<_> = harness.sent.iter().filter(|sent| sent.2.kind != Kind::Request).map(|it| (it.1, it.2)).collect();
    let both = |kind| {
        [(Multicast, "pod.own"), (Broadcast, "Pod.Own")]
            .map(|(medium, host)| (medium, beacon(kind, "lab", host, "control", 5)))
    };
    assert_eq!(sent, [both(Kind::Offer), both(Kind::Depart)].concat());
}

#[test]
fn two_programs_with_one_name_on_one_host_are_two_peers() {
    let mut harness = Harness::new("EdgeLab");
    let mut events = Vec::new();
    for (control, monitoring) in [(1, 3), (11, 13)].repeat(10) {
        events
            .extend(harness.hear_satellite(Kind::Offer, &[("control", control), ("monitoring", monitoring)]).run(1000));
    }
    assert_eq!(events, ["chirp:5f7cde89 - [1, 3]", "chirp:5f7cde89 - [11, 13]"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), ..ProptestConfig::default() })]

    #[test]
    fn whatever_is_heard_only_valid_beacons_are_sent_and_every_host_goes_in_the_end(
        steps in prop::collection::vec(
            (prop::sample::select(&[0usize, 5, 6, 6, 7, 30, 39, 39, 41][..]), 0..8u8, any::<bool>(), 0..3000u64),
            0..30,
        ),
    ) {
        let mut harness = Harness::new("EdgeLab");
        let mut events = Vec::new();
        harness.engine.set_offers(ServiceId::KNOWN.map(|service| (service, 9)).into());
        for (at, byte, is_multicast, wait) in steps {
            let mut bytes = beacon(Kind::Offer, "edgelab", "mariner.sat1", "heartbeat", 2).encode();
            bytes[at] = byte;
            let medium = if is_multicast { Multicast } else { Broadcast };
            let _ = harness.engine.handle_datagram(harness.now, SATELLITE, medium, &bytes);
            events.extend(harness.run(wait));
        }
        events.extend(harness.run(20_000));
        prop_assert!(harness.sent.iter().all(|sent| ServiceId::KNOWN.contains(&sent.2.service)));
        prop_assert!(!harness.is_subscribed && events.last().is_none_or(|last| !last.contains('[')), "{events:?}");
    }

    #[test]
    fn a_heartbeat_that_is_cut_or_mangled_is_refused_or_bounded(cut in 0..33usize, at in 0..33usize, byte: u8) {
        let mut frame = unhex(rows(include_str!("captures/heartbeats.txt")).next().unwrap()[0]);
        prop_assert!(cut == 30 || Heartbeat::decode(&frame[..cut]).is_none());
        frame[at] = byte;
        prop_assert!(Heartbeat::decode(&frame).is_none_or(|beat| beat.interval <= Duration::from_secs(60)));
    }
}
