//! Where a peer's media is.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::url::DeviceUrl;
use crate::weight::weight;

/// What a stream takes beyond its text and its attributes.
const STREAM_OVERHEAD: usize = 128;

/// One stream of media. All its text is printable, apart from the line ends in its SDP.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stream {
    /// No other stream of the peer has it.
    pub name: String,
    /// What a player opens. It never holds a credential.
    pub url: Option<String>,
    /// Its session description, where the protocol carries one.
    pub sdp: Option<String>,
    /// Detail such as its codec.
    pub attributes: BTreeMap<String, String>,
}

impl Stream {
    /// The most bytes in an SDP.
    pub const MAX_SDP: usize = 8192;

    /// A stream that has only a name.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), url: None, sdp: None, attributes: BTreeMap::new() }
    }

    /// The stream of a peer that serves RTSP. Its attribute `path` goes before `default_path`.
    pub(crate) fn of_rtsp_server(
        server: SocketAddr,
        attributes: &BTreeMap<String, String>,
        default_path: &str,
    ) -> Self {
        let given_path = attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case("path"));
        let path = given_path.map_or(default_path, |(_, path)| path.trim());
        let mut stream = Self::new("main");
        stream.url = DeviceUrl::new("rtsp", server.port(), path).and_then(|url| url.published(server.ip(), None));
        stream
    }

    /// About how many bytes it takes.
    pub fn weight(&self) -> usize {
        stream_weight(&self.name, [&self.url, &self.sdp], &self.attributes)
    }
}

/// About how many bytes a stream takes that has this name, these texts and these attributes.
pub fn stream_weight(name: &str, texts: [&Option<String>; 2], attributes: &BTreeMap<String, String>) -> usize {
    let text: usize = texts.into_iter().flatten().map(String::len).sum();
    STREAM_OVERHEAD + name.len() + text + weight(attributes)
}
