//! mDNS responders and a browser on one LAN, on virtual time.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use lanyard_discovery::mdns::{Advertisement, Config, Engine, Responder};
use lanyard_discovery::{Peer, PeerEvent};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const STEP: Duration = Duration::from_millis(10);

fn host(n: usize) -> SocketAddr {
    (Ipv4Addr::new(10, 0, 0, n as u8), 5353).into()
}

fn advertisement(n: usize, priority: &str) -> Option<Advertisement> {
    Some(Advertisement {
        instance: "Régie 1.a".into(),
        services: vec!["nmos-registration"],
        address: SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, n as u8), 80),
        host: None,
        text: [("pri".to_owned(), priority.to_owned())].into(),
    })
}

/// The hosts, each of which hears every datagram at once.
struct Lan {
    now: Instant,
    responders: Vec<Responder>,
    browser: Engine,
    peers: BTreeMap<String, Peer>,
    /// What the responders have sent.
    sent: Vec<Vec<u8>>,
}

impl Lan {
    fn new() -> Self {
        let now = Instant::now();
        let browser = Engine::new(Config::new(vec!["_nmos-registration._tcp".parse().unwrap()], 99), now, 0);
        Self { now, responders: Vec::new(), browser, peers: BTreeMap::new(), sent: Vec::new() }
    }

    /// Adds a responder, which wants the same instance name as all the others.
    fn add(&mut self, seed: u64) {
        let mut responder = Responder::new(seed);
        responder.advertise(self.now, advertisement(self.responders.len(), "1"));
        self.responders.push(responder);
    }

    fn multicast(&mut self, from: SocketAddr, bytes: &[u8]) {
        self.browser.handle_datagram(self.now, from, bytes).unwrap();
        for responder in &mut self.responders {
            responder.handle_datagram(self.now, from, bytes).unwrap();
        }
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 10 {
            self.now += STEP;
            self.browser.handle_timeout(self.now);
            let mut datagrams: Vec<_> =
                std::iter::from_fn(|| self.browser.poll_transmit()).map(|bytes| (200, bytes)).collect();
            for (n, responder) in self.responders.iter_mut().enumerate() {
                if responder.deadline().is_some_and(|due| due <= self.now) {
                    responder.handle_timeout(self.now);
                }
                while let Some((bytes, _)) = responder.poll_transmit() {
                    self.sent.push(bytes.clone());
                    datagrams.push((n, bytes));
                }
            }
            for (n, bytes) in datagrams {
                self.multicast(host(n), &bytes);
            }
            while let Some(event) = self.browser.poll_event() {
                self.peers.remove(event.id().as_str());
                if let PeerEvent::Present(peer) = event {
                    self.peers.insert(peer.id.to_string(), Peer::clone(&peer));
                }
            }
        }
    }
}

/// One responder that has finished announcing, and a browser that asks for nothing.
fn settled() -> Lan {
    let mut lan = Lan::new();
    lan.add(1);
    lan.run(4000);
    lan.browser = Engine::new(Config::new(Vec::new(), 1), lan.now, 0);
    lan.run(2000);
    lan.sent.clear();
    lan
}

/// A query for the instances of the responders' service type.
fn browse() -> Message {
    let mut message = Message::query();
    message.add_query(Query::query(Name::from_ascii("_NMOS-registration._tcp.local.").unwrap(), RecordType::PTR));
    message
}

#[test]
fn an_instance_is_probed_for_announced_updated_and_withdrawn() {
    let mut lan = Lan::new();
    lan.add(1);
    lan.run(700);
    assert_eq!((lan.responders[0].name(), lan.peers.len()), (None, 0));
    lan.run(60_000);
    assert_eq!(lan.sent.iter().take_while(|bytes| bytes[2] & 0x80 == 0).count(), 3);
    let peer = lan.peers.values().next().unwrap();
    assert_eq!(
        (&*peer.name, peer.addresses[0], peer.services[0].port),
        ("nmos-registration:Régie 1.a", host(0).ip(), 80)
    );

    lan.responders[0].advertise(lan.now, advertisement(0, "2"));
    lan.run(200);
    assert_eq!(lan.peers.values().next().unwrap().attributes["pri"], "2");
    lan.responders[0].advertise(lan.now, None);
    lan.run(1500);
    assert_eq!((lan.peers.len(), lan.responders[0].deadline()), (0, None));
}

#[test]
fn a_known_answer_is_not_given_and_a_flood_is_answered_once_a_second() {
    let mut lan = settled();
    let mut with_known_answer = browse();
    let kind = with_known_answer.queries[0].name().clone();
    let instance = kind.prepend_label("Régie 1.a".as_bytes()).unwrap();
    with_known_answer.add_answer(Record::from_rdata(kind, 4000, RData::PTR(PTR(instance))));
    lan.multicast(host(9), &with_known_answer.to_vec().unwrap());
    lan.run(2000);
    assert_eq!(lan.sent.len(), 0);
    for _ in 0..290 {
        lan.multicast(host(9), &browse().to_vec().unwrap());
        lan.run(10);
    }
    assert_eq!(lan.sent.len(), 3);
}

#[test]
fn a_plain_resolver_is_answered_alone_with_short_lives() {
    let mut lan = settled();
    let query = browse();
    let resolver = SocketAddr::from(([10, 0, 0, 9], 40_000));
    lan.responders[0].handle_datagram(lan.now, resolver, &query.to_vec().unwrap()).unwrap();
    let (bytes, to) = lan.responders[0].poll_transmit().unwrap();
    let answer = Message::from_vec(&bytes).unwrap();
    assert_eq!((to, answer.metadata.id, &answer.queries), (Some(resolver), query.metadata.id, &query.queries));
    let records: Vec<_> =
        answer.answers.iter().chain(&answer.additionals).map(|r| format!("{} {}", r.record_type(), r.ttl)).collect();
    assert_eq!(records, ["PTR 10", "SRV 10", "TXT 10", "A 10", "NSEC 10"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), cases: 48, ..ProptestConfig::default() })]

    #[test]
    fn hosts_that_want_one_name_end_with_one_each_and_an_established_one_keeps_it(
        starts in prop::collection::vec((any::<u64>(), 0..1500u64), 1..5),
    ) {
        let mut lan = Lan::new();
        let mut holder = None;
        for &(seed, gap) in &starts {
            lan.add(seed);
            lan.run(gap);
            if holder.is_none() {
                let has_name = |responder: &Responder| responder.name().is_some_and(|name| name == "Régie 1.a");
                holder = lan.responders.iter().position(has_name);
            }
        }
        lan.run(30_000);
        prop_assert_eq!(lan.peers.len(), starts.len());
        prop_assert!(holder.is_none_or(|n| lan.responders[n].name().unwrap() == "Régie 1.a"));
    }

    #[test]
    fn no_mangled_message_stops_it_from_answering(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6),
    ) {
        let mut lan = Lan::new();
        lan.add(1);
        lan.run(2500);
        for mut bytes in lan.sent.clone() {
            for (at, byte) in &edits {
                *at.get_mut(&mut bytes) = *byte;
            }
            let _ = lan.responders[0].handle_datagram(lan.now, host(9), &bytes);
        }
        lan.run(5000);
        prop_assert!(lan.responders[0].name().is_some());
    }
}
