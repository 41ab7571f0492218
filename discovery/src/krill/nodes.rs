//! The nodes that one server has shared: its data points, triggers and the like.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;
use serde_json::value::RawValue;

use crate::shortened;

const MAX_NODES: usize = 10_000;
/// The summary names this many types.
const MAX_TYPES: usize = 12;
const MAX_TYPE_NAME: usize = 48;

/// Why a server's nodes cannot be taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NodesError {
    /// A node is not JSON, or has no `id`.
    #[error("it sent something that is not a Krill node")]
    Malformed,
    /// The nodes would pass the limit on their number or their size.
    #[error("it has more than 10,000 nodes, or 16 MiB of them")]
    Full,
}

/// One node. The set of states is open-ended, so nothing is assumed of them except that `DELETING` ends the node.
#[derive(Debug)]
pub struct Node {
    /// Its `id`.
    pub id: String,
    /// Its JSON, on one line.
    pub json: Box<RawValue>,
    /// Whether the node is being deleted, so that this is its last update.
    pub is_deleted: bool,
    /// Its type, without the prefix that ends in `KrillApp.`.
    kind: String,
}

impl Node {
    /// Reads one node's JSON.
    pub fn parse(bytes: &[u8]) -> Result<Self, NodesError> {
        Self::read(bytes).ok_or(NodesError::Malformed)
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let value: Value = serde_json::from_slice(bytes).ok()?;
        let id = value["id"].as_str()?;
        let kind = value["type"]["type"].as_str().unwrap_or("unknown");
        let kind = kind.split_once("KrillApp.").map_or(kind, |(_, short)| short);
        // In JSON, a line break can stand only between tokens, so removing it changes no value.
        let one_line = str::from_utf8(bytes).ok()?.replace(['\r', '\n'], "");
        Some(Self {
            id: id.to_owned(),
            json: RawValue::from_string(one_line).ok()?,
            is_deleted: value["state"] == "DELETING",
            kind: shortened(kind, MAX_TYPE_NAME),
        })
    }
}

/// A server's nodes, by id.
#[derive(Debug, Default)]
pub struct Nodes {
    nodes: BTreeMap<String, Arc<Node>>,
    /// The size of all the nodes' JSON.
    bytes: usize,
}

impl Nodes {
    /// The most JSON that one server's nodes may have.
    pub const MAX_BYTES: usize = 16 << 20;

    /// Reads the answer to `GET /nodes`, and counts the entries that are not nodes.
    pub fn parse(bytes: &[u8]) -> Result<(Self, usize), NodesError> {
        let items: Vec<&RawValue> = serde_json::from_slice(bytes).map_err(|_| NodesError::Malformed)?;
        let mut nodes = Self::default();
        let mut malformed = 0;
        for item in items {
            match Node::parse(item.get().as_bytes()) {
                Ok(node) => nodes.apply(Arc::new(node))?,
                Err(_) => malformed += 1,
            }
        }
        Ok((nodes, malformed))
    }

    /// Adds, replaces or removes a node.
    pub fn apply(&mut self, node: Arc<Node>) -> Result<(), NodesError> {
        if let Some(old) = self.nodes.remove(&node.id) {
            self.bytes -= old.json.get().len();
        }
        if node.is_deleted {
            return Ok(());
        }
        if self.nodes.len() >= MAX_NODES || self.bytes + node.json.get().len() > Self::MAX_BYTES {
            return Err(NodesError::Full);
        }
        self.bytes += node.json.get().len();
        self.nodes.insert(node.id.clone(), node);
        Ok(())
    }

    /// Every node.
    pub fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Node>> {
        self.nodes.values()
    }

    /// How many there are of the commonest types, such as `DataPoint=12,Server=1`. Values and states are left out,
    /// because they change all the time.
    pub fn summary(&self) -> String {
        let mut counts = BTreeMap::new();
        for node in self.all() {
            *counts.entry(&node.kind).or_insert(0) += 1;
        }
        let mut counts: Vec<(&String, usize)> = counts.into_iter().collect();
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let commonest = counts.iter().take(MAX_TYPES);
        let parts: Vec<String> = commonest.map(|(kind, count)| format!("{kind}={count}")).collect();
        parts.join(",")
    }
}
