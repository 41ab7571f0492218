//! Which Site a peer belongs to.
//!
//! The operator decides. A sidecar applies the same rules to label a new PeerNode, which saves a write per join.

use std::cmp::Reverse;
use std::collections::BTreeMap;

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

/// What one Site asks of its peers.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Rule {
    name: String,
    id: u16,
    cidrs: Vec<IpNet>,
    selector: BTreeMap<String, String>,
}

/// The rules of every Site that has an id.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SiteMap(Vec<Rule>);

impl<'a> FromIterator<&'a Site> for SiteMap {
    fn from_iter<I: IntoIterator<Item = &'a Site>>(sites: I) -> Self {
        let rule = |site: &Site| {
            Some(Rule {
                name: site.metadata.name.clone()?,
                id: site.status.as_ref()?.id?,
                cidrs: site.spec.cidrs.iter().filter_map(|cidr| cidr.parse().ok()).collect(),
                selector: site.spec.node_selector.clone(),
            })
        };
        let mut rules: Vec<Rule> = sites.into_iter().filter_map(rule).collect();
        rules.sort_by_key(|rule| rule.id);
        Self(rules)
    }
}

impl SiteMap {
    /// Places a peer whose observer runs on a Node with `node_labels`: by the id that it announces, else by the
    /// longest matching CIDR, else by the most specific node selector, else in `local`. The lowest id breaks a tie.
    pub fn place(&self, spec: &PeerNodeSpec, node_labels: Option<&BTreeMap<String, String>>) -> Placement {
        let rule = match spec.site_id {
            0 => self.best_match(spec, node_labels),
            id => self.0.iter().find(|rule| rule.id == id),
        };
        match (rule, spec.site_id) {
            (Some(rule), _) => Placement { name: rule.name.clone(), id: rule.id },
            (None, 0) => Placement { name: LOCAL_SITE.to_owned(), id: 0 },
            (None, id) => Placement { name: format!("site-{id}"), id },
        }
    }

    /// The rule that fits a peer best: first by the length of its matching CIDR, then by the size of its selector.
    fn best_match(&self, spec: &PeerNodeSpec, node_labels: Option<&BTreeMap<String, String>>) -> Option<&Rule> {
        let scored = self.0.iter().map(|rule| (rule, (rule.longest_prefix(spec), rule.selector_size(node_labels))));
        let matching = scored.filter(|(_, score)| *score != (None, None));
        // Of equal scores, `min_by_key` takes the first, and the rules are sorted by id.
        let (rule, _) = matching.min_by_key(|(_, score)| Reverse(*score))?;
        Some(rule)
    }
}

impl Rule {
    /// The prefix length of the longest CIDR that holds one of the peer's addresses.
    fn longest_prefix(&self, spec: &PeerNodeSpec) -> Option<u8> {
        let matching = self.cidrs.iter().filter(|cidr| spec.addresses.iter().any(|address| cidr.contains(address)));
        matching.map(IpNet::prefix_len).max()
    }

    /// How many labels the selector has, if it has any and the Node has them all.
    fn selector_size(&self, labels: Option<&BTreeMap<String, String>>) -> Option<usize> {
        let labels = labels?;
        let matches = self.selector.iter().all(|(key, value)| labels.get(key) == Some(value));
        if matches && !self.selector.is_empty() { Some(self.selector.len()) } else { None }
    }
}
