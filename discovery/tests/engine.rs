//! The announce engine's behaviour, on virtual time.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use lanyard_discovery::announce::wire::{Form, decode, encode, encode_signed};
use lanyard_discovery::announce::{Announcement, Config, Dropped, Engine, Extension, GROUP, Key, Transmit, Via};
use lanyard_discovery::{Now, Peer, PeerEvent, PeerId, Roles};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SECOND: Duration = Duration::from_secs(1);

fn host(number: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits(0x0a00_0000 + u32::from(number)), 5353)
}

fn v1(name: &str) -> Announcement {
    Announcement { site_id: 0, port: 8000, roles: Roles::SOURCE, name: name.into(), extension: None }
}

fn v2(name: &str, nonce: u32) -> Announcement {
    let mut announcement = v1(name);
    announcement.extension.get_or_insert_default().boot_nonce = nonce;
    announcement
}

/// A version 2 announcement with an edited extension.
fn with(mut announcement: Announcement, edit: impl FnOnce(&mut Extension)) -> Announcement {
    edit(announcement.extension.as_mut().unwrap());
    announcement
}

/// An engine and its clock.
struct Node {
    engine: Engine,
    now: Now,
}

impl Node {
    fn at(number: u16, config: Config, now: Now) -> Self {
        Self { engine: Engine::new(config, Ipv4Net::new(*host(number).ip(), 16).unwrap(), number.into()), now }
    }

    /// A node that announces nothing, with the default configuration as `edit` changes it.
    fn listening(edit: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        edit(&mut config);
        Self::at(1, config, Now { instant: Instant::now(), unix_ms: 1_700_000_000_000 })
    }

    /// A node that announces itself, and has sent its first announcement.
    fn announcing() -> Self {
        let mut node = Self::listening(|_| {});
        node.engine.announce(node.now, v1("me:1"));
        node.sent();
        node
    }

    fn receive(&mut self, from: u16, bytes: &[u8]) -> Result<(), Dropped> {
        self.engine.handle_datagram(self.now, host(from), Via::Multicast, bytes)
    }

    /// Receives an announcement that must be accepted, and returns the events that it causes.
    fn hear(&mut self, from: u16, announcement: &Announcement) -> Vec<PeerEvent> {
        self.receive(from, &encode(announcement, Form::default())).unwrap();
        self.events()
    }

    /// Moves the clock from deadline to deadline, as a driver does.
    fn wait(&mut self, time: Duration) -> Vec<PeerEvent> {
        let end = self.now + time;
        while let Some(deadline) = self.engine.deadline().filter(|&deadline| deadline <= end.instant) {
            self.now = self.now + deadline.saturating_duration_since(self.now.instant);
            self.engine.handle_timeout(self.now);
        }
        self.now = end;
        self.events()
    }

    fn events(&mut self) -> Vec<PeerEvent> {
        std::iter::from_fn(|| self.engine.poll_event()).collect()
    }

    fn sent(&mut self) -> Vec<Transmit> {
        std::iter::from_fn(|| self.engine.poll_transmit()).collect()
    }

    /// The destination, form and version of each datagram sent.
    fn sent_summary(&mut self) -> Vec<(SocketAddrV4, Form, u8)> {
        let summary = |sent: Transmit| {
            let frame = decode(&sent.bytes).unwrap();
            (sent.to, frame.form, 1 + u8::from(frame.announcement.extension.is_some()))
        };
        self.sent().into_iter().map(summary).collect()
    }
}

#[track_caller]
fn only_peer(events: Vec<PeerEvent>) -> Arc<Peer> {
    match &events[..] {
        [PeerEvent::Present(peer)] => peer.clone(),
        other => panic!("expected one present peer, got {other:?}"),
    }
}

/// What a node sends at each interval: its announcement in version 2, and then in version 1 with either header.
const KEEPALIVE: [(SocketAddrV4, Form, u8); 3] =
    [(GROUP, Form::LongLittle, 2), (GROUP, Form::LongLittle, 1), (GROUP, Form::ShortLittle, 1)];

#[test]
fn a_node_announces_at_start_and_every_five_seconds() {
    let mut node = Node::listening(|_| {});
    node.engine.announce(node.now, v1("me:1"));
    assert_eq!(node.sent_summary(), KEEPALIVE);
    node.wait(Duration::from_millis(4999));
    assert_eq!(node.sent_summary(), []);
    node.wait(Duration::from_millis(1));
    assert_eq!(node.sent_summary(), KEEPALIVE);
}

#[test]
fn a_newcomer_is_answered_in_its_own_form_and_a_keepalive_is_not() {
    for form in Form::ALL {
        let mut node = Node::announcing();
        node.receive(2, &encode(&v1("cam:1"), form)).unwrap();
        assert_eq!(node.sent_summary(), [(host(2), form, 1)]);
        assert_eq!(only_peer(node.events()).services[0].port, 8000);
        node.receive(2, &encode(&v1("cam:1"), form)).unwrap();
        assert_eq!((node.sent_summary(), node.events()), (vec![], vec![]));
    }
}

#[test]
fn a_version_1_node_is_answered_at_both_ports_that_it_may_listen_on() {
    let mut node = Node::announcing();
    let from = SocketAddrV4::new(*host(2).ip(), 40_000);
    node.engine.handle_datagram(node.now, from, Via::Multicast, &encode(&v1("cam:1"), Form::default())).unwrap();
    assert_eq!(node.sent().iter().map(|sent| sent.to).collect::<Vec<_>>(), [from, host(2)]);
}

#[test]
fn a_reply_gets_no_reply_and_nothing_is_sent_off_the_link() {
    let mut node = Node::announcing();
    let bytes = encode(&v1("cam:1"), Form::default());
    let far = "203.0.113.9:53".parse().unwrap();
    node.engine.handle_datagram(node.now, host(2), Via::Unicast, &bytes).unwrap();
    assert_eq!(node.engine.handle_datagram(node.now, far, Via::Unicast, &bytes), Err(Dropped::Source));
    node.engine.handle_datagram(node.now, far, Via::Multicast, &bytes).unwrap();
    node.wait(SECOND);
    assert_eq!(node.sent_summary(), KEEPALIVE);
}

#[test]
fn a_form_is_spoken_while_a_live_peer_uses_it() {
    let mut node = Node::announcing();
    node.receive(2, &encode(&v1("cam:1"), Form::ShortBig)).unwrap();
    node.sent();
    node.wait(5 * SECOND);
    assert_eq!(node.sent_summary()[3..], [(GROUP, Form::ShortBig, 1)]);
    node.wait(11 * SECOND);
    node.sent();
    node.wait(5 * SECOND);
    assert_eq!(node.sent_summary(), KEEPALIVE);
}

#[test]
fn a_peer_is_lost_after_three_of_its_intervals() {
    let quick = with(v2("cam:1", 1), |extension| extension.interval = Some(SECOND));
    for (announcement, timeout) in [(v1("cam:1"), 15 * SECOND), (quick, 3 * SECOND)] {
        let mut node = Node::listening(|_| {});
        node.hear(2, &announcement);
        assert_eq!(node.wait(timeout - Duration::from_millis(1)), []);
        assert_eq!(node.wait(Duration::from_millis(1)), [PeerEvent::Lost(PeerId::new("cam:1"))]);
    }
}

#[test]
fn a_restart_is_answered_at_once_and_the_old_boots_goodbye_is_ignored() {
    let mut node = Node::announcing();
    node.hear(2, &v2("cam:1", 1));
    node.sent();
    assert_eq!(only_peer(node.hear(2, &v2("cam:1", 2))).session.as_deref(), Some("00000002"));
    assert_eq!(node.sent_summary(), [(host(2), Form::LongLittle, 2)]);
    let goodbye = |nonce| with(v2("cam:1", nonce), |extension| extension.goodbye = true);
    assert_eq!(node.hear(2, &goodbye(1)), []);
    assert_eq!(node.hear(2, &goodbye(2)), [PeerEvent::Departed(PeerId::new("cam:1"))]);
}

#[test]
fn a_listener_solicits_without_becoming_a_peer() {
    let mut node = Node::announcing();
    let mut listener = Node::listening(|_| {});
    listener.engine.solicit(listener.now);
    node.receive(2, &listener.sent()[0].bytes).unwrap();
    assert_eq!((node.events(), node.sent_summary()), (vec![], vec![(host(2), Form::LongLittle, 2)]));
}

#[test]
fn two_programs_with_one_name_on_one_host_are_two_peers() {
    let mut node = Node::listening(|_| {});
    let second = Announcement { port: 8001, ..v1("unnamed:0") };
    assert_eq!(only_peer(node.hear(2, &v1("unnamed:0"))).id.as_str(), "unnamed:0");
    assert_eq!((node.wait(SECOND), node.hear(2, &second), node.wait(SECOND)), (vec![], vec![], vec![]));
    let other = only_peer(node.hear(2, &v1("unnamed:0")));
    assert_eq!((other.id.as_str(), other.services[0].port), ("unnamed:0@10.0.0.2:8001", 8001));
}

#[test]
fn a_slow_node_that_answers_nothing_loses_its_place_once_and_then_holds_still() {
    let slow = |nonce| with(v2("cam:1", nonce), |extension| extension.interval = Some(30 * SECOND));
    let mut node = Node::listening(|_| {});
    let mut events = Vec::new();
    for round in 0..10 {
        for from in [2, 3] {
            events.extend(node.hear(from, &slow(from.into())));
            events.extend(node.wait(15 * SECOND));
        }
        assert!(round == 0 || events.len() == 3, "{events:?}");
    }
}

#[test]
fn one_boot_at_two_addresses_is_one_peer_with_both() {
    let mut node = Node::listening(|_| {});
    node.hear(3, &v2("cam:1", 7));
    let peer = only_peer(node.hear(2, &v2("cam:1", 7)));
    assert_eq!(peer.addresses, [2, 3].map(|n| IpAddr::from(*host(n).ip())));
    for from in [3, 2, 3, 2] {
        assert_eq!((node.wait(2 * SECOND), node.hear(from, &v2("cam:1", 7))), (vec![], vec![]));
    }
}

#[test]
fn a_host_that_also_announces_from_a_link_local_address_is_one_peer_at_its_lan_address() {
    let mut node = Node::listening(|_| {});
    let link_local = "169.254.7.7:40000".parse().unwrap();
    let mut last = None;
    for _ in 0..5 {
        let frame = encode(&v2("enc:pod", 1), Form::default());
        node.engine.handle_datagram(node.now, link_local, Via::Multicast, &frame).unwrap();
        node.receive(2, &encode(&v2("enc:pod", 2), Form::default())).unwrap();
        last = node.wait(5 * SECOND).pop().or(last);
    }
    let peer = only_peer(last.into_iter().collect());
    assert_eq!((peer.id.as_str(), &peer.addresses[..]), ("enc:pod", &[IpAddr::from(*host(2).ip())][..]));
    assert_eq!(peer.attributes["lanyard.dev/other-addresses"], "169.254.7.7");
    assert_eq!(node.engine.source(&peer.id).unwrap().0, *host(2).ip());
}

#[test]
fn a_node_whose_multicast_no_longer_arrives_is_kept_by_asking_it() {
    let mut listener = Node::listening(|_| {});
    let mut device = Node::at(2, Config::default(), listener.now);
    device.engine.announce(device.now, v1("cam:1"));
    listener.receive(2, &device.sent()[0].bytes).unwrap();
    listener.events();
    for _ in 0..600 {
        assert_eq!(listener.wait(SECOND), []);
        device.wait(SECOND);
        for question in listener.sent() {
            assert_eq!(question.to, host(2));
            device.engine.handle_datagram(device.now, host(1), Via::Unicast, &question.bytes).unwrap();
        }
        for reply in device.sent().into_iter().filter(|sent| sent.to == host(1)) {
            listener.engine.handle_datagram(listener.now, host(2), Via::Unicast, &reply.bytes).unwrap();
        }
    }
}

#[test]
fn a_rack_that_is_switched_off_draws_few_questions() {
    let mut node = Node::listening(|_| {});
    for n in 2..1002 {
        node.hear(n, &v2(&format!("cam:{n}"), 1));
    }
    node.sent();
    assert_eq!(node.wait(15 * SECOND).len(), 1000);
    assert!((64..=64 + 9 * 40).contains(&node.sent().len()));
}

#[test]
fn a_version_1_twin_is_not_a_second_peer_whichever_comes_first() {
    let stable = |name| with(v2(name, 1), |extension| extension.stable_id = Some(b"serial-7".into()));
    let mut node = Node::listening(|_| {});
    node.hear(2, &v1("cam:1"));
    assert_eq!(node.hear(2, &stable("cam:1"))[1], PeerEvent::Departed(PeerId::new("cam:1")));
    for _ in 0..5 {
        assert_eq!((node.wait(5 * SECOND), node.hear(2, &v1("cam:1"))), (vec![], vec![]));
    }
    let renamed = only_peer(node.hear(2, &stable("cam:2")));
    assert_eq!((renamed.id.as_str(), renamed.name.as_str()), ("serial-7", "cam:2"));
    assert_eq!(node.hear(2, &v1("cam:2")), []);
}

/// A gateway's announcement of a remote node. `via` lists the sites on its path, from the node's own.
fn relayed(name: &str, via: &[u16]) -> Announcement {
    Announcement { site_id: via[0], ..with(v2(name, 0), |extension| extension.via = via.to_vec()) }
}

#[test]
fn the_shortest_path_describes_a_remote_peer_and_the_others_stand_by() {
    let mut node = Node::announcing();
    let direct = only_peer(node.hear(9, &relayed("cam:1", &[3])));
    assert_eq!((direct.id.as_str(), &direct.session, &direct.via[..]), ("3:cam:1", &None, &[3][..]));
    assert_eq!((node.hear(2, &relayed("cam:1", &[3, 2])), node.sent()), (vec![], vec![]));
    let detour = only_peer(node.hear(9, &with(relayed("cam:1", &[3]), |extension| extension.goodbye = true)));
    assert_eq!((&detour.addresses[..], &detour.via[..]), (&[IpAddr::from(*host(2).ip())][..], &[3, 2][..]));
}

#[test]
fn a_gateway_paces_its_remote_nodes_and_repeats_them_for_a_newcomer() {
    let mut gateway = Node::listening(|_| {});
    let mut listener = Node::listening(|_| {});
    for n in 0..1000 {
        gateway.engine.relay(gateway.now, relayed(&format!("cam:{n}"), &[2]));
    }
    gateway.wait(Duration::from_millis(50));
    let first = gateway.sent();
    assert!((300..375).contains(&first.len()), "{}", first.len());
    gateway.wait(SECOND);
    for sent in first.into_iter().chain(gateway.sent()) {
        listener.receive(1, &sent.bytes).unwrap();
        gateway.receive(1, &sent.bytes).unwrap();
    }
    assert_eq!((listener.events().len(), gateway.events().len()), (1000, 0));

    gateway.receive(2, &encode(&v1("old:1"), Form::ShortBig)).unwrap();
    gateway.wait(SECOND);
    assert_eq!(gateway.sent_summary().iter().filter(|(_, form, _)| *form == Form::ShortBig).count(), 1000);

    gateway.engine.stop_relaying_all(gateway.now);
    gateway.wait(2 * SECOND);
    for sent in gateway.sent() {
        listener.receive(1, &sent.bytes).unwrap();
    }
    assert_eq!(listener.events().iter().filter(|event| matches!(event, PeerEvent::Departed(_))).count(), 1000);
    assert!(!gateway.engine.is_speaking());
}

#[test]
fn a_full_table_refuses_strangers_and_keeps_its_peers() {
    let mut node = Node::listening(|config| config.max_peers = 1);
    node.hear(2, &v1("cam:1"));
    assert_eq!(node.receive(3, &encode(&v1("cam:2"), Form::default())), Err(Dropped::TableFull));
    assert_eq!(node.hear(2, &v1("cam:1")), []);
}

#[test]
fn a_table_full_of_attributes_takes_no_more_until_they_go() {
    let heavy = |name: &str, nonce, count: usize| {
        with(v2(name, nonce), |extension| {
            extension.attributes = (0..count).map(|n| (format!("{n:08}"), "x".repeat(24))).collect()
        })
    };
    let keys = |events: Vec<PeerEvent>| match &events[..] {
        [PeerEvent::Present(peer)] => peer.attributes.len(),
        other => panic!("{other:?}"),
    };
    let mut node = Node::listening(|config| config.max_peers = 1000);
    node.hear(2, &heavy("cam:1", 1, 2));
    let taken =
        (0..1000).filter(|n| node.receive(3, &encode(&heavy(&format!("x:{n}"), 1, 32), Form::default())).is_ok());
    assert_eq!(taken.count(), 205, "1 MiB, at 160 bytes an attribute");
    node.events();
    assert_eq!(node.hear(2, &heavy("cam:1", 1, 3)), []);
    assert_eq!(keys(node.hear(2, &heavy("cam:1", 2, 2))), 2, "a restart keeps them");
    node.hear(3, &with(v2("x:0", 1), |extension| extension.goodbye = true));
    assert_eq!(keys(node.hear(2, &heavy("cam:1", 2, 3))), 3);
}

#[test]
fn with_a_key_only_fresh_signed_frames_count() {
    let key = Key::new(b"0123456789abcdef").unwrap();
    let other = Key::new(b"fedcba9876543210").unwrap();
    let mut node = Node::listening(|config| config.key = Some(key.clone()));
    let start = node.now.unix_ms;
    let signed = |key, announcement: &Announcement, at| {
        encode_signed(announcement, Form::default(), key, *host(2).ip(), start + at)
    };
    let camera = v2("cam:1", 1);
    let hello = signed(&key, &v2("cam:1", 1), 0);
    let mut altered = hello.clone();
    altered[11] ^= 1;

    assert_eq!(node.receive(2, &encode(&v1("cam:1"), Form::default())), Err(Dropped::Unsigned));
    assert_eq!(node.receive(2, &encode(&camera, Form::default())), Err(Dropped::Unsigned));
    assert_eq!(node.receive(2, &signed(&other, &camera, 0)), Err(Dropped::Forged));
    assert_eq!(node.receive(2, &altered), Err(Dropped::Forged));
    assert_eq!(node.receive(3, &hello), Err(Dropped::Forged));
    assert_eq!(node.events(), []);
    assert_eq!(node.receive(2, &hello), Ok(()));
    assert_eq!(node.receive(2, &signed(&key, &with(camera, |extension| extension.goodbye = true), 1)), Ok(()));
    assert_eq!(node.events().len(), 2);
    assert_eq!(node.receive(2, &hello), Err(Dropped::Replayed));
    node.wait(31 * SECOND);
    assert_eq!(node.receive(2, &hello), Err(Dropped::Stale));
    assert_eq!(node.events(), []);
}

#[test]
fn a_thousand_nodes_that_start_together_meet_without_a_storm() {
    const NODES: u16 = 1000;
    let start = Node::listening(|_| {}).now;
    let mut nodes: Vec<Node> = (0..NODES).map(|n| Node::at(n + 1, Config::default(), start)).collect();
    let mut datagrams = 0;
    let mut found = 0;
    for tick in 0..300 {
        for n in 0..nodes.len() {
            let node = &mut nodes[n];
            found += node.wait(Duration::from_millis(10)).len();
            if tick == n / 10 {
                node.engine.announce(node.now, v1(&format!("cam:{n}")));
            }
            for sent in node.sent() {
                datagrams += 1;
                let (via, listeners) = if sent.to == GROUP {
                    (Via::Multicast, &mut nodes[..])
                } else {
                    let number = usize::from(sent.to.ip().to_bits() as u16);
                    (Via::Unicast, &mut nodes[number - 1..number])
                };
                for listener in listeners.iter_mut().filter(|listener| listener.engine.is_speaking()) {
                    listener.engine.handle_datagram(listener.now, host(n as u16 + 1), via, &sent.bytes).unwrap();
                }
            }
        }
    }
    assert_eq!(found, usize::from(NODES).pow(2), "every node knows all within 3 s, before any keepalive");
    assert!(datagrams < 20 * usize::from(NODES), "{datagrams} datagrams; unpaced replies alone would be 499,500");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn events_always_describe_a_bounded_table_that_silence_empties(
        steps in prop::collection::vec((2..8u16, 0..5u8, 0..3u32, 0..3u8, any::<bool>(), 0..6000u64), 0..80),
    ) {
        let mut node = Node::listening(|config| config.max_peers = 3);
        let mut events = Vec::new();
        for (from, name, nonce, id, goodbye, pause) in steps {
            let name = format!("cam:{name}");
            let announcement = if nonce == 0 {
                v1(&name)
            } else {
                with(v2(&name, nonce), |extension| {
                    extension.goodbye = goodbye;
                    extension.stable_id = if id > 0 { Some(vec![b'0' + id]) } else { None };
                })
            };
            let result = node.receive(from, &encode(&announcement, Form::default()));
            prop_assert!(matches!(result, Ok(()) | Err(Dropped::TableFull)));
            events.extend(node.wait(Duration::from_millis(pause)));
        }
        events.extend(node.wait(16 * SECOND));

        let mut table = BTreeMap::new();
        for event in events {
            match event {
                PeerEvent::Present(peer) => prop_assert_ne!(table.insert(peer.id.clone(), peer.clone()), Some(peer)),
                PeerEvent::Lost(id) | PeerEvent::Departed(id) => prop_assert!(table.remove(&id).is_some()),
            }
            prop_assert!(table.len() <= 3);
        }
        prop_assert!(table.is_empty() && node.engine.deadline().is_none());
    }
}
