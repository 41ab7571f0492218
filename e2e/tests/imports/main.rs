//! Imports run one way: no files of a crate import each other in a loop, and the sidecar keeps to its layers.
//!
//! A file imports the file that defines an item which it names, however many re-exports lie between them. `mod x;` and
//! `pub use` alone import nothing, and `#[cfg(test)]` code is exempt. `IMPORTS_ROOT` names another workspace to check.

mod examples;
mod layers;
mod loops;
mod modules;
mod paths;
mod resolve;

use std::env;
use std::path::PathBuf;

use anyhow::Result;
use lanyard_e2e::{programs, workspace};

use crate::modules::Crate;

/// The sidecar's top-level modules, from the highest to the lowest.
const SIDECAR_LAYERS: [&str; 7] = ["commands", "protocols", "reflector", "api", "peers", "net", "config"];

fn workspace_root() -> PathBuf {
    env::var_os("IMPORTS_ROOT").map_or_else(|| programs::source(""), PathBuf::from)
}

#[test]
fn no_crate_has_an_import_loop() -> Result<()> {
    let mut loops = Vec::new();
    let mut import_count = 0;
    for root_file in workspace::crate_roots(&workspace_root())? {
        let imports = resolve::imports(&Crate::read(&root_file)?);
        import_count += imports.len();
        let found = [loops::among_files(&imports), loops::among_siblings(&imports)].concat();
        loops.extend(found.iter().map(|found| format!("In {}, {found}", root_file.display())));
    }
    assert!(import_count > 100, "only {import_count} imports were found");
    assert!(loops.is_empty(), "\n{}", loops.join("\n"));
    Ok(())
}

#[test]
fn the_sidecar_keeps_to_its_layers() -> Result<()> {
    let sidecar = Crate::read(&workspace_root().join("sidecar/src/lib.rs"))?;
    let violations = layers::violations(&sidecar, &SIDECAR_LAYERS);
    assert!(violations.is_empty(), "The layers are {SIDECAR_LAYERS:?}, but:\n{}", violations.join("\n"));
    Ok(())
}
