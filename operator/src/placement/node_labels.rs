//! Labels each Node with the networks that its lasting observer is on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use kube::api::{ObjectMeta, Patch};
use kube::core::PartialObjectMeta;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{Change, Mirror, Schedule};
use lanyard_crds::labels::{self, NETWORK_PREFIX};
use serde_json::json;

use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::time::Now;

/// The start of the name of a Node's own Lease. The admission policy lets only that Node's DaemonSet pod write it.
const LEASE_PREFIX: &str = "node.";
/// The value of the labels that are the operator's. One with another value was set by hand, and stays.
const OURS: &str = "true";
/// A run that is younger than this may not have all its networks yet, so it only adds labels.
const STARTUP: Duration = Duration::from_secs(10);
const WRITE_INTERVAL: Duration = Duration::from_secs(1);

/// What a Node's observer last reported.
#[derive(Debug, PartialEq, Eq)]
struct Report {
    labels: BTreeSet<String>,
    is_complete: bool,
}

/// Every Node's network labels, and those that it should have.
#[derive(Debug, Default)]
pub struct NodeLabels {
    /// Each Node, with only its network labels.
    nodes: Mirror<Node>,
    /// By the Node's name. A report counts until its Lease is deleted, so that it outlasts a restart.
    reports: HashMap<Arc<str>, Report>,
    leases_are_synced: bool,
    schedule: Schedule,
}

impl NodeLabels {
    /// Takes in a change from the index's watch of Nodes.
    pub fn observe_node(&mut self, now: Instant, change: &Change<PartialObjectMeta<Node>>) {
        let change = match change {
            Change::Applied(node) => {
                self.schedule.add(&node.name_any().into(), now);
                let mut labels = node.labels().clone();
                labels.retain(|key, _| key.starts_with(NETWORK_PREFIX));
                let metadata = ObjectMeta { labels: Some(labels), annotations: None, ..node.metadata.clone() };
                Change::Applied(Node { metadata, ..Node::default() })
            }
            Change::Deleted(metadata) => Change::Deleted(metadata.clone()),
            Change::Listed(names) => Change::Listed(names.clone()),
            Change::Failed(_) => return,
        };
        self.nodes.apply(change);
    }

    /// Takes in a change from the index's watch of Leases.
    pub fn observe_lease(&mut self, now: Instant, change: &Change<Lease>) {
        match change {
            Change::Applied(lease) => {
                let Some(node) = lease.metadata.name.as_deref().and_then(node_of) else { return };
                let Some(coverage) = Coverage::of(lease) else { return };
                let labels = coverage.listeners().map(|(network, _, _)| labels::of_network(network)).collect();
                let report = Report { labels, is_complete: coverage.has_listened_for(STARTUP) };
                if self.reports.get(node) != Some(&report) {
                    self.reports.insert(node.into(), report);
                    self.schedule.add(&node.into(), now);
                }
            }
            Change::Deleted(metadata) => {
                let deleted = metadata.name.as_deref().and_then(node_of);
                self.forget_reports(now, |node| Some(node) == deleted);
            }
            Change::Listed(keys) => {
                self.leases_are_synced = true;
                let listed: BTreeSet<&str> = keys.iter().filter_map(|key| node_of(key.rsplit('/').next()?)).collect();
                self.forget_reports(now, |node| !listed.contains(node));
            }
            Change::Failed(_) => {}
        }
    }

    fn forget_reports(&mut self, now: Instant, is_gone: impl Fn(&str) -> bool) {
        for (node, _) in self.reports.extract_if(|node, _| is_gone(node)) {
            self.schedule.add(&node, now);
        }
    }

    /// The labels to set on a Node, and with `None`, those to remove.
    fn changes<'a>(&'a self, name: &str, node: &'a Node) -> BTreeMap<&'a str, Option<&'static str>> {
        let report = self.reports.get(name);
        let mut changes = BTreeMap::new();
        for label in report.iter().flat_map(|report| &report.labels) {
            if !node.labels().contains_key(label) {
                changes.insert(label.as_str(), Some(OURS));
            }
        }
        for (label, value) in node.labels() {
            if value == OURS && report.is_none_or(|report| report.is_complete && !report.labels.contains(label)) {
                changes.insert(label.as_str(), None);
            }
        }
        changes
    }
}

impl Reconciler for NodeLabels {
    fn deadline(&self) -> Option<Instant> {
        if self.nodes.is_synced && self.leases_are_synced { self.schedule.deadline() } else { None }
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        self.deadline()?;
        let name = self.schedule.pop_due(now)?;
        Some((Key { kind: Kind::Node, name }, Lane::Upkeep))
    }

    fn plan(&mut self, _: Now, Key { kind, name }: &Key) -> Vec<Write> {
        if *kind != Kind::Node {
            return Vec::new();
        }
        let Some(node) = self.nodes.objects.get(&**name) else { return Vec::new() };
        let changes = self.changes(name, node);
        if changes.is_empty() {
            return Vec::new();
        }
        let patch = json!({"metadata": {"labels": changes}});
        let write = Write::patch("node_labels", node, Patch::Merge, patch, vec!["metadata.labels".to_owned()]);
        vec![Write { interval: WRITE_INTERVAL, log_message: Some("changed a Node's network labels"), ..write }]
    }
}

/// The Node whose observer has the Lease with this name.
fn node_of(lease: &str) -> Option<&str> {
    lease.strip_prefix(LEASE_PREFIX)
}
