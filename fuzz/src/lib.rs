//! A fuzz target for each parser of Lanyard's own. `make fuzz` runs them.
//!
//! A target fails by panicking: in the parser, or at a promise about what it returned.

mod dns;
mod engines;
mod nmos;
mod streams;
mod typed;

use lanyard_discovery::{Peer, printable};

pub struct Target {
    pub name: &'static str,
    /// Says whether the parser accepted the input.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [Target; 17] = [
    engines::ANNOUNCE,
    engines::MDNS,
    engines::MDNS_RESPONDER,
    engines::CHIRP,
    engines::KRILL,
    streams::KRILL_NODES,
    streams::CORTEX,
    streams::ZMTP,
    streams::LINK,
    nmos::NMOS_REGISTRATION,
    nmos::NMOS_QUERY,
    nmos::NMOS_DESCRIPTION,
    dns::DNS,
    typed::SELECTOR,
    typed::ANNOTATIONS,
    typed::CONFIG,
    typed::WORDS,
];

/// Divides an input into datagrams, or into the reads of a stream.
const CUT: &[u8] = b"@@@@";

fn pieces(mut input: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    while let Some(at) = input.windows(CUT.len()).position(|window| window == CUT) {
        pieces.push(&input[..at]);
        input = &input[at + CUT.len()..];
    }
    pieces.push(input);
    pieces
}

fn texts(all: &[&str]) -> Vec<Vec<u8>> {
    all.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// The bytes in the first column of a file of captures.
fn captured(file: &str) -> Vec<Vec<u8>> {
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let words = file.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split(' ').next());
    words.map(|hex| hex.as_bytes().chunks(2).filter_map(byte).collect()).collect()
}

/// A peer must be safe to print, and fit in a PeerNode.
fn check(peer: &Peer) {
    let attributes = peer.attributes.iter().chain(peer.services.iter().flat_map(|service| &service.attributes));
    let names = peer.services.iter().map(|service| &service.name).chain([&peer.name]).chain(&peer.session);
    for text in
        attributes.flat_map(|(key, value)| [key, value]).chain(names).map(String::as_str).chain([peer.id.as_str()])
    {
        assert!(printable(text.as_bytes()) == text && text.chars().count() <= 2048, "{text:?} in {peer:?}");
    }
    assert!(peer.addresses.len() <= 32 && peer.services.len() <= 256 && peer.attributes.len() <= 64, "{peer:?}");
}

#[test]
fn every_seed_is_accepted_and_no_part_of_one_panics() {
    for Target { name, run, seeds } in &TARGETS {
        assert!(!seeds().is_empty() && !run(b"\xff"), "{name}");
        for seed in seeds() {
            assert!(run(&seed), "{name} refuses {}", seed.escape_ascii());
            (0..seed.len()).step_by(1 + seed.len() / 50).for_each(|len| _ = run(&seed[..len]));
        }
    }
}
