//! Finds the few Devices that a peer may match, without trying them all.
//!
//! Each entry of a Device is filed under one anchor: something that every peer which fits the entry must have. That is
//! its subnet, or a run of plain text from one of its patterns. Of those, it takes the one that the fewest entries have.

use std::collections::{BTreeSet, HashMap};

use aho_corasick::AhoCorasick;
use ipnet::IpNet;
use lanyard_crds::PeerNode;
use lanyard_crds::matching::{Matcher, Pattern, fold, instance};

use super::record::Name;

/// Marks the start and the end of a text, so that the anchor of `cam-1` is not found in `cam-10`.
const EDGE: char = '\n';
/// Only this many bytes from the end of a run of text are searched for.
const MAX_ANCHOR: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Anchor {
    Subnet(IpNet),
    Text(String),
}

/// Every entry of every Device, by its anchor.
#[derive(Debug, Default)]
pub struct Anchors {
    by_subnet: HashMap<IpNet, Vec<Name>>,
    prefix_lengths: BTreeSet<u8>,
    /// Searches for all the texts at once.
    searcher: Option<AhoCorasick>,
    /// The Devices of each text, in the searcher's order.
    by_text: Vec<Vec<Name>>,
}

impl Anchors {
    /// Files each entry, which comes with the name of its Device.
    pub fn new<'a>(entries: impl Iterator<Item = (&'a Name, &'a Matcher)>) -> Self {
        let entries: Vec<(&Name, Vec<Anchor>)> = entries.map(|(name, entry)| (name, possible_anchors(entry))).collect();
        let mut uses: HashMap<&Anchor, usize> = HashMap::new();
        for anchor in entries.iter().flat_map(|(_, anchors)| anchors) {
            *uses.entry(anchor).or_default() += 1;
        }

        let mut filed = Self::default();
        let mut by_text: HashMap<&str, Vec<Name>> = HashMap::new();
        for (name, anchors) in &entries {
            let devices = match anchors.iter().min_by_key(|anchor| (anchor.is_in_every_text(), uses[anchor])) {
                Some(Anchor::Subnet(subnet)) => filed.by_subnet.entry(*subnet).or_default(),
                Some(Anchor::Text(text)) => by_text.entry(text).or_default(),
                None => continue,
            };
            devices.push(Name::clone(name));
        }
        filed.prefix_lengths = filed.by_subnet.keys().map(IpNet::prefix_len).collect();
        let (texts, devices): (Vec<&str>, _) = by_text.into_iter().unzip();
        filed.by_text = devices;
        if !texts.is_empty() {
            // Building fails only past 2 GiB of text, which no cluster can store.
            filed.searcher = AhoCorasick::new(texts).ok();
        }
        filed
    }

    /// The Devices that have an entry whose anchor the peer has. No other Device can match it.
    pub fn devices_for(&self, peer: &PeerNode) -> BTreeSet<&Name> {
        let mut devices = BTreeSet::new();
        for &address in &peer.spec.addresses {
            let subnets = self.prefix_lengths.iter().filter_map(|&length| IpNet::new(address, length).ok());
            devices.extend(subnets.filter_map(|subnet| self.by_subnet.get(&subnet.trunc())).flatten());
        }
        if let Some(searcher) = &self.searcher {
            let text = all_text(peer);
            let found: BTreeSet<_> = searcher.find_overlapping_iter(&text).map(|found| found.pattern()).collect();
            devices.extend(found.into_iter().flat_map(|number| &self.by_text[number]));
        }
        devices
    }
}

impl Anchor {
    /// Whether it is all that a pattern such as `*` has.
    fn is_in_every_text(&self) -> bool {
        matches!(self, Self::Text(text) if text.len() == EDGE.len_utf8() && text.starts_with(EDGE))
    }
}

fn possible_anchors(entry: &Matcher) -> Vec<Anchor> {
    let texts = entry.patterns().flat_map(plain_runs).map(Anchor::Text);
    texts.chain(entry.cidr().map(Anchor::Subnet)).collect()
}

/// The runs of text between a pattern's stars.
fn plain_runs(pattern: &Pattern) -> Vec<String> {
    let marked = format!("{EDGE}{}{EDGE}", pattern.text());
    let end_of = |run: &str| run[run.ceil_char_boundary(run.len().saturating_sub(MAX_ANCHOR))..].to_owned();
    marked.split(['*', '\0']).filter(|run| !run.is_empty()).map(end_of).collect()
}

/// Every text of a peer that a pattern is tried on, each between two edges.
fn all_text(peer: &PeerNode) -> String {
    let spec = &peer.spec;
    let named = [spec.protocol.as_str(), &spec.id, &spec.name, instance(&spec.name), peer.site()];
    let mut all = String::from(EDGE);
    for text in named.into_iter().chain(spec.attributes.values().map(String::as_str)) {
        all += &fold(text);
        all.push(EDGE);
    }
    all
}
