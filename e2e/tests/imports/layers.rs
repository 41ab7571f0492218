//! Checks a crate whose top-level modules are layers.

use crate::modules::Crate;
use crate::resolve::{self, File};

/// Describes each top-level module that is not one of `layers`, and each import that points up that list.
///
/// The root file is above every layer, so it alone may import the first.
pub fn violations(source: &Crate, layers: &[&str]) -> Vec<String> {
    let mut violations = Vec::new();
    for (path, module) in &source.modules {
        if let [name] = &path[..]
            && module.file_module == *path
            && !layers.contains(&name.as_str())
        {
            violations.push(format!("`{name}` is not a layer"));
        }
    }

    let depth = |file: &File| match file.module.first() {
        None => Some(0),
        Some(name) => layers.iter().position(|layer| layer == name).map(|index| index + 1),
    };
    for import in resolve::imports(source) {
        if let Some(from) = depth(&import.from)
            && let Some(to) = depth(&import.to)
            && to < from
        {
            violations.push(format!("{import}, which is above it"));
        }
    }
    violations
}
