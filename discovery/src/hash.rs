//! A hash that stands in for a value in an index, where keeping the value would take too much memory.

use std::hash::{DefaultHasher, Hash, Hasher};

pub(crate) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
