//! The crates of a Cargo workspace, for the tests that read source code.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use serde::Deserialize;

/// The packages that test the others.
const HARNESSES: [&str; 2] = ["lanyard-e2e", "lanyard-fuzz"];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    targets: Vec<Target>,
}

#[derive(Deserialize)]
struct Target {
    kind: Vec<String>,
    src_path: PathBuf,
}

impl Package {
    /// The root files of its library and its programs.
    fn crate_roots(self) -> impl Iterator<Item = PathBuf> {
        let is_library_or_program = |target: &Target| target.kind.iter().any(|kind| kind == "lib" || kind == "bin");
        self.targets.into_iter().filter(is_library_or_program).map(|target| target.src_path)
    }
}

fn packages(root: &Path) -> Result<Vec<Package>> {
    let arguments = ["metadata", "--no-deps", "--offline", "--format-version", "1"];
    let output = Command::new(env!("CARGO")).args(arguments).current_dir(root).output()?;
    ensure!(output.status.success(), "`cargo metadata` failed: {}", String::from_utf8_lossy(&output.stderr));
    let metadata: Metadata = serde_json::from_slice(&output.stdout)?;
    Ok(metadata.packages)
}

/// The root file of every library and program in the workspace at `root`.
pub fn crate_roots(root: &Path) -> Result<Vec<PathBuf>> {
    Ok(packages(root)?.into_iter().flat_map(Package::crate_roots).collect())
}

/// The text of every source file of the workspace at `root`, apart from the test harnesses'.
pub fn product_sources(root: &Path) -> Result<Vec<String>> {
    let products = packages(root)?.into_iter().filter(|package| !HARNESSES.contains(&package.name.as_str()));
    let mut files = BTreeSet::new();
    for root_file in products.flat_map(Package::crate_roots) {
        add_rust_files(&root_file.with_file_name(""), &mut files)?;
    }
    files.iter().map(|file| Ok(fs::read_to_string(file)?)).collect()
}

fn add_rust_files(folder: &Path, files: &mut BTreeSet<PathBuf>) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            add_rust_files(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.insert(path);
        }
    }
    Ok(())
}

/// The name of every metric that the workspace at `root` declares, without `lanyard_` and `_total`.
pub fn declared_metrics(root: &Path) -> Result<BTreeSet<String>> {
    Ok(product_sources(root)?.iter().flat_map(|code| metrics_in(code)).map(str::to_owned).collect())
}

/// Finds the names in `register(registry, "name", ...)` and `registry.register("name", ...)`.
fn metrics_in(code: &str) -> impl Iterator<Item = &str> {
    code.split("register(").skip(1).filter_map(|arguments| {
        let (before_name, rest) = arguments.split_once('"')?;
        let (name, after_name) = rest.split_once('"')?;
        let is_name = name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
        if is_name && is_at_most_one_argument(before_name) && after_name.starts_with(',') { Some(name) } else { None }
    })
}

/// Whether `code` is blank, or one whole argument with its comma.
fn is_at_most_one_argument(code: &str) -> bool {
    let code = code.trim();
    let is_balanced = code.matches('(').count() == code.matches(')').count();
    code.is_empty() || (is_balanced && code.find([',', ';']) == Some(code.len() - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metrics_are_told_from_other_things_that_register() {
        let code = r#"
            a: register(r, "first", "Help"),
            b: register(
                context.registry(),
                "second_2",
                HELP,
            ),
            registry.register("third", "Help", metric);
            topics.register(topic("camera", "node"));
            node::register(settings, inputs).await; log("done", 1);
            client.register("v1.3", &bodies);
            pub fn register(&mut self) { fail("full", 1) }
        "#;
        assert_eq!(metrics_in(code).collect::<Vec<_>>(), ["first", "second_2", "third"]);
    }
}
