//! Follows the `parents` of Sources and Flows, up or down.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::error::{QueryError, bad_parameter};
use crate::model::{Id, Kind};
use crate::resource::Resource;

const MAX_GENERATIONS: usize = 100;

/// A query for the ancestors or the descendants of one resource.
#[derive(Clone, Copy, Debug)]
pub struct Ancestry {
    id: Id,
    wants_parents: bool,
    /// How many generations to follow.
    pub generations: usize,
}

/// The `query.ancestry_*` parameters that have been read so far.
#[derive(Default)]
pub struct Parameters {
    id: Option<Id>,
    wants_parents: Option<bool>,
    generations: Option<usize>,
}

impl Parameters {
    /// Reads one parameter whose name starts with `query.`.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), QueryError> {
        match (name, value) {
            ("query.ancestry_id", _) => {
                self.id = Some(Id::parse(value).ok_or_else(|| bad_parameter(name, "must be a UUID"))?)
            }
            ("query.ancestry_type", "parents" | "children") => self.wants_parents = Some(value == "parents"),
            ("query.ancestry_type", _) => return Err(bad_parameter(name, "must be parents or children")),
            ("query.ancestry_generations", _) => match value.parse() {
                Ok(count) if count <= MAX_GENERATIONS => self.generations = Some(count),
                _ => return Err(bad_parameter(name, &format!("must be from 0 to {MAX_GENERATIONS}"))),
            },
            _ => return Err(QueryError::Unsupported(format!("{name:.60}"))),
        }
        Ok(())
    }

    /// The ancestry query that the parameters make up, or `None` if there were none.
    pub fn finish(self, kind: Option<Kind>) -> Result<Option<Ancestry>, QueryError> {
        match (self.id, self.wants_parents, kind) {
            (None, None, _) if self.generations.is_none() => Ok(None),
            (Some(id), Some(wants_parents), Some(Kind::Source | Kind::Flow)) => {
                Ok(Some(Ancestry { id, wants_parents, generations: self.generations.unwrap_or(MAX_GENERATIONS) }))
            }
            (Some(_), Some(_), _) => Err(QueryError::Unsupported("ancestry of anything but sources and flows".into())),
            _ => Err(bad_parameter("an ancestry query", "needs both query.ancestry_id and query.ancestry_type")),
        }
    }
}

impl Ancestry {
    /// The ids of the relatives among `resources`. A resource is never its own relative, even if parents form a loop.
    pub fn relatives_among<'r>(&self, resources: impl IntoIterator<Item = &'r Arc<Resource>>) -> HashSet<Id> {
        // For each resource, the ones that are a single generation away in the wanted direction.
        let mut edges: HashMap<Id, Vec<Id>> = HashMap::new();
        for child in resources {
            for parent in child.json().get("parents").items().filter_map(|id| Id::parse(&id.text()?)) {
                let (from, to) = if self.wants_parents { (child.id, parent) } else { (parent, child.id) };
                edges.entry(from).or_default().push(to);
            }
        }
        let mut found = HashSet::new();
        let mut generation = vec![self.id];
        for _ in 0..self.generations {
            let mut next_generation = Vec::new();
            for id in generation {
                for relative in edges.remove(&id).unwrap_or_default() {
                    if relative != self.id && found.insert(relative) {
                        next_generation.push(relative);
                    }
                }
            }
            generation = next_generation;
        }
        found
    }
}
