//! UPnP root devices, and the faults that their users report.

use std::time::Duration;

use lanyard_discovery::engine::{Socket, Transmit};
use lanyard_discovery::search::Config;
use lanyard_discovery::ssdp::{Engine, description};
use lanyard_discovery::{Now, PeerEvent};

use crate::lan::{Device, Lan, PEER_TIMEOUT, Protocol, address};

const SECOND: Duration = Duration::from_secs(1);

fn notify(uuid: &str, kind: &str, more: &str) -> String {
    format!(
        "NOTIFY * HTTP/1.1\r\nNT: upnp:rootdevice\r\nNTS: ssdp:{kind}\r\n\
         USN: uuid:{uuid}::upnp:rootdevice\r\n{more}\r\n"
    )
}

fn alive(uuid: &str, host: u8) -> String {
    notify(
        uuid,
        "alive",
        &format!("CACHE-CONTROL: max-age=1800\r\nLOCATION: http://{}:8200/root.xml\r\n", address(host)),
    )
}

/// Like minidlna, it ignores a search that is sent to its own address, lacks `MX`, or comes from port 1900.
struct Ssdp;

conformance_suite!(Ssdp);

impl Protocol for Ssdp {
    type Engine = Engine;

    const PORT: u16 = 1900;

    fn engine(_: Now, max_peers: usize) -> Engine {
        Engine::new(Config::new(PEER_TIMEOUT, max_peers), 1)
    }

    fn hello(device: Device) -> Vec<u8> {
        alive(&format!("device-{}", device.name), device.host).into()
    }

    fn goodbye(device: Device) -> Option<Vec<u8>> {
        Some(notify(&format!("device-{}", device.name), "byebye", "").into())
    }

    fn answer(device: Device, question: &Transmit) -> Option<(Socket, Vec<u8>)> {
        let text = String::from_utf8_lossy(&question.bytes);
        let is_well_formed = text.contains("MAN: \"ssdp:discover\"\r\n") && text.contains("MX: ");
        let is_heard = question.to.ip().is_multicast() && matches!(question.socket, Socket::Unicast { .. });
        let own = format!("ST: uuid:device-{}\r\n", device.name);
        let is_for_it = text.contains("ST: upnp:rootdevice\r\n") || text.contains(&own);
        if is_well_formed && is_heard && is_for_it { Some((Self::socket(), Self::hello(device))) } else { None }
    }
}

#[test]
fn a_root_device_is_one_peer_whatever_else_it_offers() {
    let mut lan = Lan::<Ssdp>::new(10);
    lan.peer_from(1, alive("a", 1));
    for usn in ["uuid:a", "uuid:a::urn:schemas-upnp-org:service:ContentDirectory:1", "uuid:embedded"] {
        lan.send(1, format!("NOTIFY * HTTP/1.1\r\nNTS: ssdp:alive\r\nUSN: {usn}\r\n\r\n").as_bytes()).unwrap();
    }
    assert_eq!(lan.wait(5 * SECOND), []);
}

#[test]
fn a_location_only_gives_a_port_and_a_path_and_may_be_empty() {
    let url = |location: &str| {
        let peer = Lan::<Ssdp>::new(1).peer_from(1, notify("a", "alive", &format!("Location:{location}\r\n")));
        peer.attributes.get("url").cloned()
    };
    assert_eq!(url("http://[::1]:8200/root.xml").as_deref(), Some("http://10.0.0.1:8200/root.xml"));
    assert_eq!(url("http://elsewhere.example/root.xml").as_deref(), Some("http://10.0.0.1:80/root.xml"));
    assert_eq!([url(""), url("file:///etc/passwd")], [None, None]);
}

#[test]
fn broken_and_repeated_headers_are_read() {
    let headers = "SERVER: Linux\n UPnP/1.0\r\nCache-Control: max-age = 60\r\nLOCATION:\r\n\
                   LOCATION: http://10.0.0.1/a\r\nLOCATION: http://10.0.0.1/b\r\n";
    let peer = Lan::<Ssdp>::new(1).peer_from(1, notify("A", "alive", headers));
    assert_eq!((peer.id.as_str(), &*peer.attributes["url"]), ("a", "http://10.0.0.1:80/a"));
}

#[test]
fn a_goodbye_just_before_a_greeting_is_no_departure() {
    let mut lan = Lan::<Ssdp>::new(10);
    lan.peer_from(1, alive("a", 1));
    lan.send(1, notify("a", "byebye", "").as_bytes()).unwrap();
    assert_eq!(lan.wait(SECOND), []);
    lan.send(1, alive("a", 1).as_bytes()).unwrap();
    assert_eq!(lan.wait(5 * SECOND), []);
}

#[test]
fn a_restart_is_a_new_session_and_a_random_udn_is_the_same_peer() {
    for header in ["BOOTID.UPNP.ORG", "01-NLS"] {
        let mut lan = Lan::<Ssdp>::new(10);
        let start = |uuid, boot| notify(uuid, "alive", &format!("{header}: {boot}\r\nLOCATION: http://10.0.0.1/a\r\n"));
        let first = lan.peer_from(1, start("a", 1));
        let second = lan.peer_from(1, start("b", 2));
        assert_eq!((&second.id, second.session.as_deref()), (&first.id, Some("2")));
        assert_eq!(lan.wait(60 * SECOND), [PeerEvent::Lost(first.id.clone())]);
    }
}

#[test]
fn a_description_names_the_root_device_despite_its_mistakes() {
    let document = "\0<root><device><deviceList><device><friendlyName>inner</friendlyName></device></deviceList>\
                    <friendlyName>Edit & Play</friendlyName><modelName>M\0</modelName>\
                    <UDN>uuid:other</UDN></device></root>";
    let details = description(document.as_bytes()).unwrap();
    assert_eq!((details.name.as_deref(), &*details.attributes["model"]), (Some("Edit & Play"), "M"));
    assert_eq!(description(b"status=ok"), None);
}
