//! ONVIF cameras, and the faults that their users report.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use lanyard_discovery::engine::{Datagram, Engine as _, Output, Socket, Transmit};
use lanyard_discovery::http::Response;
use lanyard_discovery::onvif::{Answer, Call, Engine, Media, UsernameToken};
use lanyard_discovery::search::{Config, Stored};
use lanyard_discovery::{Now, PeerEvent, Roles, Service, Stream};

use crate::lan::{Device, Lan, PEER_TIMEOUT, Protocol, address};

const VIDEO: &str = "dn:NetworkVideoTransmitter";
const SCOPES: &str = "onvif://www.onvif.org/name/Stage%20left onvif://www.onvif.org/hardware/Dome";
const SECOND: Duration = Duration::from_secs(1);

/// A message with no header, and with prefixes that are never declared.
fn message(kind: &str, id: &str, types: &str, scopes: &str, urls: &str) -> String {
    format!(
        "<s:Envelope><s:Body><d:{kind}><a:EndpointReference><a:Address>{id}</a:Address></a:EndpointReference>\
         <d:Types>{types}</d:Types><d:Scopes>{scopes}</d:Scopes><d:XAddrs>{urls}</d:XAddrs></d:{kind}></s:Body>\
         </s:Envelope>"
    )
}

fn camera(uuid: &str, host: u8) -> String {
    message("ProbeMatch", uuid, VIDEO, SCOPES, &format!("http://{}/onvif/device_service", address(host)))
}

/// With `IS_FUSSY`, it answers only a probe for its own type that is sent to the group.
struct Camera<const IS_FUSSY: bool>;
type Onvif = Camera<false>;

conformance_suite!(Onvif);

mod fussy {
    conformance_suite!(super::Camera<true>);
}

impl<const IS_FUSSY: bool> Protocol for Camera<IS_FUSSY> {
    type Engine = Engine;

    const PORT: u16 = 3702;

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(PEER_TIMEOUT, max_peers), 1)
    }

    fn hello(device: Device) -> Vec<u8> {
        camera(&format!("urn:uuid:camera-{}", device.name), device.host).into()
    }

    fn goodbye(device: Device) -> Option<Vec<u8>> {
        Some(message("Bye", &format!("urn:uuid:camera-{}", device.name), "", "", "").into())
    }

    fn answer(device: Device, question: &Transmit) -> Option<(Socket, Vec<u8>)> {
        let is_for_it = String::from_utf8_lossy(&question.bytes).contains(&format!(">{VIDEO}<"));
        if IS_FUSSY && !(is_for_it && question.to.ip().is_multicast()) {
            return None;
        }
        Some((Self::socket(), Self::hello(device)))
    }
}

#[test]
fn each_type_has_a_probe_of_its_own_with_a_fresh_id_and_its_prefixes_on_types() {
    let mut now = Lan::<Onvif>::new(1).now;
    let mut engine = Onvif::engine(now, 1);
    engine.start(now, "10.0.0.200/24".parse().unwrap());
    now = now + SECOND;
    engine.advance(now);
    let text = |output| match output {
        Output::Transmit(probe) => String::from_utf8(probe.bytes).unwrap(),
        other => panic!("{other:?}"),
    };
    let probes: Vec<String> = std::iter::from_fn(|| engine.poll_output()).map(text).collect();
    let between = |probe: &str, start, end| probe.split(start).nth(1).unwrap().split(end).next().unwrap().to_owned();
    let types: Vec<String> = probes.iter().map(|probe| between(probe, "<d:Types ", "</d:Types>")).collect();
    assert_eq!(types.len(), 4);
    assert!(types[0].starts_with("xmlns:d=") && types[0].contains("xmlns:dn=") && types[0].ends_with(VIDEO));
    assert!(types[1].ends_with(">tds:Device"));
    let ids: std::collections::BTreeSet<_> = probes.iter().map(|probe| between(probe, "MessageID>", "<")).collect();
    assert_eq!(ids.len(), 4);
}

#[test]
fn a_camera_is_named_from_its_scopes_escaped_or_not() {
    let unescaped = "onvif://www.onvif.org/name/Studio Cam 1\n onvif://www.onvif.org/hardware/Dome";
    let nameless = "onvif://www.onvif.org/Hardware/Dome";
    for (scopes, name) in [(SCOPES, "onvif:Stage left"), (unescaped, "onvif:Studio Cam 1"), (nameless, "onvif:Dome")] {
        let peer =
            Lan::<Onvif>::new(1).peer_from(1, message("Hello", "not a UUID", VIDEO, scopes, "http://10.0.0.1/a"));
        assert_eq!((&*peer.name, peer.id.as_str(), peer.roles), (name, "not a uuid", Roles::SOURCE));
        assert_eq!(peer.attributes["hardware"], "Dome");
    }
}

#[test]
fn its_address_is_the_datagrams_source_whatever_its_urls_say() {
    for host in ["169.254.3.4", "127.0.0.1", "10.0.0.77", "0.0.0.0", "[fe80::1]", "admin:hunter2@camera.lan"] {
        let urls = format!("http://{host}:8080/onvif/device_service http://10.0.0.1:8080/onvif/device_service");
        let peer = Lan::<Onvif>::new(1).peer_from(1, message("ProbeMatch", "a", VIDEO, SCOPES, &urls));
        assert_eq!(peer.addresses, [IpAddr::from(address(1))]);
        assert_eq!(peer.services, [Service::tcp("onvif", 8080)]);
        assert_eq!(peer.attributes["url"], "http://10.0.0.1:8080/onvif/device_service");
    }
}

#[test]
fn an_answer_from_another_subnet_is_taken_and_only_its_source_may_be_asked() {
    let mut lan = Lan::<Onvif>::new(1);
    let from: SocketAddr = "192.168.9.9:49152".parse().unwrap();
    lan.deliver(Datagram { socket: Onvif::socket(), from, bytes: camera("a", 1).as_bytes() }).unwrap();
    let [PeerEvent::Present(peer)] = &lan.wait(SECOND)[..] else { panic!("expected one peer") };
    assert_eq!(peer.addresses, [IpAddr::from(address(1))]);
    assert_eq!(lan.engine.device(&peer.id).unwrap().0, from.ip());
}

#[test]
fn what_is_no_camera_makes_no_peer() {
    let mut lan = Lan::<Onvif>::new(1);
    let computer = message("Hello", "pc", "", "", "http://10.0.0.1:5357/pc");
    assert_eq!(lan.send(1, computer.as_bytes()), Err("foreign"));
    assert_eq!(lan.send(1, b"<s:Envelope><s:Body><d:ProbeMatches/></s:Body></s:Envelope>"), Ok(()));
    assert_eq!(lan.wait(SECOND), []);
}

#[test]
fn cameras_with_one_factory_name_stay_apart() {
    let mut lan = Lan::<Onvif>::new(10);
    assert_ne!(lan.peer_from(1, camera("a", 1)).id, lan.peer_from(2, camera("b", 2)).id);
}

#[test]
fn a_camera_that_takes_a_new_uuid_at_each_start_is_one_peer_even_when_it_moves() {
    let mut lan = Lan::<Onvif>::new(10);
    let first = lan.peer_from(1, camera("a", 1));
    let second = lan.peer_from(1, camera("b", 1));
    assert_eq!(second.id, first.id);
    assert_ne!(second.session, first.session);
    assert_eq!(lan.wait(60 * SECOND), [PeerEvent::Lost(first.id.clone())]);
    assert_eq!(lan.peer_from(2, camera("c", 2)).id, first.id);
}

#[test]
fn a_new_sidecar_takes_the_id_and_the_streams_from_the_peernode() {
    let first = Lan::<Onvif>::new(10).peer_from(1, camera("a", 1));
    let mut stored = Stored::new(first.id.clone(), "Stage left".into());
    stored.attributes = first.attributes.clone();
    stored.streams = vec![Stream::new("main")];
    stored.streams[0].url = Some("rtsp://10.0.0.1:554/main".into());

    let mut lan = Lan::<Onvif>::new(10);
    lan.engine.set_stored(lan.now.instant, vec![stored.clone()]);
    let peer = lan.peer_from(1, camera("b", 1));
    assert_eq!((&peer.id, &peer.streams), (&first.id, &stored.streams));
    assert_eq!(peer.services, [Service::tcp("onvif", 80), Service::tcp("rtsp", 554)]);
}

fn answer(status: u16, body: &str) -> Answer {
    let head = format!("HTTP/1.1 {status} X\r\nDate: Thu, 01 Jan 1970 00:01:00 GMT\r\n\r\n");
    Answer::read(
        &Response::parse(format!("{head}<e:Envelope><e:Body>{body}</e:Body></e:Envelope>").as_bytes()).unwrap(),
    )
}

#[test]
fn a_refusal_is_known_in_each_form_and_still_tells_the_time() {
    let fault = |code| format!("<e:Fault><e:Code><e:Subcode><e:Value>{code}</e:Value></e:Subcode></e:Code></e:Fault>");
    for refusal in
        [answer(401, ""), answer(400, &fault("ter:NotAuthorized")), answer(200, &fault("FailedAuthentication"))]
    {
        assert!(refusal.is_refusal() && !refusal.is_success());
        assert_eq!(refusal.time(), Some(60));
    }
    assert!(!answer(400, &fault("ter:ActionNotSupported")).is_refusal());
}

#[test]
fn profiles_get_names_of_their_own_and_their_videos_format() {
    let video = "<tt:VideoEncoderConfiguration><tt:Name>v</tt:Name><tt:Encoding>H264</tt:Encoding><tt:Resolution>\
                 <tt:Width>1920</tt:Width><tt:Height>1080</tt:Height></tt:Resolution></tt:VideoEncoderConfiguration>";
    let profile = |token| format!("<trt:Profiles token=\"{token}\"><tt:Name>main</tt:Name>{video}</trt:Profiles>");
    let profiles = answer(200, &(profile("a&amp;b") + &profile("c"))).profiles();
    let named: Vec<_> = profiles.iter().map(|profile| (&*profile.token, &*profile.name)).collect();
    assert_eq!(named, [("a&b", "main"), ("c", "main (2)")]);
    assert_eq!(profiles[0].attributes.values().collect::<Vec<_>>(), ["H264", "1080", "1920"]);
    assert!(Call::StreamUri(Media::Second, "a&b").envelope(None).contains(">a&amp;b</tr2:ProfileToken>"));
}

#[test]
fn a_token_has_the_given_time_and_not_the_password() {
    let token = UsernameToken { username: "a<b", password: "hunter2", nonce: [7; 16], created: 60 };
    let envelope = Call::Information.envelope(Some(&token));
    assert!(envelope.contains(">1970-01-01T00:01:00Z<") && envelope.contains(">a&lt;b<"));
    assert!(!envelope.contains("hunter2"));
}
