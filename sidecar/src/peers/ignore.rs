//! The devices that `--ignore` keeps from becoming peers.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use lanyard_cluster::Unlisted;
use lanyard_crds::matching::{self, Pattern};
use lanyard_discovery::{Peer, PeerEvent, PeerId};

use super::hashes::hash;

/// The most rules that `--ignore` takes. Each is tried on every peer that arrives or changes.
pub const MAX_IGNORE_RULES: usize = 1024;
/// The most bytes in one rule. No peer has a longer name.
const MAX_RULE: usize = 512;

/// One item of `--ignore`.
#[derive(Clone, Debug, PartialEq)]
pub enum IgnoreRule {
    Subnet(IpNet),
    Name(Pattern),
}

impl FromStr for IgnoreRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(subnet) = matching::subnet(text) {
            return Ok(Self::Subnet(subnet));
        }
        if is_meant_as_address(text) {
            return Err("write one address or a subnet, such as 10.9.0.7 or 10.9.0.0/16".to_owned());
        }
        if text.len() > MAX_RULE {
            return Err(format!("write a name of up to {MAX_RULE} bytes"));
        }
        Ok(Self::Name(Pattern::new(text)))
    }
}

/// Whether text that is no address looks like an attempt at one, as `10.9.*` does. As a name, it would match nothing.
fn is_meant_as_address(text: &str) -> bool {
    let is_like_ipv4 = text.starts_with(|c: char| c.is_ascii_digit())
        && text.contains('.')
        && text.chars().all(|c| c.is_ascii_digit() || ".*/-: ".contains(c));
    let has_bad_prefix = text.split_once('/').is_some_and(|(address, _)| address.parse::<IpAddr>().is_ok());
    is_like_ipv4 || has_bad_prefix
}

impl fmt::Display for IgnoreRule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subnet(subnet) => subnet.fmt(formatter),
            Self::Name(pattern) => formatter.write_str(&pattern.text()),
        }
    }
}

impl IgnoreRule {
    fn matches(&self, peer: &Peer) -> bool {
        match self {
            Self::Subnet(subnet) => peer.addresses.iter().any(|address| subnet.contains(address)),
            Self::Name(pattern) => pattern.matches_name(&peer.name),
        }
    }
}

/// A device that is heard and ignored.
#[derive(Debug)]
struct Ignored {
    name: String,
    address: IpAddr,
    /// The number of the rule that it fits.
    rule: usize,
}

/// The rules, and the devices that they keep out at present.
#[derive(Debug, Default)]
pub struct IgnoreList {
    rules: Vec<IgnoreRule>,
    heard: BTreeMap<(Ipv4Net, &'static str, PeerId), Ignored>,
}

impl IgnoreList {
    /// A hash of the rules, in any order. It is `None` if there are none.
    pub fn hash_of_rules(&self) -> Option<String> {
        let rules: BTreeSet<String> = self.rules.iter().map(ToString::to_string).collect();
        if rules.is_empty() { None } else { Some(format!("{:016x}", hash(rules))) }
    }

    pub fn new(rules: Vec<IgnoreRule>) -> Self {
        Self { rules, heard: BTreeMap::new() }
    }

    pub fn ignores(&self, peer: &Peer) -> bool {
        self.rules.iter().any(|rule| rule.matches(peer))
    }

    /// The event to act on in place of an engine's. An ignored device is lost, in case it was a peer until now.
    pub fn filter(&mut self, subnet: Ipv4Net, protocol: &'static str, event: PeerEvent) -> PeerEvent {
        let key = (subnet, protocol, event.id().clone());
        self.heard.remove(&key);
        let PeerEvent::Present(peer) = &event else { return event };
        let Some(rule) = self.rules.iter().position(|rule| rule.matches(peer)) else { return event };
        let address = peer.addresses.first().copied().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        self.heard.insert(key, Ignored { name: peer.name.clone(), address, rule });
        PeerEvent::Lost(peer.id.clone())
    }

    /// One entry for each network, protocol and rule that keeps a device out.
    pub fn unlisted(&self) -> Vec<Unlisted> {
        let mut entries = BTreeMap::new();
        for ((subnet, protocol, _), device) in &self.heard {
            let new_entry = || without_senders(*subnet, protocol, &self.rules[device.rule]);
            let entry = entries.entry((subnet, protocol, device.rule)).or_insert_with(new_entry);
            entry.senders.entry(device.address).or_default().push(device.name.clone());
        }
        entries.into_values().collect()
    }
}

fn without_senders(subnet: Ipv4Net, protocol: &str, rule: &IgnoreRule) -> Unlisted {
    let mut entry = Unlisted::default();
    entry.protocol = protocol.to_owned();
    entry.subnet = subnet.to_string();
    entry.reason = Unlisted::IGNORED.to_owned();
    entry.explanation = format!("it is ignored, by the rule {rule}");
    entry.remedy = "to list it, take that rule out of --ignore, or out of the chart's sidecar.ignore".to_owned();
    entry.is_routine = true;
    entry
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn laptop(name: &str, address: &str) -> Peer {
        let mut peer = Peer::new("mdns", PeerId::new("a"), name.into());
        peer.addresses = vec![address.parse().unwrap()];
        peer
    }

    #[test]
    fn a_rule_is_a_name_or_a_subnet_and_a_mistyped_address_is_refused() {
        let peer = laptop("ndi:LAPTOP-7 (Screen 1)", "10.9.0.7");
        for (text, expected) in [
            (" NDI:laptop-*\r\n", Some(true)),
            ("laptop-*", Some(true)),
            ("laptop-7", Some(false)),
            ("rtsp:*", Some(false)),
            ("10.9.0.7", Some(true)),
            ("10.9.5.5/16", Some(true)),
            ("10.8.0.0/16", Some(false)),
            ("fd00::/8", Some(false)),
            ("", Some(false)),
            ("10.9.*", None),
            ("10.9.0.0/33", None),
            ("10.9.0.1-10.9.0.9", None),
            ("10.9.0.7:554", None),
            ("fd00::/200", None),
        ] {
            assert_eq!(text.parse::<IgnoreRule>().ok().map(|rule| rule.matches(&peer)), expected, "{text:?}");
        }
    }

    #[test]
    fn a_device_is_named_for_as_long_as_it_is_heard_and_ignored() {
        let mut list = IgnoreList::new(vec!["10.9.0.0/16".parse().unwrap()]);
        let lost = PeerEvent::Lost(PeerId::new("a"));
        let at = |address| PeerEvent::Present(laptop("ndi:a", address).into());
        for (event, expected, named) in [
            (at("10.9.0.7"), lost.clone(), 1),
            (at("10.8.0.7"), at("10.8.0.7"), 0),
            (at("10.9.0.7"), lost.clone(), 1),
            (lost.clone(), lost, 0),
        ] {
            assert_eq!((list.filter(Ipv4Net::default(), "mdns", event), list.unlisted().len()), (expected, named));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), ..ProptestConfig::default() })]

        #[test]
        fn a_rule_prints_as_itself(text in "[aÉ*:/ 19.]{0,12}|10\\.9\\.[0-9]\\.[0-9](/[0-9]{1,2})?") {
            if let Ok(rule) = text.parse::<IgnoreRule>() {
                prop_assert_eq!(rule.to_string().parse(), Ok(rule));
            }
        }
    }
}
