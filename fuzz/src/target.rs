//! What a fuzz target is, and the check that all targets with peers share.

use lanyard_discovery::{Peer, Stream, printable};

/// One parser's entry point for the fuzzer.
pub struct Target {
    /// The value of `TARGET` that selects it, and the name of its corpus folder.
    pub name: &'static str,
    /// Gives the input to the parser, and says whether the parser accepted it.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Panics unless the peer is safe to print and fits in a PeerNode.
pub fn check(peer: &Peer) {
    let service_attributes = peer.services.iter().flat_map(|service| &service.attributes);
    let stream_attributes = peer.streams.iter().flat_map(|stream| &stream.attributes);
    let attributes = peer.attributes.iter().chain(service_attributes).chain(stream_attributes);
    let attributes = attributes.flat_map(|(key, value)| [key, value]);
    let names = peer.services.iter().map(|service| &service.name).chain([&peer.name]).chain(&peer.session);
    for text in attributes.chain(names).map(String::as_str).chain([peer.id.as_str()]) {
        assert!(printable(text.as_bytes()) == text && text.chars().count() <= 2048, "{text:?} in {peer:?}");
    }
    for stream in &peer.streams {
        assert!(
            (1..=255).contains(&stream.name.chars().count()) && printable(stream.name.as_bytes()) == stream.name,
            "{peer:?}"
        );
        stream.url.iter().for_each(|url| check_url(url));
        let sdp = stream.sdp.as_deref().unwrap_or_default();
        assert!(sdp.len() <= Stream::MAX_SDP && sdp.lines().all(|line| printable(line.as_bytes()) == line), "{peer:?}");
    }
    assert!(peer.addresses.len() <= 32 && peer.services.len() <= 256 && peer.attributes.len() <= 64, "{peer:?}");
}

/// Panics unless the API server would take the URL of a stream.
pub fn check_url(url: &str) {
    let authority = url.split('/').nth(2).unwrap_or_default();
    assert!(url.len() <= 2048 && url.bytes().all(|byte| byte.is_ascii_graphic()) && !authority.contains('@'), "{url}");
}
