//! Output for programs.

use std::io::Write;

use serde::Serialize;

use crate::yaml;

/// Objects as the one List that kubectl would print.
pub fn list_of(objects: &[impl Serialize]) -> serde_json::Value {
    serde_json::json!({"apiVersion": "v1", "kind": "List", "items": objects})
}

/// Writes one YAML document.
pub fn write_yaml(value: &impl Serialize, out: &mut impl Write) -> anyhow::Result<()> {
    Ok(write!(out, "---\n{}", yaml::to_string(&serde_json::to_value(value)?))?)
}

/// Writes one JSON document.
pub fn write_json(value: &impl Serialize, out: &mut impl Write) -> anyhow::Result<()> {
    Ok(writeln!(out, "{}", escape_upper_controls(&serde_json::to_string_pretty(value)?))?)
}

/// Escapes the control characters from U+007F up. JSON leaves them as they are, and some terminals obey them.
fn escape_upper_controls(json: &str) -> String {
    let mut escaped = String::new();
    for c in json.chars() {
        if c > '~' && c.is_control() {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}
