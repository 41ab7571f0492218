//! What is linked into the programs that users run.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use lanyard_e2e::programs::source;

/// The allowed licences. Each allows use in a program under Apache-2.0, and asks for only a notice.
const LICENCES: [&str; 8] =
    ["Apache-2.0", "MIT", "ISC", "BSD-2-Clause", "BSD-3-Clause", "Unicode-3.0", "Zlib", "CDLA-Permissive-2.0"];

/// The crates that are linked in two versions, because other dependencies ask for both.
const TWICE: [&str; 11] = [
    "base64",
    "cpufeatures",
    "getrandom",
    "hashbrown",
    "lock_api",
    "parking_lot",
    "parking_lot_core",
    "rand",
    "rand_chacha",
    "rand_core",
    "tower-http",
];

const PROGRAMS: [&str; 3] = ["lanyard-sidecar", "lanyard-operator", "kubectl-lanyard"];

/// The crates that are linked into `program`: each one's versions, with their licences.
fn linked(program: &str) -> BTreeMap<String, BTreeSet<(String, String)>> {
    let line =
        format!("tree --locked --edges normal,no-proc-macro --prefix none --format {{l}}|{{p}} --package {program}");
    let output = Command::new(env!("CARGO")).args(line.split(' ')).current_dir(source("")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut crates = BTreeMap::<_, BTreeSet<_>>::new();
    let tree = String::from_utf8(output.stdout).unwrap();
    for (licence, package) in tree.lines().filter_map(|line| line.split_once('|')) {
        let words: Vec<&str> = package.split(' ').collect();
        crates.entry(words[0].to_owned()).or_default().insert((words[1].to_owned(), licence.to_owned()));
    }
    assert!(crates.contains_key("rustls"));
    crates
}

fn is_allowed(licence: &str) -> bool {
    let is_listed = |term: &spdx::LicenseReq| term.license.id().is_some_and(|id| LICENCES.contains(&id.name));
    spdx::Expression::parse_mode(licence, spdx::ParseMode::LAX).is_ok_and(|terms| terms.evaluate(is_listed))
}

#[test]
fn every_licence_is_permissive() {
    assert_eq!(["MIT/Unlicense", "MIT AND GPL-3.0-only", ""].map(is_allowed), [true, false, false]);
    for (name, versions) in PROGRAMS.into_iter().flat_map(linked) {
        for (_, licence) in &versions {
            assert!(is_allowed(licence), "{name} is under {licence:?}");
        }
    }
}

#[test]
fn no_other_crate_is_linked_twice() {
    let crates = PROGRAMS.into_iter().flat_map(linked);
    let twice: BTreeSet<String> = crates.filter(|(_, versions)| versions.len() > 1).map(|(name, _)| name).collect();
    assert_eq!(Vec::from_iter(twice), TWICE);
}
