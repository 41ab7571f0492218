//! Which Site a peer belongs to.
//!
//! The operator decides. A sidecar applies the same rules to label a new PeerNode, which saves a write per join.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::{LOCAL_SITE, PeerNodeSpec, Site};

/// The Site that a peer belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The Site's name; `site-<id>` for an announced id that no Site has.
    pub name: String,
    /// The Site's id.
    pub id: u16,
}

/// A Site's id and name. Sites sort by id, so that the lowest comes first.
type SiteKey = (u16, Arc<str>);

type Labels = BTreeMap<String, String>;

/// What one Site asks of its peers.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Rule {
    cidrs: Vec<IpNet>,
    selector: Labels,
}

/// The rules of every Site that has an id.
///
/// The CIDRs of all Sites are in one table, so placing a peer takes one lookup for each prefix length that is in use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SiteMap {
    ids: BTreeMap<Arc<str>, u16>,
    rules: BTreeMap<SiteKey, Rule>,
    /// Every CIDR, with each Site that lists it.
    prefixes: BTreeSet<(IpNet, SiteKey)>,
    /// How many entries of `prefixes` have each length.
    prefix_lengths: BTreeMap<u8, usize>,
    /// The Sites that have a node selector.
    with_selector: BTreeSet<SiteKey>,
}

impl<'a> FromIterator<&'a Site> for SiteMap {
    fn from_iter<I: IntoIterator<Item = &'a Site>>(sites: I) -> Self {
        let mut map = Self::default();
        for site in sites {
            map.insert(site);
        }
        map
    }
}

impl SiteMap {
    /// Adds or replaces a Site's rule, and says whether any peer may belong elsewhere because of it.
    pub fn insert(&mut self, site: &Site) -> bool {
        let Some(name) = site.metadata.name.as_deref() else { return false };
        let Some(id) = site.status.as_ref().and_then(|status| status.id) else { return self.remove(name) };
        let key: SiteKey = (id, name.into());
        let rule = Rule::of(site);
        if self.rules.get(&key) == Some(&rule) {
            return false;
        }
        self.remove(name);
        for cidr in &rule.cidrs {
            self.prefixes.insert((*cidr, key.clone()));
            *self.prefix_lengths.entry(cidr.prefix_len()).or_default() += 1;
        }
        if !rule.selector.is_empty() {
            self.with_selector.insert(key.clone());
        }
        self.ids.insert(key.1.clone(), id);
        self.rules.insert(key, rule);
        true
    }

    /// Removes the rule of the Site with this name, and says whether it had one.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some((name, id)) = self.ids.remove_entry(name) else { return false };
        let key = (id, name);
        self.with_selector.remove(&key);
        for cidr in self.rules.remove(&key).into_iter().flat_map(|rule| rule.cidrs) {
            self.prefixes.remove(&(cidr, key.clone()));
            self.prefix_lengths.entry(cidr.prefix_len()).and_modify(|count| *count -= 1);
        }
        self.prefix_lengths.retain(|_, count| *count > 0);
        true
    }

    /// Keeps only the rules of the Sites whose names pass `keep`.
    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        let gone: Vec<Arc<str>> = self.ids.keys().filter(|name| !keep(name)).cloned().collect();
        for name in gone {
            self.remove(&name);
        }
    }

    /// Places a peer whose observer runs on a Node with `node_labels`: by the id that it announces, else by the
    /// longest matching CIDR, else by the most specific node selector, else in `local`. The lowest id breaks a tie.
    pub fn place(&self, spec: &PeerNodeSpec, node_labels: Option<&BTreeMap<String, String>>) -> Placement {
        let site = match spec.site_id {
            0 => self.best_match(spec, node_labels),
            id => self.rules.range(first_key(id)..).map(|(key, _)| key).next().filter(|key| key.0 == id),
        };
        match (site, spec.site_id) {
            (Some((id, name)), _) => Placement { name: name.to_string(), id: *id },
            (None, 0) => Placement { name: LOCAL_SITE.to_owned(), id: 0 },
            (None, id) => Placement { name: format!("site-{id}"), id },
        }
    }

    /// The labels that a Site's selector asks of a Node.
    pub fn selector_of(&self, site: &str) -> Option<&BTreeMap<String, String>> {
        let (name, &id) = self.ids.get_key_value(site)?;
        Some(&self.rules.get(&(id, name.clone()))?.selector)
    }

    /// The Site that fits a peer best: first by the length of its matching CIDR, then by the size of its selector.
    fn best_match(&self, spec: &PeerNodeSpec, node_labels: Option<&Labels>) -> Option<&SiteKey> {
        let selector_size = |site: &SiteKey| self.rules.get(site)?.selector_size(node_labels?);
        let preference = |site: &&SiteKey| (Reverse(selector_size(site)), SiteKey::clone(site));
        for &length in self.prefix_lengths.keys().rev() {
            let matching = spec.addresses.iter().flat_map(|&address| self.sites_with_prefix(address, length));
            if let Some(site) = matching.min_by_key(preference) {
                return Some(site);
            }
        }
        self.with_selector.iter().filter(|site| selector_size(site).is_some()).min_by_key(preference)
    }

    /// The Sites that list the CIDR of this length around `address`.
    fn sites_with_prefix(&self, address: IpAddr, length: u8) -> impl Iterator<Item = &SiteKey> {
        // An IPv4 address has no prefix that is longer than 32 bits.
        let cidr = IpNet::new(address, length).ok().map(|cidr| cidr.trunc());
        cidr.into_iter().flat_map(|cidr| {
            let entries = self.prefixes.range((cidr, first_key(0))..);
            entries.take_while(move |(listed, _)| *listed == cidr).map(|(_, site)| site)
        })
    }
}

/// A key that sorts before that of every Site with this id.
fn first_key(id: u16) -> SiteKey {
    (id, Arc::default())
}

impl Rule {
    fn of(site: &Site) -> Self {
        let parsed = site.spec.cidrs.iter().filter_map(|cidr| cidr.parse::<IpNet>().ok());
        let cidrs: BTreeSet<IpNet> = parsed.map(|cidr| cidr.trunc()).collect();
        Self { cidrs: cidrs.into_iter().collect(), selector: site.spec.node_selector.clone() }
    }

    /// How many labels the selector has, if it has any and the Node has them all.
    fn selector_size(&self, labels: &Labels) -> Option<usize> {
        let matches = self.selector.iter().all(|(key, value)| labels.get(key) == Some(value));
        if matches && !self.selector.is_empty() { Some(self.selector.len()) } else { None }
    }
}
