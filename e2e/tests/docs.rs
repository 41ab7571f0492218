//! The docs and the chart's monitoring files, against what they describe.

use std::collections::BTreeSet;
use std::fs;

use lanyard_e2e::programs::source;
use serde_json::Value;

fn read(path: &str) -> String {
    fs::read_to_string(source(path)).unwrap()
}

#[test]
fn every_chart_value_is_documented() {
    fn leaves(path: &str, schema: &Value) -> Vec<String> {
        let Some(fields) = schema["properties"].as_object() else { return vec![path[1..].to_owned()] };
        fields.iter().flat_map(|(name, field)| leaves(&format!("{path}.{name}"), field)).collect()
    }
    let docs = read("docs/install.md");
    let (_, of_any_pod) = docs.split_once("each also take").unwrap();
    let values = leaves("", &serde_json::from_str(&read("charts/lanyard/values.schema.json")).unwrap());
    assert!(values.len() > 40);
    for value in values.iter().filter(|value| *value != "global") {
        let last = value.rsplit('.').next().unwrap();
        assert!(docs.contains(&format!("`{value}`")) || of_any_pod.contains(&format!("`{last}`")), "{value}");
    }
}

#[test]
fn every_metric_is_documented_and_every_one_that_is_queried_exists() {
    let code = ["sidecar", "operator", "gateway", "nmos"].map(|part| read(&format!("{part}/src/metrics.rs"))).concat()
        + &read("telemetry/src/health.rs");
    let declared: BTreeSet<&str> =
        code.split("register(").skip(1).map(|call| call.split('"').nth(1).unwrap()).collect();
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
