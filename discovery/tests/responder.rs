//! mDNS responders and a browser on one link, on virtual time.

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

struct Link {
    now: Instant,
    responders: Vec<Responder>,
    browser: Engine,
    peers: BTreeMap<String, Peer>,
    /// What the responders have sent.
    sent: Vec<Vec<u8>>,
}

impl Link {
    fn new() -> Self {
        let now = Instant::now();
        let browser = Engine::new(Config::new(vec!["_nmos-registration._tcp".parse().unwrap()], 99), now, 0);
        Self { now, responders: Vec::new(), browser, peers: BTreeMap::new(), sent: Vec::new() }
    }

    fn add(&mut self, seed: u64) {
        let mut responder = Responder::new(seed);
        responder.advertise(self.now, advertisement(self.responders.len(), "1"));
        self.responders.push(responder);
    }

    fn multicast(&mut self, from: SocketAddr, bytes: &[u8]) {
        self.browser.handle_datagram(self.now, from, bytes).unwrap();
        self.responders.iter_mut().for_each(|responder| responder.handle_datagram(self.now, from, bytes).unwrap());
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
            datagrams.into_iter().for_each(|(n, bytes)| self.multicast(host(n), &bytes));
            while let Some(event) = self.browser.poll_event() {
                self.peers.remove(event.id().as_str());
                if let PeerEvent::Present(peer) = event {
                    self.peers.insert(peer.id.to_string(), Peer::clone(&peer));
                }
            }
        }
    }
}

fn settled() -> Link {
    let mut link = Link::new();
    link.add(1);
    link.run(4000);
    link.browser = Engine::new(Config::new(Vec::new(), 1), link.now, 0);
    link.run(2000);
    link.sent.clear();
    link
}

fn browse() -> Message {
    let mut message = Message::query();
    message.add_query(Query::query(Name::from_ascii("_NMOS-registration._tcp.local.").unwrap(), RecordType::PTR));
    message
}

#[test]
fn an_instance_is_probed_for_announced_updated_and_withdrawn() {
    let mut link = Link::new();
    link.add(1);
    link.run(700);
    assert_eq!((link.responders[0].name(), link.peers.len()), (None, 0));
    link.run(60_000);
    assert_eq!(link.sent.iter().take_while(|bytes| bytes[2] & 0x80 == 0).count(), 3);
    let peer = link.peers.values().next().unwrap();
    assert_eq!(
        (&*peer.name, peer.addresses[0], peer.services[0].port),
        ("nmos-registration:Régie 1.a", host(0).ip(), 80)
    );

    link.responders[0].advertise(link.now, advertisement(0, "2"));
    link.run(200);
    assert_eq!(link.peers.values().next().unwrap().attributes["pri"], "2");
    link.responders[0].advertise(link.now, None);
    link.run(1500);
    assert_eq!((link.peers.len(), link.responders[0].deadline()), (0, None));
}

#[test]
fn a_known_answer_is_not_given_and_a_flood_is_answered_once_a_second() {
    let mut link = settled();
    let mut knowing = browse();
    let kind = knowing.queries[0].name().clone();
    knowing.add_answer(Record::from_rdata(
        kind.clone(),
        4000,
        RData::PTR(PTR(kind.prepend_label("Régie 1.a".as_bytes()).unwrap())),
    ));
    link.multicast(host(9), &knowing.to_vec().unwrap());
    link.run(2000);
    assert_eq!(link.sent.len(), 0);
    for _ in 0..290 {
        link.multicast(host(9), &browse().to_vec().unwrap());
        link.run(10);
    }
    assert_eq!(link.sent.len(), 3);
}

#[test]
fn a_plain_resolver_is_answered_alone_with_short_lives() {
    let (mut link, query, resolver) = (settled(), browse(), SocketAddr::from(([10, 0, 0, 9], 40_000)));
    link.responders[0].handle_datagram(link.now, resolver, &query.to_vec().unwrap()).unwrap();
    let (bytes, to) = link.responders[0].poll_transmit().unwrap();
    let answer = Message::from_vec(&bytes).unwrap();
    assert_eq!((to, answer.metadata.id, &answer.queries), (Some(resolver), query.metadata.id, &query.queries));
    let records: Vec<_> =
        answer.answers.iter().chain(&answer.additionals).map(|r| format!("{} {}", r.record_type(), r.ttl)).collect();
    assert_eq!(records, ["PTR 10", "SRV 10", "TXT 10", "A 10", "NSEC 10"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), cases: 48, ..ProptestConfig::default() })]

    #[test]
    fn hosts_that_want_one_name_end_with_one_each_and_an_established_one_keeps_it(starts in prop::collection::vec((any::<u64>(), 0..1500u64), 1..5)) {
        let mut link = Link::new();
        let mut holder = None;
        for &(seed, gap) in &starts {
            link.add(seed);
            link.run(gap);
            holder = holder.or(link.responders.iter().position(|responder| responder.name().is_some_and(|name| name == "Régie 1.a")));
        }
        link.run(30_000);
        prop_assert_eq!(link.peers.len(), starts.len());
        prop_assert!(holder.is_none_or(|n| link.responders[n].name().unwrap() == "Régie 1.a"));
    }

    #[test]
    fn no_mangled_message_stops_it_from_answering(edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6)) {
        let mut link = Link::new();
        link.add(1);
        link.run(2500);
        for mut bytes in link.sent.clone() {
            edits.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            let _ = link.responders[0].handle_datagram(link.now, host(9), &bytes);
        }
        link.run(5000);
        prop_assert!(link.responders[0].name().is_some());
    }
}
