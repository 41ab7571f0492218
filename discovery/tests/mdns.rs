//! The mDNS browser, on virtual time. Responses are written out byte by byte here.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use lanyard_discovery::engine::{Datagram, Engine as _, Socket};
use lanyard_discovery::mdns::{Config, Dropped, Engine, ServiceType};
use lanyard_discovery::{Now, Peer, PeerEvent, PeerId, Roles};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SECOND: Duration = Duration::from_secs(1);
const CAMERA: &str = "Cam|_ndi|_tcp|local";

/// Encodes a DNS name. Labels are split at `|`, so that they can hold dots.
fn name(text: &str) -> Vec<u8> {
    text.split('|').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).chain([0]).collect()
}

/// Encodes a record of type `kind`. Every type but PTR has the cache-flush bit set.
fn record(owner: &str, kind: u8, ttl: u32, data: &[u8]) -> Vec<u8> {
    let flush = if kind == 12 { 0 } else { 0x80 };
    [&name(owner)[..], &[0, kind, flush, 1], &ttl.to_be_bytes(), &(data.len() as u16).to_be_bytes(), data].concat()
}

fn ptr(instance: &str, ttl: u32) -> Vec<u8> {
    record(instance.split_once('|').unwrap().1, 12, ttl, &name(instance))
}

fn srv(instance: &str, port: u8, ttl: u32) -> Vec<u8> {
    record(instance, 33, ttl, &[&[0, 0, 0, 0, 0, port], &name("box|local")[..]].concat())
}

fn address(last: u8) -> Vec<u8> {
    record("BOX|local", 1, 120, &[10, 0, 0, last])
}

/// The four records that describe an instance completely: A, TXT, SRV and PTR.
fn all_records(instance: &str) -> Vec<Vec<u8>> {
    vec![
        address(1),
        record(instance, 16, 4500, b"\x03k=v\x03K=w\x04flag\x02=x"),
        srv(instance, 80, 120),
        ptr(instance, 4500),
    ]
}

fn response(records: &[Vec<u8>]) -> Vec<u8> {
    [vec![0, 0, 0x84, 0, 0, 0, 0, records.len() as u8, 0, 0, 0, 0], records.concat()].concat()
}

fn host(number: u8) -> SocketAddr {
    ([10, 0, 0, number], 5353).into()
}

/// An engine and its clock.
struct Browser {
    engine: Engine,
    now: Instant,
}

impl Browser {
    fn new(types: &str, max_peers: usize, now: Instant, seed: u64) -> Self {
        let types = types.split(',').map(|text| text.parse().unwrap()).collect();
        Self { engine: Engine::new(Config::new(types, max_peers), now, seed), now }
    }

    fn of(types: &str) -> Self {
        Self::new(types, 1000, Instant::now(), 1)
    }

    /// Gives the engine a response with these records, and returns the events that it causes.
    fn hear(&mut self, records: &[Vec<u8>]) -> Vec<PeerEvent> {
        self.engine.handle_datagram(self.now, host(1), &response(records)).unwrap();
        self.wait(Duration::ZERO)
    }

    /// Lets time pass, and returns the events that the engine has reported.
    fn wait(&mut self, time: Duration) -> Vec<PeerEvent> {
        let end = self.now + time;
        while let Some(deadline) = self.engine.deadline().filter(|&deadline| deadline <= end) {
            self.engine.handle_timeout(deadline);
        }
        self.now = end;
        std::iter::from_fn(|| self.engine.poll_event()).collect()
    }

    fn queries(&mut self) -> Vec<Message> {
        std::iter::from_fn(|| self.engine.poll_transmit()).map(|bytes| Message::from_vec(&bytes).unwrap()).collect()
    }

    /// Takes the queries that are waiting to be sent, and counts their questions of this type.
    fn asked(&mut self, kind: RecordType) -> usize {
        self.queries().iter().flat_map(|query| &query.queries).filter(|question| question.query_type() == kind).count()
    }
}

#[track_caller]
fn only_peer(events: Vec<PeerEvent>) -> Arc<Peer> {
    let [PeerEvent::Present(peer)] = &events[..] else { panic!("expected one present peer, got {events:?}") };
    peer.clone()
}

#[test]
fn types_are_read_as_typed() {
    assert_eq!(" _NDI._tcp.local.\n".parse::<ServiceType>(), "_ndi._tcp".parse());
    assert!(lanyard_discovery::mdns::MEDIA_TYPES.split(',').all(|text| text.parse::<ServiceType>().is_ok()));
    assert!(["ndi", "_ndi", "_ndi._sctp", "_._tcp", ""].iter().all(|text| text.parse::<ServiceType>().is_err()));
}

#[test]
fn an_instance_is_a_peer_with_its_name_as_spelled() {
    let mut browser = Browser::of("_ndi._tcp");
    let unreadable = record("box|local", 47, 120, b"\xff\xff");
    let peer = only_peer(browser.hear(&[vec![unreadable], all_records("Régie 1.2\\ (A)|_NDI|_tcp|local")].concat()));
    assert_eq!((peer.id.as_str(), peer.name.as_str()), ("régie 1.2\\ (a)._ndi._tcp", "ndi:Régie 1.2\\ (A)"));
    assert_eq!((peer.roles, peer.services[0].name.as_str(), peer.services[0].port), (Roles::SOURCE, "ndi", 80));
    let text = [("k", "v"), ("flag", ""), ("lanyard.dev/host", "box.local")];
    assert_eq!(peer.attributes, text.map(|(key, value)| (key.to_owned(), value.to_owned())).into());
    assert_eq!(browser.hear(&all_records("Other|_http|_tcp|local")), []);
    assert_eq!(
        browser.engine.handle_datagram(browser.now, "10.0.0.1:53".parse().unwrap(), &response(&all_records(CAMERA))),
        Err(Dropped::Source)
    );
}

#[test]
fn records_that_come_apart_are_asked_for_and_make_one_report() {
    let mut browser = Browser::of("_ndi._tcp");
    assert_eq!(
        (browser.hear(&[ptr(CAMERA, 4500)]), browser.wait(SECOND / 2), browser.asked(RecordType::SRV)),
        (vec![], vec![], 1)
    );
    assert_eq!(
        (browser.hear(&[srv(CAMERA, 80, 120)]), browser.wait(SECOND / 3), browser.asked(RecordType::A)),
        (vec![], vec![], 1)
    );
    assert_eq!(browser.hear(&[address(1)]), []);
    assert_eq!(only_peer(browser.hear(&[record(CAMERA, 16, 4500, b"\x03k=v")])).attributes["k"], "v");
}

#[test]
fn a_flush_replaces_old_addresses_and_spares_new_ones() {
    let mut browser = Browser::of("_ndi._tcp");
    browser.hear(&all_records(CAMERA));
    browser.wait(2 * SECOND);
    browser.hear(&[address(2)]);
    browser.hear(&[address(3)]);
    assert_eq!(only_peer(browser.wait(SECOND)).addresses, [2, 3].map(|n| IpAddr::from([10, 0, 0, n])));
}

#[test]
fn an_ipv4_address_in_an_aaaa_record_is_read_as_ipv4_and_loopback_never_counts() {
    let mut browser = Browser::of("_ndi._tcp");
    let mapped =
        |address: [u8; 4]| record("box|local", 28, 120, &std::net::Ipv4Addr::from(address).to_ipv6_mapped().octets());
    let peer =
        only_peer(browser.hear(&[all_records(CAMERA), vec![mapped([10, 0, 0, 1]), mapped([127, 0, 0, 1])]].concat()));
    assert_eq!(peer.addresses, [IpAddr::from([10, 0, 0, 1])]);
}

#[test]
fn a_goodbye_takes_a_second_and_a_move_is_none() {
    let mut browser = Browser::of("_ndi._tcp");
    browser.hear(&all_records(CAMERA));
    assert_eq!(only_peer(browser.hear(&[srv(CAMERA, 81, 120), srv(CAMERA, 80, 0)])).services[0].port, 81);
    browser.hear(&[ptr(CAMERA, 0)]);
    browser.hear(&[ptr(CAMERA, 4500)]);
    assert_eq!((browser.wait(2 * SECOND), browser.hear(&[ptr(CAMERA, 0)])), (vec![], vec![]));
    assert_eq!(browser.wait(SECOND), [PeerEvent::Departed(PeerId::new("cam._ndi._tcp"))]);
}

#[test]
fn a_silent_instance_is_asked_four_times_or_more_then_lost_and_no_longer_claimed_as_known() {
    let mut browser = Browser::of("_ndi._tcp");
    browser.hear(&all_records(CAMERA));
    assert_eq!(browser.wait(Duration::from_millis(19_900)), []);
    assert!((4..=6).contains(&browser.asked(RecordType::SRV)));
    assert_eq!(browser.wait(Duration::from_millis(200)), [PeerEvent::Lost(PeerId::new("cam._ndi._tcp"))]);
    browser.wait(31 * SECOND);
    let queries = browser.queries();
    assert!(!queries.is_empty() && queries.iter().all(|query| query.answers.is_empty()));
}

#[test]
fn known_answers_continue_over_as_many_datagrams_as_they_need() {
    let mut browser = Browser::of("_ndi._tcp");
    for n in 0..100 {
        browser.hear(&all_records(&format!("Camera {n}|_ndi|_tcp|local")));
    }
    browser.wait(SECOND);
    let queries = browser.queries();
    let (last, earlier) = queries.split_last().unwrap();
    assert!(!last.metadata.truncation && earlier.len() > 1 && earlier.iter().all(|query| query.metadata.truncation));
    let questions: usize = queries.iter().map(|query| query.queries.len()).sum();
    let known_answers: usize = queries.iter().map(|query| query.answers.len()).sum();
    assert_eq!((questions, known_answers), (1, 100));
}

#[test]
fn all_finds_every_type_and_a_subtype_finds_only_its_own() {
    let mut all = Browser::of("all");
    let mut some = Browser::of("_ravenna._sub._http._tcp");
    all.hear(&[record("_services|_dns-sd|_udp|local", 12, 4500, &name("_http|_tcp|local"))]);
    assert_eq!(only_peer(all.hear(&all_records("Desk|_http|_tcp|local"))).name, "http:Desk");
    assert_eq!(some.hear(&all_records("Desk|_http|_tcp|local")), []);
    let member = record("_ravenna|_sub|_http|_tcp|local", 12, 4500, &name("Desk|_http|_tcp|local"));
    assert_eq!(only_peer(some.hear(&[vec![member], all_records("Desk|_http|_tcp|local")].concat())).name, "http:Desk");
}

#[test]
fn all_includes_the_default_types() {
    assert_eq!(only_peer(Browser::of("all").hear(&all_records(CAMERA))).name, "ndi:Cam");
}

#[test]
fn a_dot_that_was_written_as_the_end_of_a_label_is_part_of_the_name() {
    let mut browser = Browser::of("_ndi._tcp");
    let split = "Cam 2|1|_ndi|_tcp|local";
    let pointer = record("_ndi|_tcp|local", 12, 4500, &name(split));
    let peer = only_peer(browser.hear(&[all_records(split), vec![pointer]].concat()));
    assert_eq!((peer.id.as_str(), peer.name.as_str()), ("cam 2.1._ndi._tcp", "ndi:Cam 2.1"));
}

#[test]
fn a_damaged_record_costs_only_itself_wherever_it_is() {
    let pointer_to_nowhere = [&[0xc3, 0xf0], &record("x", 1, 120, &[1, 2, 3, 4])[3..]].concat();
    let short_address = record("box|local", 1, 120, &[10, 0]);
    let cut = address(9)[..15].to_vec();
    for (place, damaged) in [(0, pointer_to_nowhere), (2, short_address), (4, cut), (4, Vec::new())] {
        let mut browser = Browser::of("_ndi._tcp");
        let mut records = all_records(CAMERA);
        records.insert(place, damaged);
        assert_eq!(browser.engine.handle_datagram(browser.now, host(1), &response(&records)), Err(Dropped::Damaged));
        assert_eq!(only_peer(browser.wait(Duration::ZERO)).attributes["k"], "v");
    }
}

#[test]
fn a_target_without_an_address_record_is_at_the_source() {
    let mut browser = Browser::of("_ndi._tcp");
    assert_eq!(browser.hear(&all_records(CAMERA)[1..]), []);
    assert_eq!(only_peer(browser.wait(2 * SECOND)).addresses, [host(1).ip()]);
}

#[test]
fn a_question_that_comes_with_its_answer_stands_in_for_none() {
    let asked_after_overhearing = |known: &[Vec<u8>]| {
        let mut browser = Browser::of("_ndi._tcp");
        browser.hear(&all_records(CAMERA));
        let header = [0, 0, 0, 0, 0, 1, 0, known.len() as u8, 0, 0, 0, 0];
        let query = [&header[..], &name(CAMERA), &[0, 33, 0, 1], &known.concat()].concat();
        for _ in 0..5 {
            browser.engine.handle_datagram(browser.now, host(7), &query).unwrap();
            browser.wait(2 * SECOND);
        }
        browser.asked(RecordType::SRV)
    };
    assert_eq!(asked_after_overhearing(&[]), 0);
    assert!(asked_after_overhearing(&[srv(CAMERA, 80, 120)]) > 0);
}

#[test]
fn a_ravenna_node_is_no_source_and_its_session_is() {
    let mut browser = Browser::of("_rtsp._tcp");
    for (instance, subtype, roles) in [("Speaker", "_ravenna", Roles(0)), ("Mix", "_ravenna_session", Roles::SOURCE)] {
        let instance = format!("{instance}|_rtsp|_tcp|local");
        let member = record(&format!("{subtype}|_sub|_rtsp|_tcp|local"), 12, 4500, &name(&instance));
        assert_eq!(only_peer(browser.hear(&[all_records(&instance), vec![member]].concat())).roles, roles);
    }
}

#[test]
fn one_device_on_two_ip_versions_or_two_interfaces_is_one_peer() {
    let mut browser = Browser::of("_ndi._tcp");
    browser.engine.start(Now { instant: browser.now, unix_ms: 0 }, "10.0.0.200/24".parse().unwrap());
    let by_ipv6: SocketAddr = "[fe80::1]:5353".parse().unwrap();
    let on_second_interface = response(&[&[address(2)], &all_records(CAMERA)[1..]].concat());
    let mut events = Vec::new();
    for _ in 0..10 {
        events.extend(browser.hear(&all_records(CAMERA)));
        browser.engine.handle_datagram(browser.now, by_ipv6, &response(&all_records(CAMERA))).unwrap();
        browser.engine.handle_datagram(browser.now, host(2), &on_second_interface).unwrap();
        // Its answer to a one-shot query has the short TTL of a responder that would not keep a name that is taken.
        let answer = response(&[srv(CAMERA, 80, 10)]);
        let datagram = Datagram { socket: Socket::Unicast { broadcasts: false }, from: host(1), bytes: &answer };
        browser.engine.receive(Now { instant: browser.now, unix_ms: 0 }, datagram).unwrap();
        events.extend(browser.wait(5 * SECOND));
    }
    assert_eq!(only_peer(events.split_off(1)).addresses, [host(1).ip(), host(2).ip()]);
}

#[test]
fn two_programs_with_one_name_on_one_host_are_two_peers() {
    let mut browser = Browser::of("_ndi._tcp");
    let mut events = browser.hear(&all_records(CAMERA));
    for port in [81, 80, 81, 80] {
        let text = record(CAMERA, 16, 4500, if port == 80 { b"\x03k=v\x04flag" } else { b"\x03k=w\x04flag" });
        events.extend(browser.hear(&[srv(CAMERA, port, 120), text, address(1)]));
        events.extend(browser.wait(SECOND / 2));
    }
    let second = only_peer(events.split_off(1));
    assert_eq!((second.id.as_str(), &*second.attributes["k"]), ("cam._ndi._tcp@10.0.0.1:81", "w"));
}

#[test]
fn what_is_not_browsed_or_never_located_is_among_the_refusals() {
    let mut browser = Browser::of("_ndi._tcp");
    browser.hear(&[ptr("Printer|_ipp|_tcp|local", 4500), ptr(CAMERA, 4500)]);
    browser.wait(21 * SECOND);
    let refusals = browser.engine.refusals().iter().map(|refusal| (refusal.reason, refusal.subject.as_deref()));
    let expected = [("type_off", Some("Printer._ipp._tcp")), ("incomplete", Some("cam._ndi._tcp"))];
    assert_eq!(refusals.collect::<Vec<_>>(), expected);
}

/// How many queries `count` browsers send in two minutes at rest, with 60 instances that answer SRV questions.
fn traffic(count: u8) -> usize {
    let start = Instant::now();
    let mut browsers: Vec<Browser> =
        (0..count).map(|n| Browser::new("_ndi._tcp,_rtsp._tcp", 100, start, n.into())).collect();
    let mut in_flight: Vec<(u8, Vec<u8>)> =
        (0..60).map(|n| (200, response(&all_records(&format!("{n}|_ndi|_tcp|local"))))).collect();
    let mut queries = 0;
    for tick in 0..60_000 {
        let arriving = std::mem::take(&mut in_flight);
        for (browser, number) in browsers.iter_mut().zip(0..) {
            for (from, bytes) in &arriving {
                browser.engine.handle_datagram(browser.now, host(*from), bytes).unwrap();
            }
            let events = browser.wait(Duration::from_millis(4));
            assert!(events.iter().all(|event| tick == 0 && matches!(event, PeerEvent::Present(_))));
            while let Some(query) = browser.engine.poll_transmit() {
                // Only the second half of the run is at rest.
                if tick >= 30_000 {
                    queries += 1;
                }
                let questions = Message::from_vec(&query).unwrap().queries;
                let asked = questions.iter().filter(|question| question.query_type() == RecordType::SRV);
                let instances =
                    asked.map(|question| question.name().to_ascii().trim_end_matches('.').replace('.', "|"));
                let answers: Vec<Vec<u8>> = instances.map(|instance| srv(&instance, 80, 120)).collect();
                in_flight.extend([(number, query), (200, response(&[answers, vec![address(1)]].concat()))]);
            }
        }
    }
    queries
}

#[test]
fn twenty_browsers_ask_about_as_much_as_one() {
    let one = traffic(1);
    let twenty = traffic(20);
    assert!(one > 0 && twenty < one * 3 / 2, "{one} queries from one browser, {twenty} from twenty");
}

#[test]
fn a_table_full_of_text_takes_no_more_until_it_goes() {
    let text = |instance: &str| {
        let entries = (0..32).map(|n| format!("\x7f{n:02}={}", "x".repeat(124)));
        record(instance, 16, 4500, String::from_iter(entries).as_bytes())
    };
    let mut browser = Browser::of("_ndi._tcp");
    browser.hear(&all_records(CAMERA));
    let flood = |browser: &mut Browser| {
        let instances = (0..1000).map(|n| format!("{n}|_ndi|_tcp|local"));
        let packets = instances.map(|instance| response(&[ptr(&instance, 4500), text(&instance)]));
        packets.filter(|packet| browser.engine.handle_datagram(browser.now, host(2), packet).is_ok()).count()
    };
    assert_eq!(flood(&mut browser), 129, "1 MiB, at 254 bytes a key");
    assert_eq!(browser.hear(&[text(CAMERA)]), []);
    browser.wait(20 * SECOND);
    assert_eq!(flood(&mut browser), 130);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(11), ..ProptestConfig::default() })]

    #[test]
    fn damaged_responses_keep_the_table_bounded_and_printable_and_silence_empties_it(
        steps in prop::collection::vec(
            (0..5u8, prop::option::of(any::<(prop::sample::Index, u8)>()), 0..4000u64),
            0..40,
        ),
    ) {
        let mut browser = Browser::new("_ndi._tcp", 3, Instant::now(), 1);
        let mut events = Vec::new();
        for (number, damage, pause) in steps {
            let mut bytes = response(&all_records(&format!("{number}|_ndi|_tcp|local")));
            if let Some((place, byte)) = damage {
                *place.get_mut(&mut bytes) = byte;
            }
            let _ = browser.engine.handle_datagram(browser.now, host(1), &bytes);
            events.extend(browser.wait(Duration::from_millis(pause)));
        }
        events.extend(browser.wait(25 * SECOND));
        let mut table = BTreeMap::new();
        for event in events {
            match event {
                PeerEvent::Present(peer) => {
                    prop_assert!(!peer.name.contains(char::is_control) && !peer.addresses.is_empty());
                    prop_assert_ne!(table.insert(peer.id.clone(), peer.clone()), Some(peer));
                }
                PeerEvent::Lost(id) | PeerEvent::Departed(id) => prop_assert!(table.remove(&id).is_some()),
            }
            prop_assert!(table.len() <= 3);
        }
        prop_assert!(table.is_empty());
    }
}
