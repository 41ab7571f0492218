//! Finds the loops among a crate's imports.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;

use crate::resolve::Import;

/// Files or modules that can each reach all the others by imports.
#[derive(Clone)]
pub struct Loop {
    pub members: Vec<String>,
    /// One import for each pair of members in which the first imports the second.
    imports: Vec<String>,
}

impl fmt::Display for Loop {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "these import each other in a loop: {}", self.members.join(", "))?;
        for import in &self.imports {
            writeln!(formatter, "    {import}")?;
        }
        Ok(())
    }
}

pub fn among_files(imports: &BTreeSet<Import>) -> Vec<Loop> {
    let mut graph = Graph::default();
    for import in imports {
        graph.add(import.from.name.display().to_string(), import.to.name.display().to_string(), import);
    }
    graph.loops()
}

/// The loops among modules with the same parent, where each is taken together with its descendants.
pub fn among_siblings(imports: &BTreeSet<Import>) -> Vec<Loop> {
    let mut graph = Graph::default();
    for import in imports {
        let from = &import.from.module;
        let to = &import.to.module;
        // Where the paths never differ, one module contains the other.
        if let Some(depth) = from.iter().zip(to).position(|(left, right)| left != right) {
            graph.add(from[..=depth].join("::"), to[..=depth].join("::"), import);
        }
    }
    graph.loops()
}

/// Each node's successors, with one of the imports that lead to each.
#[derive(Default)]
struct Graph<'a>(BTreeMap<String, BTreeMap<String, &'a Import>>);

impl<'a> Graph<'a> {
    fn add(&mut self, from: String, to: String, import: &'a Import) {
        self.0.entry(from).or_default().entry(to).or_insert(import);
    }

    /// The nodes that are one or more steps from `start`.
    fn reachable(&self, start: &String) -> BTreeSet<&String> {
        let mut reached = BTreeSet::new();
        let mut queue = VecDeque::from([start]);
        while let Some(node) = queue.pop_front() {
            let Some(successors) = self.0.get(node) else { continue };
            for successor in successors.keys() {
                if reached.insert(successor) {
                    queue.push_back(successor);
                }
            }
        }
        reached
    }

    /// The strongly connected components that have more than one node.
    fn loops(&self) -> Vec<Loop> {
        let mut components = BTreeSet::new();
        for node in self.0.keys() {
            let mut members = self.reachable(node);
            members.retain(|other| self.reachable(other).contains(node));
            if !members.is_empty() {
                components.insert(members);
            }
        }
        components.iter().map(|members| self.describe(members)).collect()
    }

    fn describe(&self, members: &BTreeSet<&String>) -> Loop {
        let edges = members.iter().flat_map(|member| &self.0[*member]);
        let inner_edges = edges.filter(|(successor, _)| members.contains(successor));
        Loop {
            members: members.iter().map(ToString::to_string).collect(),
            imports: inner_edges.map(|(_, import)| import.to_string()).collect(),
        }
    }
}
