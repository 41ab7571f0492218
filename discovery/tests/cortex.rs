//! The Cortex service against a recorded session with the real daemon, and the ZeroMQ framing that it comes in.

mod support;

use lanyard_discovery::cortex::{self, Command, Request, Response, Status, Topic, Topics};
use lanyard_discovery::zmtp::{self, Decoder, Event};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use support::{rows, unhex};

const SESSION: &str = include_str!("captures/cortex.txt");

fn topic(name: &str, node: &str) -> Topic {
    Topic {
        name: name.into(),
        address: "ipc:///t".into(),
        message_type: "Image".into(),
        fingerprint: u64::MAX,
        publisher_node: node.into(),
    }
}

/// The service's response to an encoded request, which may be unreadable.
fn answer(topics: &mut Topics, bytes: &[u8]) -> Response {
    match Request::decode(bytes) {
        Ok(request) => topics.handle(request, Vec::new).0,
        Err(reason) => Response::unreadable(&reason),
    }
}

#[test]
fn every_recorded_response_is_given_byte_for_byte() {
    let mut topics = Topics::new(true);
    for row in rows(SESSION) {
        assert_eq!(answer(&mut topics, &unhex(row[0])).encode(), unhex(row[1]), "{:?}", &row[2..]);
    }
}

#[test]
fn a_shutdown_is_refused_unless_allowed_and_limits_keep_what_is_there() {
    let shutdown = Request { command: Command::Shutdown, topic_name: None, topic: None };
    for (is_allowed, status, left) in [(false, Status::Error, 256), (true, Status::Ok, 0)] {
        let mut topics = Topics::new(is_allowed);
        let accepted = (0..300).filter(|n| topics.register(topic(&format!("/{n}"), "cam")).is_ok()).count();
        assert!(
            accepted == 256
                && topics.register(topic("/0", "cam")).is_ok()
                && topics.register(topic(&"x".repeat(256), "b")).is_err()
        );
        assert_eq!((topics.handle(shutdown.clone(), Vec::new).0.status, topics.all().len()), (status, left));
    }
}

#[test]
fn a_relayed_topic_is_found_elsewhere_unless_one_here_has_its_name() {
    let own = [topic("/image", "cam"), topic("/private", "cam"), topic("/status", "monitor")];
    let peers = cortex::describe("media/pod", &[], &own, |topic| (topic.name == "/image").then_some(15_000));
    assert_eq!(
        peers.iter().map(|peer| (peer.id.as_str(), peer.services.len())).collect::<Vec<_>>(),
        [("cam@media/pod", 2), ("monitor@media/pod", 1)]
    );
    let services = peers[0].services.iter().map(|service| (&*service.name, service.port, &service.attributes));
    let remote = cortex::relayed_topics(&peers[0].name, [10, 0, 0, 1].into(), services);
    assert_eq!(remote, [Topic { address: "tcp://10.0.0.1:15000".into(), ..own[0].clone() }]);

    let mut topics = Topics::new(false);
    let ask = |topics: &mut Topics, command| {
        topics.handle(Request { command, topic_name: Some("/image".into()), topic: None }, || remote.clone()).0
    };
    assert_eq!(ask(&mut topics, Command::Lookup).topic.as_ref(), remote.first());
    topics.register(topic("/image", "other")).unwrap();
    assert_eq!(ask(&mut topics, Command::List).topics, [topic("/image", "other")]);
}

#[test]
fn a_frame_is_refused_by_its_stated_length_and_deep_nesting_by_its_depth() {
    let mut decoder = Decoder::new(100);
    decoder.push(&[zmtp::handshake("REQ"), vec![2, 0x7f, 0, 0, 0, 0, 0, 0, 0]].concat());
    assert_eq!([decoder.poll(), decoder.poll()], [Ok(Some(Event::Ready("REQ".into()))), Err(zmtp::Error::Oversized)]);
    for foreign in [b"GET / HTTP/1.1".to_vec(), [b"%", &zmtp::handshake("REQ")[1..]].concat()] {
        let mut decoder = Decoder::new(100);
        decoder.push(&foreign);
        assert_eq!(decoder.poll(), Err(zmtp::Error::Foreign));
    }
    assert!(Request::decode(&[0x91; 16_000]).is_err() && Request::decode(&[0xdd, 0xff, 0xff, 0xff, 0xff]).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(10), ..ProptestConfig::default() })]

    #[test]
    fn messages_survive_any_cutting_of_the_stream(
        messages in prop::collection::vec(
            prop::collection::vec(prop::collection::vec(any::<u8>(), 0..300), 1..4),
            0..4,
        ),
        piece in 1..100usize,
    ) {
        let mut stream = zmtp::handshake("XPUB");
        for frames in &messages {
            stream.extend(zmtp::message(frames));
        }
        let mut decoder = Decoder::new(900);
        let mut events = Vec::new();
        for piece in stream.chunks(piece) {
            decoder.push(piece);
            events.extend(std::iter::from_fn(|| decoder.poll().unwrap()));
        }
        let mut expected = vec![Event::Ready("XPUB".into())];
        expected.extend(messages.into_iter().map(Event::Message));
        prop_assert_eq!(events, expected);
    }

    #[test]
    fn a_mangled_request_is_answered_and_what_it_registers_is_listed_whole(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..3),
    ) {
        let mut topics = Topics::new(false);
        for row in rows(SESSION) {
            let mut bytes = unhex(row[0]);
            for (at, byte) in &edits {
                *at.get_mut(&mut bytes) = *byte;
            }
            answer(&mut topics, &bytes);
            let list = Request { command: Command::List, topic_name: None, topic: None };
            let listed = answer(&mut topics, &list.encode());
            prop_assert_eq!(Response::listed(&listed.encode()).unwrap(), topics.all());
        }
    }
}
