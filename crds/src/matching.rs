//! Which peers an entry of a Device's `spec.match` fits.

use std::net::IpAddr;

use ipnet::IpNet;
use unicode_normalization::UnicodeNormalization;
use wildmatch::WildMatchPattern;

use crate::{DeviceMatch, PeerNode};

/// Text in the form in which it is compared: without the space around it, in lower case, and with composed accents.
pub fn fold(text: &str) -> String {
    let text = text.trim();
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.nfc().flat_map(char::to_lowercase).collect() }
}

/// The part of a peer's name after its first colon, or all of a name that has none.
pub fn instance(name: &str) -> &str {
    name.split_once(':').map_or(name, |(_, instance)| instance)
}

/// Reads a subnet, or one address as the subnet that holds only itself.
pub fn subnet(text: &str) -> Option<IpNet> {
    let text = text.trim();
    let subnet = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    subnet.ok().map(|subnet| subnet.trunc())
}

/// Text in which `*` stands for any run of characters. It is compared as [`fold`] leaves it.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(
    // No text of a peer holds a NUL, so making that the wildcard for one character leaves `?` as it is.
    WildMatchPattern<'*', '\0'>,
);

impl Pattern {
    /// Any text is a pattern.
    pub fn new(text: &str) -> Self {
        Self(WildMatchPattern::new(&fold(text)))
    }

    /// The pattern, as [`fold`] has left it.
    pub fn text(&self) -> String {
        self.0.pattern()
    }

    /// Whether it fits the whole of `text`.
    pub fn matches(&self, text: &str) -> bool {
        self.0.matches(&fold(text))
    }

    /// Whether it fits a peer's name. A pattern without a colon may also fit the instance alone.
    pub fn matches_name(&self, name: &str) -> bool {
        self.matches(name) || (!self.0.pattern_chars().contains(&':') && self.matches(instance(name)))
    }
}

/// One entry of a Device's `spec.match`, ready to be tried on peers.
#[derive(Clone, Debug, PartialEq)]
pub struct Matcher {
    fields: Vec<(Field, Pattern)>,
    cidr: Option<IpNet>,
}

/// The text of a peer that a pattern is tried on.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Field {
    Protocol,
    Id,
    Name,
    Site,
    Attribute(String),
}

impl Matcher {
    /// It is `None` for an entry that is empty or has an unreadable `cidr`. Such an entry matches nothing.
    pub fn new(entry: &DeviceMatch) -> Option<Self> {
        let cidr = match &entry.cidr {
            Some(text) => Some(subnet(text)?),
            None => None,
        };
        let named = [
            (Field::Protocol, &entry.protocol),
            (Field::Id, &entry.id),
            (Field::Name, &entry.name),
            (Field::Site, &entry.site),
        ];
        let named = named.into_iter().filter_map(|(field, text)| Some((field, text.as_ref()?)));
        let attributes = entry.attributes.iter().map(|(key, text)| (Field::Attribute(key.trim().to_owned()), text));
        let mut fields: Vec<_> = named.chain(attributes).map(|(field, text)| (field, Pattern::new(text))).collect();
        fields.shrink_to_fit();
        if fields.is_empty() && cidr.is_none() { None } else { Some(Self { fields, cidr }) }
    }

    /// Whether the peer fits every key of the entry.
    pub fn matches(&self, peer: &PeerNode) -> bool {
        let spec = &peer.spec;
        let is_inside = |cidr: IpNet| spec.via.is_empty() && spec.addresses.iter().any(|own| cidr.contains(own));
        let fits = |(field, pattern): &(Field, Pattern)| match field {
            Field::Protocol => pattern.matches(&spec.protocol),
            Field::Id => pattern.matches(&spec.id),
            Field::Name => pattern.matches_name(&spec.name),
            Field::Site => pattern.matches(peer.site()),
            Field::Attribute(wanted) => {
                spec.attributes.iter().any(|(key, value)| key.eq_ignore_ascii_case(wanted) && pattern.matches(value))
            }
        };
        self.cidr.is_none_or(is_inside) && self.fields.iter().all(fits)
    }

    /// Each of the entry's patterns.
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.fields.iter().map(|(_, pattern)| pattern)
    }

    /// The entry's subnet, if it has one.
    pub fn cidr(&self) -> Option<IpNet> {
        self.cidr
    }
}
