//! Follows the `parents` of Sources and Flows, up or down.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::error::{QueryError, bad_parameter};
use crate::model::{Id, Kind};
use crate::resource::Resource;

const MAX_GENERATIONS: usize = 100;

#[derive(Clone, Copy, Debug)]
pub struct Ancestry {
    id: Id,
    wants_parents: bool,
    pub generations: usize,
}

#[derive(Default)]
pub struct Parameters {
    id: Option<Id>,
    wants_parents: Option<bool>,
    generations: Option<usize>,
}

impl Parameters {
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), QueryError> {
        match (name, value) {
            ("query.ancestry_id", _) => {
                self.id = Some(Id::parse(value).ok_or_else(|| bad_parameter(name, "must be a UUID"))?)
            }
            ("query.ancestry_type", "parents" | "children") => self.wants_parents = Some(value == "parents"),
            ("query.ancestry_type", _) => return Err(bad_parameter(name, "must be parents or children")),
            ("query.ancestry_generations", _) => {
                let count = value.parse().ok().filter(|count| *count <= MAX_GENERATIONS);
                self.generations =
                    Some(count.ok_or_else(|| bad_parameter(name, &format!("must be from 0 to {MAX_GENERATIONS}")))?);
            }
            _ => return Err(QueryError::Unsupported(format!("{name:.60}"))),
        }
        Ok(())
    }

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
    /// The relatives among `resources`. One is never its own, even in a loop.
    pub fn relatives_among<'r>(&self, resources: impl IntoIterator<Item = &'r Arc<Resource>>) -> HashSet<Id> {
        let mut steps: HashMap<Id, Vec<Id>> = HashMap::new();
        for child in resources {
            for parent in child.json().get("parents").items().filter_map(|id| Id::parse(&id.text()?)) {
                let (from, to) = if self.wants_parents { (child.id, parent) } else { (parent, child.id) };
                steps.entry(from).or_default().push(to);
            }
        }
        let (mut found, mut generation) = (HashSet::new(), vec![self.id]);
        for _ in 0..self.generations {
            let next = generation.iter().filter_map(|id| steps.remove(id)).flatten();
            generation = next.filter(|&id| id != self.id && found.insert(id)).collect();
        }
        found
    }
}
