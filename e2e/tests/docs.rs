//! The docs and the chart's monitoring files, against what they describe.

use std::collections::BTreeSet;
use std::fs;

use lanyard_e2e::help::{Flag, Help};
use lanyard_e2e::programs::{PRODUCTS, source};
use lanyard_e2e::workspace;
use serde_json::Value;

fn read(path: &str) -> String {
    fs::read_to_string(source(path)).unwrap()
}

#[test]
fn every_chart_value_is_documented() {
    /// The dotted path of each value in the schema.
    fn leaves(path: &str, schema: &Value) -> Vec<String> {
        let Some(fields) = schema["properties"].as_object() else { return vec![path[1..].to_owned()] };
        fields.iter().flat_map(|(name, field)| leaves(&format!("{path}.{name}"), field)).collect()
    }
    let docs = read("docs/install.md");
    // The values that every kind of pod takes are listed once, without the start of their paths.
    let (_, shared_values) = docs.split_once("each also take").unwrap();
    let values = leaves("", &serde_json::from_str(&read("charts/lanyard/values.schema.json")).unwrap());
    assert!(values.len() > 40);
    for value in values.iter().filter(|value| *value != "global") {
        let last = value.rsplit('.').next().unwrap();
        assert!(docs.contains(&format!("`{value}`")) || shared_values.contains(&format!("`{last}`")), "{value}");
    }
}

#[test]
fn every_metric_is_documented_and_every_one_that_is_queried_exists() {
    let declared = workspace::declared_metrics(&source("")).unwrap();
    let docs = read("docs/operations.md");
    for name in &declared {
        assert!(docs.contains(&format!("`{name}`")) || docs.contains(&format!("`{name}_total`")), "{name}");
    }
    let queries = read("charts/lanyard/files/alerts.yaml") + &read("charts/lanyard/files/dashboard.json");
    let words = queries.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let queried: Vec<&str> = words.filter_map(|word| word.strip_prefix("lanyard_")).collect();
    assert!(queried.len() > 15);
    for name in queried {
        assert!(declared.contains(name.trim_end_matches("_total")), "{name}");
    }
}

/// This also shows that the search of the source code overlooks none of the documented metrics.
#[test]
fn every_documented_metric_exists() {
    let declared = workspace::declared_metrics(&source("")).unwrap();
    let docs = read("docs/operations.md");
    let section = docs.split("\n## ").find(|section| section.starts_with("Metrics")).unwrap();
    let first_cells = section.lines().filter_map(|row| row.strip_prefix('|')?.split('|').next());
    let documented: Vec<&str> = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(documented.len() > 30);
    for name in documented {
        assert!(declared.contains(name.trim_end_matches("_total")), "{name}");
    }
}

#[test]
fn every_flag_is_documented() {
    let pages = source("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let docs: String = pages.map(|path| fs::read_to_string(path).unwrap()).collect();
    let words: BTreeSet<&str> = docs.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').collect();

    let mut undocumented = BTreeSet::new();
    for program in PRODUCTS {
        let flags: Vec<Flag> = Help::all(program).unwrap().into_iter().flat_map(|help| help.flags).collect();
        assert!(flags.len() > 15, "{program} has only {flags:?}");
        for Flag { long, .. } in flags {
            let is_standard = long == "--help" || long == "--version";
            if !is_standard && !words.contains(long.as_str()) {
                undocumented.insert(format!("{program} {long}"));
            }
        }
    }
    assert!(undocumented.is_empty(), "no page in docs/ mentions {undocumented:#?}");
}
