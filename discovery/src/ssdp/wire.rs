//! SSDP's datagrams. They look like HTTP, but devices break its rules, so each line is read by itself.

use std::net::{Ipv4Addr, SocketAddrV4};

use crate::search::{Device, Dialect, Dropped, Message, Question, plain_uuid};
use crate::{DeviceUrl, shortened};

const ROOT_DEVICE: &str = "upnp:rootdevice";
const MAX_VALUE: usize = 128;

/// The dialect of SSDP.
#[derive(Clone, Copy, Debug)]
pub struct Ssdp;

impl Dialect for Ssdp {
    const PROTOCOL: &'static str = "ssdp";
    const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 255, 250), 1900);
    const SERVICE: &'static str = "upnp";
    const MODEL_ATTRIBUTE: &'static str = "server";
    const DETAIL_ATTRIBUTES: &'static [&'static str] = &["type", "vendor", "model", "serial"];
    const IS_NAMED_BY_DETAILS: bool = true;

    fn decode(bytes: &[u8]) -> Result<Vec<Message>, Dropped> {
        let text = String::from_utf8_lossy(bytes);
        let first_word = text.split_whitespace().next().unwrap_or_default().to_ascii_uppercase();
        if first_word == "M-SEARCH" {
            return Ok(Vec::new());
        }
        if first_word != "NOTIFY" && !first_word.starts_with("HTTP/1.") {
            return Err(Dropped::Malformed);
        }
        let header = |name| header(&text, name);
        let usn = header("USN").ok_or(Dropped::Malformed)?;
        let uuid = plain_uuid(usn.split("::").next().unwrap_or(usn)).ok_or(Dropped::Malformed)?;
        let is_root = [header("NT"), header("ST"), usn.split("::").nth(1)]
            .iter()
            .flatten()
            .any(|it| it.eq_ignore_ascii_case(ROOT_DEVICE));
        let is_goodbye = header("NTS").is_some_and(|kind| kind.eq_ignore_ascii_case("ssdp:byebye"));
        Ok(match (is_root, is_goodbye) {
            (true, false) => vec![Message::Here(device(uuid, &text))],
            (true, true) => vec![Message::Goodbye(uuid)],
            (false, false) => vec![Message::Alive(uuid)],
            // One service may leave while its device stays.
            (false, true) if usn.contains("::") => Vec::new(),
            (false, true) => vec![Message::Goodbye(uuid)],
        })
    }

    fn search(_: bool, _: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        vec![search(ROOT_DEVICE)]
    }

    /// Many devices ignore a search that is sent to their own address, and a few compare UUIDs in their own spelling.
    fn ask(device: &Device, _: u32, _: &mut fastrand::Rng) -> Vec<Question> {
        vec![Question::ToGroup(search(&format!("uuid:{}", device.uuid))), Question::Direct(search(ROOT_DEVICE))]
    }
}

/// A search. `HOST` is the group even where it goes to one device, because some answer no other.
fn search(target: &str) -> Vec<u8> {
    let group = Ssdp::GROUP;
    format!("M-SEARCH * HTTP/1.1\r\nHOST: {group}\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: {target}\r\n\r\n")
        .into_bytes()
}

/// The first value of a header that is not empty. A last line without an end may be cut short, and does not count.
fn header<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let named = lines.filter_map(|line| line.split_once(':')).filter(|(key, _)| key.trim().eq_ignore_ascii_case(name));
    named.map(|(_, value)| value.trim()).find(|value| !value.is_empty())
}

fn device(uuid: String, text: &str) -> Device {
    let mut device = Device::new(uuid);
    let field = |name| header(text, name).map(|value| shortened(value, MAX_VALUE));
    device.url = header(text, "LOCATION").and_then(DeviceUrl::parse).filter(|url| url.scheme().starts_with("http"));
    device.advertised.extend(device.url.as_ref().and_then(DeviceUrl::host));
    device.session = field("BOOTID.UPNP.ORG").or_else(|| field("01-NLS"));
    device.attributes.extend(field("SERVER").map(|server| (Ssdp::MODEL_ATTRIBUTE.to_owned(), server)));
    device
}
