//! Krill's beacons, tokens and nodes. The inputs are written from its documentation.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use lanyard_discovery::krill::{Config, Dropped, Engine, EventStream, Node, Nodes, Pin, Pins};
use lanyard_discovery::{Now, PeerEvent};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

const ID: &str = "550e8400-e29b-41d4-a716-446655440000";
const TIME: u64 = 1_700_000_000_000;

/// An engine and its clock.
struct Harness {
    engine: Engine,
    now: Now,
    /// The beacons that the engine has sent.
    probes: Vec<Value>,
    /// The result that each check of a server's port gets.
    is_port_open: bool,
    /// How many such checks the engine has asked for.
    checks: usize,
}

impl Harness {
    fn new() -> Self {
        let engine = Engine::new(Config::new(Duration::from_secs(15), 3), 1);
        let now = Now { instant: Instant::now(), unix_ms: TIME };
        Self { engine, now, probes: Vec::new(), is_port_open: false, checks: 0 }
    }

    /// Gives the engine a server's beacon in Krill's oldest form, with some keys added or replaced.
    fn hear(&mut self, changes: Value) -> Result<(), Dropped> {
        let mut beacon = json!({"timestamp": self.now.unix_ms, "installId": ID, "host": "pi", "port": 8442});
        beacon.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self.engine.handle_datagram(self.now, Ipv4Addr::new(10, 0, 0, 7), beacon.to_string().as_bytes())
    }

    /// Lets time pass, and describes each event that the engine has reported.
    fn run(&mut self, seconds: u64) -> Vec<String> {
        for _ in 0..seconds * 4 {
            self.now = self.now + Duration::from_millis(250);
            if self.engine.deadline().is_some_and(|due| due <= self.now.instant) {
                self.engine.handle_timeout(self.now);
            }
            while let Some(bytes) = self.engine.poll_transmit() {
                self.probes.push(serde_json::from_slice(&bytes).unwrap());
            }
            while let Some((id, _)) = self.engine.poll_check() {
                self.checks += 1;
                self.engine.handle_check(self.now.instant, &id, self.is_port_open);
            }
        }
        let describe = |event| match event {
            PeerEvent::Present(peer) => {
                format!("{} {:?} {:?}", peer.name, peer.session, peer.attributes.get("token")).replace('"', "")
            }
            _ => "lost".to_owned(),
        };
        std::iter::from_fn(|| self.engine.poll_event()).map(describe).collect()
    }
}

#[test]
fn a_token_is_checked_in_either_form_within_one_window() {
    let pin = Pin::new(" 123456\n");
    let holds_at = |token: &str| {
        [-60_000, -30_000, 0, 30_000, 60_000].map(|skew| pin.has_made(token, ID, TIME.saturating_add_signed(skew)))
    };
    assert_eq!([holds_at("c6aacfef"), holds_at(&pin.token(ID, TIME))], [[false, true, true, true, false]; 2]);
    assert!(pin.token(ID, TIME) != "c6aacfef" && !Pin::new("123457").has_made("c6aacfef", ID, TIME));
    assert!(!format!("{pin:?}").contains("123456"));
}

#[test]
fn a_peer_is_its_install_id_and_only_a_change_is_an_event() {
    let mut harness = Harness::new();
    for changes in [
        json!({}),
        json!({"later": 1}),
        json!({"sessionId": "a"}),
        json!({"sessionId": "a", "installId": ID.to_uppercase()}),
        json!({"sessionId": "b"}),
    ] {
        harness.hear(changes).unwrap();
    }
    harness.hear(json!({"installId": "phone", "port": 0})).unwrap();
    assert_eq!(
        harness.run(1),
        ["krill:pi None None", "krill:pi Some(a) None", "krill:pi Some(b) None", "krill-app:pi None None"]
    );
    for changes in [
        json!({"port": 70_000}),
        json!({"installId": "a b"}),
        json!({"timestamp": null}),
        json!({"host": "x".repeat(2048)}),
    ] {
        assert_eq!(harness.hear(changes), Err(Dropped::Malformed));
    }
    assert_eq!(["third", "fourth"].map(|id| harness.hear(json!({"installId": id}))), [Ok(()), Err(Dropped::TableFull)]);
}

#[test]
fn an_old_server_is_kept_by_probes_with_new_ids_or_by_its_open_port() {
    let mut harness = Harness::new();
    harness.hear(json!({})).unwrap();
    harness.run(1);
    let mut seen = std::collections::HashSet::new();
    for _ in 0..600 {
        assert!(harness.run(1).is_empty());
        for probe in std::mem::take(&mut harness.probes) {
            harness.engine.handle_datagram(harness.now, Ipv4Addr::LOCALHOST, probe.to_string().as_bytes()).unwrap();
            if probe["port"] == 0 && seen.insert(probe["installId"].to_string()) {
                harness.hear(json!({})).unwrap();
            }
        }
    }
    harness.is_port_open = true;
    assert!(harness.checks == 0 && harness.run(600).is_empty());
    harness.is_port_open = false;
    assert_eq!(harness.run(36), ["lost"]);
    harness.probes.clear();
    assert!(harness.run(60).is_empty() && !harness.probes.is_empty());
}

#[test]
fn a_peer_that_repeats_its_beacon_is_lost_when_it_stops() {
    let mut harness = Harness::new();
    for _ in 0..2 {
        harness.run(5);
        harness.hear(json!({"platform": "HEADLESS_SERVER"})).unwrap();
        harness.hear(json!({"platform": "IOS", "installId": "phone", "port": 0})).unwrap();
    }
    assert!(harness.run(10).is_empty() && harness.probes.is_empty());
    assert_eq!(harness.run(6), ["lost", "lost"]);
}

#[test]
fn an_app_with_a_platform_is_not_expected_to_repeat_until_it_has() {
    let mut harness = Harness::new();
    harness.hear(json!({"platform": "IOS", "port": 0})).unwrap();
    assert_eq!(harness.run(600), ["krill-app:pi None None"]);
}

#[test]
fn one_session_at_two_addresses_is_one_peer() {
    let mut harness = Harness::new();
    let beacon = json!({"timestamp": 1, "installId": ID, "host": "pi", "port": 8442, "sessionId": "a"}).to_string();
    let mut events = Vec::new();
    for host in [7, 8].repeat(20) {
        harness.engine.handle_datagram(harness.now, Ipv4Addr::new(10, 0, 0, host), beacon.as_bytes()).unwrap();
        events.extend(harness.run(2));
    }
    assert_eq!(events, ["krill:pi Some(a) None"]);
}

#[test]
fn with_a_pin_probes_carry_its_token_and_a_verified_peer_cannot_be_spoken_for() {
    let mut harness = Harness::new();
    let pin = Pin::new("123456");
    harness.engine.set_pins(harness.now.instant, Pins { shared: Some(pin.clone()), ..Pins::default() });
    for token in ["00000000", "c6aacfef"] {
        harness.hear(json!({"clusterToken": token})).unwrap();
    }
    assert_eq!(
        [json!({"clusterToken": "00000000"}), json!({"port": 1})].map(|forged| harness.hear(forged)),
        [Err(Dropped::Forged); 2]
    );
    assert_eq!(harness.run(1), ["krill:pi None Some(invalid)", "krill:pi None Some(valid)"]);
    let [old, new, with_token] = &harness.probes[..] else { panic!("{:?}", harness.probes) };
    assert!(old.get("platform").is_none() && new["platform"].is_string() && new.get("clusterToken").is_none());
    assert_eq!(with_token["clusterToken"], pin.token(with_token["installId"].as_str().unwrap(), TIME));
}

#[test]
fn nodes_are_counted_by_type_and_a_deleting_one_goes() {
    let node = |id: &str, kind: &str, state: &str| {
        let kind = format!("krill.zone.shared.KrillApp.{kind}");
        json!({"id": id, "type": {"type": kind}, "state": state})
    };
    let listed =
        json!([node("a", "Server", "NONE"), node("b", "DataPoint", "NEW_STATE"), node("c", "DataPoint", "NONE"), 7]);
    let (mut nodes, malformed) = Nodes::parse(format!("{listed:#}").as_bytes()).unwrap();
    assert_eq!((&*nodes.summary(), malformed), ("DataPoint=2,Server=1", 1));
    nodes.apply(Node::parse(node("a", "Server", "DELETING").to_string().as_bytes()).unwrap().into()).unwrap();
    assert!(nodes.summary() == "DataPoint=2" && nodes.all().all(|node| !node.json.get().contains('\n')));
    assert!(EventStream::default().push(&[b'x'; 300_000]).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(11), ..ProptestConfig::default() })]

    #[test]
    fn events_survive_any_line_ending_and_any_cutting(
        events in prop::collection::vec("[a-z: ]{0,5}(\n[a-z]{0,5})?", 0..5),
        ending in prop::sample::select(&["\n", "\r\n", "\r"][..]),
        piece in 1..9usize,
    ) {
        let encode = |data: &String| format!(": ping\n\nid: 1\ndata: {}\n\n", data.replace('\n', "\ndata:"));
        let text = events.iter().map(encode).collect::<String>().replace('\n', ending);
        let mut stream = EventStream::default();
        let read: Vec<Vec<u8>> = text.as_bytes().chunks(piece).flat_map(|piece| stream.push(piece).unwrap()).collect();
        prop_assert_eq!(read, events.into_iter().map(String::into_bytes).collect::<Vec<_>>());
    }

    #[test]
    fn any_text_in_a_beacon_is_refused_or_printable_and_bounded(
        id in "\\PC{0,4}|[a-z]{1,200}",
        host in any::<String>(),
        session in ".{0,300}",
    ) {
        let mut harness = Harness::new();
        let is_taken = harness.hear(json!({"installId": id, "host": host, "sessionId": session})).is_ok();
        let is_safe_peer = |event| {
            let PeerEvent::Present(peer) = event else { return false };
            let is_bounded = peer.session.as_ref().is_none_or(|session| session.chars().count() <= 128);
            !peer.name.contains(char::is_control) && is_bounded
        };
        prop_assert_eq!(is_taken, harness.engine.poll_event().is_some_and(is_safe_peer));
    }
}
