//! WS-Discovery, as ONVIF cameras speak it.

use std::net::{Ipv4Addr, SocketAddrV4};

use percent_encoding::percent_decode_str;

use super::problem::{LOGIN_ATTRIBUTE, PROBLEM_ATTRIBUTE};
use crate::search::{Device, Dialect, Dropped, Message, Question, plain_uuid};
use crate::xml::Element;
use crate::{DeviceUrl, shortened};

const SCOPE_PREFIX: &str = "onvif://www.onvif.org/";
const MAX_SCOPE: usize = 200;
/// The most devices in one datagram. A recorder may answer for each of its channels.
const MAX_MATCHES: usize = 32;
const MAX_ADDRESSES: usize = 8;

/// The types that are probed for: a prefix, its namespace, and a name. Some cameras know a type only by this prefix.
const VIDEO_TYPE: [&str; 3] = ["dn", "http://www.onvif.org/ver10/network/wsdl", "NetworkVideoTransmitter"];
const DEVICE_TYPE: [&str; 3] = ["tds", "http://www.onvif.org/ver10/device/wsdl", "Device"];

/// The dialect of ONVIF.
#[derive(Clone, Copy, Debug)]
pub struct Onvif;

impl Dialect for Onvif {
    const PROTOCOL: &'static str = "onvif";
    const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 255, 250), 3702);
    const SERVICE: &'static str = "onvif";
    const MODEL_ATTRIBUTE: &'static str = "hardware";
    const DETAIL_ATTRIBUTES: &'static [&'static str] =
        &["vendor", "model", "serial", "version", PROBLEM_ATTRIBUTE, LOGIN_ATTRIBUTE];
    const IS_NAMED_BY_DETAILS: bool = false;

    fn decode(bytes: &[u8]) -> Result<Vec<Message>, Dropped> {
        let document = Element::parse(bytes);
        let body = document.find("Body").ok_or(Dropped::Malformed)?;
        if let Some(bye) = body.find("Bye") {
            return Ok(vec![Message::Goodbye(uuid_of(bye)?)]);
        }
        if let Some(hello) = body.find("Hello") {
            return Ok(vec![message_of(hello)?]);
        }
        // Other hosts' probes, and answers that match nothing, leave this empty.
        let matches = [body.all("ProbeMatch"), body.all("ResolveMatch")].concat();
        let (messages, errors): (Vec<_>, Vec<_>) =
            matches.into_iter().take(MAX_MATCHES).map(message_of).partition(Result::is_ok);
        if messages.is_empty() { errors.into_iter().collect() } else { messages.into_iter().collect() }
    }

    /// Some cameras ignore a probe that has any other type beside their own, so each type has its own.
    fn search(is_thorough: bool, rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        let types = if is_thorough { &[VIDEO_TYPE, DEVICE_TYPE][..] } else { &[VIDEO_TYPE] };
        types.iter().map(|kind| probe(kind, rng)).collect()
    }

    fn ask(device: &Device, attempt: u32, rng: &mut fastrand::Rng) -> Vec<Question> {
        let is_video_first = device.is_source == attempt.is_multiple_of(2);
        vec![Question::Direct(probe(if is_video_first { &VIDEO_TYPE } else { &DEVICE_TYPE }, rng))]
    }
}

/// A probe with a new message id, because a camera may ignore one that it has seen. The prefix `d` is declared on
/// `Types` itself, where some cameras look for it.
fn probe([prefix, namespace, name]: &[&str; 3], rng: &mut fastrand::Rng) -> Vec<u8> {
    let hex = format!("{:032x}", rng.u128(..));
    let id = format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..]);
    let discovery = "http://schemas.xmlsoap.org/ws/2005/04/discovery";
    let probe = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
         <s:Envelope xmlns:s=\"http://www.w3.org/2003/05/soap-envelope\" \
         xmlns:a=\"http://schemas.xmlsoap.org/ws/2004/08/addressing\" xmlns:d=\"{discovery}\" \
         xmlns:{prefix}=\"{namespace}\"><s:Header><a:Action s:mustUnderstand=\"1\">{discovery}/Probe</a:Action>\
         <a:MessageID>urn:uuid:{id}</a:MessageID>\
         <a:ReplyTo><a:Address>http://schemas.xmlsoap.org/ws/2004/08/addressing/role/anonymous</a:Address></a:ReplyTo>\
         <a:To s:mustUnderstand=\"1\">urn:schemas-xmlsoap-org:ws:2005:04:discovery</a:To></s:Header>\
         <s:Body><d:Probe><d:Types xmlns:d=\"{discovery}\" xmlns:{prefix}=\"{namespace}\">{prefix}:{name}</d:Types>\
         </d:Probe></s:Body></s:Envelope>"
    );
    probe.into_bytes()
}

fn uuid_of(message: &Element) -> Result<String, Dropped> {
    let address = message.find("Address").ok_or(Dropped::Malformed)?;
    plain_uuid(&address.text).ok_or(Dropped::Malformed)
}

/// Reads a Hello or one match.
fn message_of(element: &Element) -> Result<Message, Dropped> {
    let mut device = Device::new(uuid_of(element)?);
    let text = |name| element.find(name).map_or("", |element| element.text.as_str());
    let scopes = scopes(text("Scopes"));
    let urls: Vec<DeviceUrl> = text("XAddrs").split_whitespace().filter_map(DeviceUrl::parse).collect();
    let is_video = text("Types").contains(VIDEO_TYPE[2]);
    if !is_video && scopes.is_empty() && !urls.iter().any(|url| url.path().contains("/onvif")) {
        return if urls.is_empty() { Ok(Message::Alive(device.uuid)) } else { Err(Dropped::Foreign) };
    }
    // A Hello may leave its addresses out. The next search finds a camera that is new.
    let by_scheme = |scheme| urls.iter().find(|url| url.scheme() == scheme);
    let Some(url) = by_scheme("http").or_else(|| by_scheme("https")) else { return Ok(Message::Alive(device.uuid)) };

    device.url = Some(url.clone());
    device.advertised = urls.iter().filter_map(DeviceUrl::host).take(MAX_ADDRESSES).collect();
    device.session = Some(device.uuid.clone());
    device.is_source = is_video;
    for (category, value) in scopes {
        match category.as_str() {
            "name" if device.name.is_empty() => device.name = value,
            "hardware" | "location" | "mac" => {
                device.attributes.entry(category).or_insert(value);
            }
            "type" => device.is_source |= value == "video_encoder",
            _ => {}
        }
    }
    Ok(Message::Here(device))
}

/// ONVIF's own scopes, each as its category in lower case and its value.
fn scopes(text: &str) -> Vec<(String, String)> {
    // Some cameras leave the spaces in a name unescaped, so a word that is no URI goes on the scope before it.
    let mut whole: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match whole.last_mut() {
            Some(last) if !word.contains("://") && !word.starts_with("urn:") && !word.starts_with("odm:") => {
                last.extend([" ", word]);
            }
            _ => whole.push(word.to_owned()),
        }
    }
    let split = |scope: &String| {
        let (category, value) = scope.strip_prefix(SCOPE_PREFIX)?.split_once('/')?;
        let value = shortened(&percent_decode_str(value).decode_utf8_lossy(), MAX_SCOPE);
        if value.is_empty() { None } else { Some((category.to_ascii_lowercase(), value)) }
    };
    whole.iter().filter_map(split).collect()
}
