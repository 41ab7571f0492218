//! Which Nodes are near some peers, and the node affinity that says so.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use k8s_openapi::api::core::v1::{NodeSelector, NodeSelectorRequirement, NodeSelectorTerm};
use kube::ResourceExt;
use kube::api::ObjectMeta;
use kube::core::Selector;
use lanyard_crds::identity::identity;
use lanyard_crds::{PeerNode, labels};

use crate::selector;

/// The most alternatives that one of a pod's own terms is split into. Past it, a peer's first network must do.
const MAX_ALTERNATIVES: usize = 16;

/// What counts as one peer: the PeerNodes of one Device, or those of one identity at one site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Machine<'a> {
    Device(&'a str),
    Peer { site: &'a str, protocol: &'a str, id: &'a str },
}

/// Sorts PeerNodes by the machine that they stand for.
pub fn machines<'a>(peers: impl Iterator<Item = &'a PeerNode> + Clone) -> BTreeMap<Machine<'a>, Vec<&'a PeerNode>> {
    // A Device may match a peer on only one of its networks.
    let device_of = |peer: &'a PeerNode| Some(((peer.site(), identity(peer)), peer.labels().get(labels::DEVICE)?));
    let devices: HashMap<_, _> = peers.clone().filter_map(device_of).collect();
    let mut machines = BTreeMap::<_, Vec<_>>::new();
    for peer in peers {
        let site = peer.site();
        let (protocol, id) = identity(peer);
        let machine = match devices.get(&(site, (protocol, id))) {
            Some(device) => Machine::Device(device),
            None => Machine::Peer { site, protocol, id },
        };
        machines.entry(machine).or_default().push(peer);
    }
    machines
}

/// The selector in a pod's annotation `lanyard.dev/near`, in any letter case, or what is wrong with it.
pub fn selector_of(pod: &ObjectMeta) -> Option<Result<Selector, String>> {
    let (_, text) = pod.annotations.iter().flatten().find(|(key, _)| key.eq_ignore_ascii_case(labels::NEAR))?;
    Some(selector::parse(text).map_err(|problem| format!("{}: {problem}", labels::NEAR)))
}

/// The labels that a Node needs to be near some peers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// A Node needs one label of each set.
    choices: BTreeSet<BTreeSet<String>>,
    /// Whether one of the peers names no network, as a hand-written one may not. Any Node does for that one.
    pub has_unplaced_peer: bool,
}

impl Needs {
    /// What it takes to be near every one of these peers. It is `None` if there are none.
    pub fn of<'a>(peers: impl Iterator<Item = &'a PeerNode> + Clone) -> Option<Self> {
        let machines = machines(peers);
        if machines.is_empty() {
            return None;
        }
        let mut needs = Self::default();
        for peers in machines.values() {
            let networks = peers.iter().map(|peer| &peer.spec.network).filter(|network| !network.is_empty());
            needs.add(networks.map(|network| labels::of_network(network)).collect());
        }
        Some(needs)
    }

    /// What it takes to be on one network. Any Node does if `network` is empty.
    pub fn of_network(network: &str) -> Self {
        let mut needs = Self::default();
        needs.add(if network.is_empty() { BTreeSet::new() } else { [labels::of_network(network)].into() });
        needs
    }

    fn add(&mut self, choice: BTreeSet<String>) {
        if choice.is_empty() {
            self.has_unplaced_peer = true;
        } else if !self.choices.iter().any(|other| other.is_subset(&choice)) {
            self.choices.retain(|other| !choice.is_subset(other));
            self.choices.insert(choice);
        }
    }

    /// Whether a Node with these labels is near the peers.
    pub fn are_met_by(&self, node_labels: &BTreeMap<String, String>) -> bool {
        self.choices.iter().all(|choice| choice.iter().any(|label| node_labels.contains_key(label)))
    }

    /// The labels in words, as in "a, and b or c".
    pub fn describe(&self) -> String {
        let choices = self.choices.iter().map(|choice| Vec::from_iter(choice.iter().cloned()).join(" or "));
        choices.collect::<Vec<_>>().join(", and ")
    }

    /// A pod's `own` required affinity, narrowed to the Nodes that are near. It is `None` if any Node is.
    pub fn affinity(&self, own: Option<&NodeSelector>) -> Option<NodeSelector> {
        self.narrow(own, MAX_ALTERNATIVES)
    }

    /// Like [`affinity`](Self::affinity), for a pod that exists. Kubernetes lets that gain no term beside its own.
    pub fn affinity_of_existing_pod(&self, own: Option<&NodeSelector>) -> Option<NodeSelector> {
        self.narrow(own, if own.is_some() { 1 } else { MAX_ALTERNATIVES })
    }

    fn narrow(&self, own: Option<&NodeSelector>, max_alternatives: usize) -> Option<NodeSelector> {
        if self.choices.is_empty() {
            return None;
        }
        let alternatives = self.alternatives(max_alternatives);
        let mut terms = Vec::new();
        match own {
            None => terms.extend(alternatives.iter().map(|labels| requiring(NodeSelectorTerm::default(), labels))),
            Some(own) => {
                for term in &own.node_selector_terms {
                    // An empty term matches no Node, and would match some if it were added to.
                    if term.match_expressions.iter().chain(&term.match_fields).all(Vec::is_empty) {
                        terms.push(term.clone());
                    } else {
                        terms.extend(alternatives.iter().map(|labels| requiring(term.clone(), labels)));
                    }
                }
            }
        }
        Some(NodeSelector { node_selector_terms: terms })
    }

    /// Up to `limit` sets of labels, each of which meets the needs.
    fn alternatives(&self, limit: usize) -> Vec<BTreeSet<&str>> {
        let mut alternatives = vec![BTreeSet::new()];
        for choice in &self.choices {
            let room = (limit / alternatives.len()).max(1);
            let mut longer = Vec::new();
            for label in choice.iter().take(room) {
                for mut alternative in alternatives.iter().cloned() {
                    alternative.insert(label.as_str());
                    longer.push(alternative);
                }
            }
            alternatives = longer;
        }
        alternatives
    }
}

/// A term that also requires each of these labels.
fn requiring(mut term: NodeSelectorTerm, labels: &BTreeSet<&str>) -> NodeSelectorTerm {
    let requirements = term.match_expressions.get_or_insert_default();
    for &label in labels {
        let requirement = NodeSelectorRequirement { key: label.to_owned(), operator: "Exists".into(), values: None };
        if !requirements.contains(&requirement) {
            requirements.push(requirement);
        }
    }
    term
}

#[cfg(test)]
mod tests {
    use lanyard_crds::PeerNodeSpec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn peer((id, network): (u8, u8)) -> PeerNode {
        let mut spec = PeerNodeSpec::new("cam:a");
        spec.id = id.to_string();
        spec.network = format!("10.{network}.0.0/16");
        PeerNode::new(&format!("{id}-{network}"), spec)
    }

    fn admits(affinity: &NodeSelector, labels: &BTreeMap<String, String>) -> bool {
        let holds = |requirement: &NodeSelectorRequirement| labels.contains_key(&requirement.key);
        affinity.node_selector_terms.iter().any(|term| term.match_expressions.iter().flatten().all(holds))
    }

    #[test]
    fn a_pods_own_terms_still_hold() {
        let peers = [(1, 1), (1, 2)].map(peer);
        let needs = Needs::of(peers.iter()).unwrap();
        let terms = vec![requiring(NodeSelectorTerm::default(), &["gpu"].into()), NodeSelectorTerm::default()];
        let own = NodeSelector { node_selector_terms: terms };
        let lengths = |affinity: Option<NodeSelector>| -> Vec<usize> {
            let terms = affinity.unwrap().node_selector_terms;
            terms.into_iter().map(|term| term.match_expressions.unwrap_or_default().len()).collect()
        };
        assert_eq!(lengths(needs.affinity(Some(&own))), [2, 2, 0]);
        assert_eq!(lengths(needs.affinity_of_existing_pod(Some(&own))), [2, 0]);
        assert_eq!(Needs::of_network("").affinity(Some(&own)), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), ..ProptestConfig::default() })]

        #[test]
        fn a_node_is_admitted_only_if_it_reaches_every_peer(
            heard in prop::collection::btree_set((0..5u8, 0..6u8), 1..16),
            networks in prop::collection::btree_set(0..6u8, 0..6),
        ) {
            let peers: Vec<PeerNode> = heard.iter().copied().map(peer).collect();
            let label = |&network: &u8| (labels::of_network(&peer((0, network)).spec.network), String::new());
            let labels = networks.iter().map(label).collect();
            let is_near = heard.iter().all(|&(id, _)| networks.iter().any(|&network| heard.contains(&(id, network))));
            let needs = Needs::of(peers.iter()).unwrap();
            let affinity = needs.affinity(None).unwrap();
            prop_assert_eq!(needs.are_met_by(&labels), is_near);
            prop_assert!(affinity.node_selector_terms.len() <= MAX_ALTERNATIVES);
            let is_whole = needs.choices.iter().map(BTreeSet::len).product::<usize>() <= MAX_ALTERNATIVES;
            let is_admitted = admits(&affinity, &labels);
            prop_assert!(is_admitted == is_near || (is_near && !is_whole));
        }
    }
}
