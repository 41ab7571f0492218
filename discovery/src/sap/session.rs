//! What a session's SDP says, and the peer that this makes.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use sdp_types::Media;

use crate::{Peer, PeerId, Roles, Stream, printable, shortened, weight};

const MAX_FIELD: usize = 200;
/// What senders put in `s=` when a session has no name.
const NO_NAME: [&str; 3] = ["", "-", "No Name"];
/// Payload types below this have a fixed meaning, so a player needs no SDP for them.
const FIRST_DYNAMIC_TYPE: u8 = 96;
/// The fixed payload types that are still in use, with the `rtpmap` that each would have (RFC 3551).
const STATIC_TYPES: [(u8, &str); 9] = [
    (0, "PCMU/8000"),
    (8, "PCMA/8000"),
    (9, "G722/8000"),
    (10, "L16/44100/2"),
    (11, "L16/44100"),
    (14, "MPA/90000"),
    (26, "JPEG/90000"),
    (32, "MPV/90000"),
    (33, "MP2T/90000"),
];

/// One announced session. All its text is printable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Session {
    name: String,
    /// The group and the port of its first media section.
    destination: SocketAddr,
    stream: Stream,
}

impl Session {
    /// Reads an SDP. It is `None` if that has no media section with an address and a port.
    pub fn parse(text: &str) -> Option<Self> {
        let lines: Vec<String> = text.lines().map(|line| printable(line.replace('\t', " ").as_bytes())).collect();
        let sdp = parse_leniently(&lines)?;
        let sections: Vec<(SocketAddr, &Media)> =
            sdp.medias.iter().filter_map(|media| Some((destination(&sdp, media)?, media))).collect();
        let &(destination, media) = sections.first()?;

        let given_name = lines.iter().find_map(|line| line.strip_prefix("s=")).map(|name| shortened(name, MAX_FIELD));
        let name =
            given_name.filter(|name| !NO_NAME.contains(&name.as_str())).unwrap_or_else(|| destination.to_string());
        let mut stream = Stream::new(name.clone());
        stream.attributes = attributes(&sdp, &sections);
        if sections.len() == 1 {
            stream.url = url(media, destination);
        }
        let whole: String = lines.iter().filter(|line| !line.is_empty()).flat_map(|line| [line, "\r\n"]).collect();
        if whole.len() <= Stream::MAX_SDP {
            stream.sdp = Some(whole);
        }
        Some(Self { name, destination, stream })
    }

    /// Its group and its port. Nothing else in an SDP outlasts every sender's restart.
    pub fn id(&self) -> String {
        self.destination.to_string()
    }

    pub fn has_sdp(&self) -> bool {
        self.stream.sdp.is_some()
    }

    pub fn weight(&self) -> usize {
        self.stream.weight() + weight(&self.peer_attributes())
    }

    /// The peer has no service, because nothing connects to a sender. Its group is an attribute.
    pub fn describe(self, protocol: &'static str, id: PeerId, sender: IpAddr) -> Peer {
        let mut peer = Peer::new(protocol, id, format!("{protocol}:{}", self.name));
        peer.addresses = vec![sender];
        peer.roles = Roles::SOURCE;
        peer.attributes = self.peer_attributes();
        peer.streams = vec![self.stream];
        peer
    }

    fn peer_attributes(&self) -> BTreeMap<String, String> {
        let mut attributes = self.stream.attributes.clone();
        attributes.retain(|key, _| ["group", "port", "format"].contains(&key.as_str()));
        attributes
    }
}

/// The line `o=` of an SDP, by which a deletion may name its session.
pub(super) fn origin(text: &str) -> Option<&str> {
    text.lines().find_map(|line| line.strip_prefix("o=")).map(str::trim)
}

/// Parses only the lines that are needed, so that a mistake in another does not cost the session.
fn parse_leniently(lines: &[String]) -> Option<sdp_types::Session> {
    let is_needed = |line: &&String| ["c=", "m=", "a="].iter().any(|start| line.starts_with(start));
    let mut text = "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\n".to_owned();
    for line in lines.iter().filter(is_needed) {
        text.extend([line.split_whitespace().collect::<Vec<_>>().join(" ").as_str(), "\r\n"]);
    }
    sdp_types::Session::parse(text.as_bytes()).ok()
}

/// Where a media section is sent. Its address may be followed by a time to live, and by a count.
fn destination(sdp: &sdp_types::Session, media: &Media) -> Option<SocketAddr> {
    let connection = media.connections.first().or(sdp.connection.as_ref())?;
    let address = connection.connection_address.split('/').next()?.parse().ok()?;
    if media.port == 0 { None } else { Some(SocketAddr::new(address, media.port)) }
}

/// The URL of a stream that a player can open without its SDP.
fn url(media: &Media, destination: SocketAddr) -> Option<String> {
    if media.proto.eq_ignore_ascii_case("udp") {
        return Some(format!("udp://{destination}"));
    }
    if payload_type(media)? < FIRST_DYNAMIC_TYPE { Some(format!("rtp://{destination}")) } else { None }
}

fn payload_type(media: &Media) -> Option<u8> {
    media.fmt.split(' ').next()?.parse().ok()
}

/// The values of the attributes with this name.
fn values<'a>(attributes: &'a [sdp_types::Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    attributes.iter().filter(move |attribute| attribute.attribute == name).filter_map(|it| it.value.as_deref())
}

/// What an attribute such as `rtpmap` says of a section's first payload type.
fn for_payload<'a>(media: &'a Media, name: &'a str) -> Option<&'a str> {
    let prefix = format!("{} ", payload_type(media)?);
    values(&media.attributes, name).find_map(|value| value.strip_prefix(&prefix))
}

/// A section's codec, clock rate and channels, as in `L24/48000/2`.
fn format(media: &Media) -> Option<&str> {
    let fixed = || STATIC_TYPES.iter().find(|(kind, _)| Some(*kind) == payload_type(media)).map(|(_, format)| *format);
    for_payload(media, "rtpmap").or_else(fixed)
}

/// The attributes of a session's stream. They describe its first section.
fn attributes(sdp: &sdp_types::Session, sections: &[(SocketAddr, &Media)]) -> BTreeMap<String, String> {
    let mut attributes = BTreeMap::new();
    let mut set = |key: &str, value: Option<&str>| {
        let value = value.map(|value| shortened(value, MAX_FIELD)).filter(|value| !value.is_empty());
        attributes.extend(value.map(|value| (key.to_owned(), value)));
    };
    let Some(&(destination, media)) = sections.first() else { return BTreeMap::new() };
    set("group", Some(&destination.ip().to_string()));
    set("port", Some(&destination.port().to_string()));
    set("media", Some(&media.media));
    set("format", format(media));
    let mut parts = format(media).unwrap_or_default().split('/');
    set("codec", parts.next());
    if media.media == "audio" {
        set("rate", parts.next());
        set("channels", parts.next().or(format(media).and(Some("1"))));
    }
    let parameters = for_payload(media, "fmtp").unwrap_or_default();
    for key in ["width", "height"] {
        set(key, parameters.split(';').find_map(|parameter| parameter.trim().strip_prefix(key)?.strip_prefix('=')));
    }
    for (key, name) in [("ptime", "ptime"), ("clock", "ts-refclk")] {
        set(key, values(&media.attributes, name).chain(values(&sdp.attributes, name)).next());
    }
    // With SMPTE ST 2022-7, the second section is the same stream on another network.
    if values(&sdp.attributes, "group").any(|group| group.starts_with("DUP")) {
        set("secondary", sections.get(1).map(|(destination, _)| destination.to_string()).as_deref());
    }
    attributes
}
