//! SAP's senders, and the faults that their users report.

use std::time::Duration;

use lanyard_discovery::engine::{Engine as _, Socket, Transmit};
use lanyard_discovery::sap::{self, Config, Engine};
use lanyard_discovery::{Now, PeerEvent};

use crate::lan::{Device, Lan, PEER_TIMEOUT, Protocol};
use crate::support::{rows, unhex};

const SECOND: Duration = Duration::from_secs(1);
const ANNOUNCEMENT: u8 = 0x20;
const DELETION: u8 = 0x24;
const DANTE: &str = "v=0\r\no=- 1423986 1423994 IN IP4 169.254.98.63\r\ns=AOIP44-serial-1614 : 2\r\n\
    c=IN IP4 239.65.125.63/32\r\nt=0 0\r\na=keywds:Dante\r\nm=audio 5004 RTP/AVP 97\r\ni=2 channels: L, R\r\n\
    a=recvonly\r\na=rtpmap:97 L24/48000/2\r\na=ptime:1\r\na=ts-refclk:ptp=traceable\r\na=mediaclk:direct=4294967295\r\n\
    a=source-filter: incl IN IP4 239.65.125.63 10.0.0.1\r\n";

fn packet(flags: u8, hash: u8, sdp: &str) -> Vec<u8> {
    [&[flags, 0, 0, hash, 0, 0, 0, 0][..], b"application/sdp\0", sdp.as_bytes()].concat()
}

fn session(device: Device) -> String {
    format!("v=0\no=- 0 0 IN IP4 127.0.0.1\ns=A\nc=IN IP4 239.69.1.{}\nt=0 0\nm=audio 5004 RTP/AVP 10\n", device.name)
}

struct Sap;

conformance_suite!(Sap);

impl Protocol for Sap {
    type Engine = Engine;

    const PORT: u16 = 40_000;
    const BEAT: Option<Duration> = Some(Duration::from_secs(5));
    const LOST_WITHIN: Duration = Duration::from_secs(26);
    const HEARD_ONCE_LOST_WITHIN: Duration = Duration::from_secs(425);

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(PEER_TIMEOUT, max_peers))
    }

    fn hello(device: Device) -> Vec<u8> {
        packet(ANNOUNCEMENT, device.name, &session(device))
    }

    fn goodbye(device: Device) -> Option<Vec<u8>> {
        Some(packet(DELETION, device.name, &session(device)))
    }

    fn answer(_: Device, _: &Transmit) -> Option<(Socket, Vec<u8>)> {
        panic!("SAP has no question")
    }
}

#[test]
fn every_group_that_senders_use_is_joined() {
    for group in ["239.255.255.255", "239.195.255.255", "224.2.127.254", "224.0.0.56"] {
        let group = format!("{group}:{}", sap::PORT).parse().unwrap();
        assert!(Engine::SOCKETS.contains(&Socket::Multicast { group, hops: 1 }), "{group}");
    }
}

#[test]
fn a_real_sender_that_restarts_is_one_peer_with_its_sdp() {
    for sender in ["ffmpeg", "vlc", "pipewire"] {
        let mut lan = Lan::<Sap>::new(10);
        let captured = rows(include_str!("../captures/sap.txt")).filter(|row| row[1] == sender);
        // Each capture has a restart among its first three datagrams.
        let datagrams: Vec<Vec<u8>> = captured.map(|row| unhex(row[0])).take(3).collect();
        let first = lan.peer_from(1, &datagrams[0]);
        assert!(first.streams[0].sdp.as_ref().unwrap().starts_with("v=0\r\no="), "{sender}");
        assert!(first.attributes["group"].starts_with("239.") || first.attributes["group"].starts_with("224."));
        assert!(first.attributes.contains_key("format"), "{first:?}");
        for datagram in &datagrams[1..] {
            lan.send(1, datagram).unwrap();
            assert!(lan.wait(5 * SECOND).iter().all(|event| *event.id() == first.id), "{sender}");
        }
    }
}

#[test]
fn a_dante_stream_has_its_group_its_format_and_its_whole_sdp() {
    let peer = Lan::<Sap>::new(1).peer_from(1, packet(ANNOUNCEMENT, 1, DANTE));
    assert_eq!((&*peer.name, peer.id.as_str()), ("sap:AOIP44-serial-1614 : 2", "239.65.125.63:5004"));
    assert_eq!([&peer.attributes["group"], &peer.attributes["format"]], ["239.65.125.63", "L24/48000/2"]);
    let [stream] = &peer.streams[..] else { panic!("expected one stream") };
    assert_eq!((stream.sdp.as_deref(), &stream.url), (Some(DANTE), &None));
    assert_eq!(stream.attributes["clock"], "ptp=traceable");
}

#[test]
fn a_sender_that_repeats_in_pairs_every_30_seconds_lives_by_that_interval() {
    let mut lan = Lan::<Sap>::new(1);
    let id = lan.peer_from(1, packet(ANNOUNCEMENT, 1, DANTE)).id.clone();
    for _ in 0..10 {
        lan.send(1, &packet(ANNOUNCEMENT, 1, DANTE)).unwrap();
        assert_eq!(lan.wait(30 * SECOND), []);
        lan.send(1, &packet(ANNOUNCEMENT, 1, DANTE)).unwrap();
    }
    assert_eq!(lan.wait(149 * SECOND), []);
    assert_eq!(lan.wait(2 * SECOND), [PeerEvent::Lost(id)]);
}

#[test]
fn a_new_version_replaces_the_old_one_whose_late_deletion_does_nothing() {
    let mut lan = Lan::<Sap>::new(10);
    let old = lan.peer_from(1, packet(ANNOUNCEMENT, 1, DANTE));
    let changed = DANTE.replace("1423994", "1423995").replace("L24", "L16");
    let new = lan.peer_from(1, packet(ANNOUNCEMENT, 2, &changed));
    assert_eq!((&new.id, &*new.attributes["format"]), (&old.id, "L16/48000/2"));
    lan.send(1, &packet(DELETION, 1, DANTE)).unwrap();
    assert_eq!(lan.wait(5 * SECOND), []);
}

#[test]
fn a_deletion_may_hold_only_the_origin_but_must_come_from_the_sender() {
    let mut lan = Lan::<Sap>::new(10);
    let id = lan.peer_from(1, packet(ANNOUNCEMENT, 0, DANTE)).id.clone();
    let deletion = packet(DELETION, 0, DANTE.lines().nth(1).unwrap());
    lan.send(2, &deletion).unwrap();
    assert_eq!(lan.wait(5 * SECOND), []);
    lan.send(1, &deletion).unwrap();
    assert_eq!(lan.wait(2 * SECOND), [PeerEvent::Departed(id)]);
}

#[test]
fn a_redundant_pair_is_one_stream() {
    let section = |group| format!("m=audio 5004 RTP/AVP 98\nc=IN IP4 {group}/32\na=rtpmap:98 L24/48000/8\n");
    let sdp = format!(
        "v=0\no=- 1 1 IN IP4 h\ns=Pair\nt=0 0\na=group:DUP a b\n{}{}",
        section("239.1.0.1"),
        section("239.2.0.1")
    );
    let peer = Lan::<Sap>::new(1).peer_from(1, packet(ANNOUNCEMENT, 1, &sdp));
    let [stream] = &peer.streams[..] else { panic!("expected one stream") };
    assert_eq!([&stream.attributes["group"], &stream.attributes["secondary"]], ["239.1.0.1", "239.2.0.1:5004"]);
}

#[test]
fn misordered_lines_no_name_and_a_static_payload_type_are_read() {
    let sdp = "v=0\na=tool:x\nc=IN IP4 239.1.1.1\ns=No Name\no=- 99999999999999999999999 1 IN IP4 h\n\
               m=video 5004 RTP/AVP 33\n";
    let peer = Lan::<Sap>::new(1).peer_from(1, [&[ANNOUNCEMENT, 0, 0, 1, 0, 0, 0, 0], sdp.as_bytes()].concat());
    assert_eq!((&*peer.name, &*peer.attributes["format"]), ("sap:239.1.1.1:5004", "MP2T/90000"));
    assert_eq!(peer.streams[0].url.as_deref(), Some("rtp://239.1.1.1:5004"));
}

#[test]
fn every_form_of_header_is_read_and_a_payload_is_bounded() {
    let compressed = |sdp: &str| {
        let header = [&[0x31, 1, 0, 1][..], &[0; 16 + 4]].concat();
        [header, miniz_oxide::deflate::compress_to_vec_zlib(sdp.as_bytes(), 6)].concat()
    };
    let mut lan = Lan::<Sap>::new(10);
    assert_eq!(lan.peer_from(1, compressed(DANTE)).streams[0].sdp.as_deref(), Some(DANTE));
    assert_eq!(lan.send(1, &compressed(&format!("{DANTE}{}", "a=x\r\n".repeat(200_000)))), Err("malformed"));
    assert_eq!(lan.send(1, &packet(0x22, 1, DANTE)), Err("unsupported"));
    assert_eq!(lan.send(1, &packet(ANNOUNCEMENT, 2, &format!("{DANTE}{}", "a=x\r\n".repeat(2000)))), Err("oversized"));
    assert!(matches!(&lan.wait(SECOND)[..], [PeerEvent::Present(peer)] if peer.streams[0].sdp.is_none()));
}
