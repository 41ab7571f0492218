//! Output for programs.

use std::io::Write;

use serde::Serialize;

/// Writes one YAML document.
pub fn write_yaml(value: &impl Serialize, out: &mut impl Write) -> anyhow::Result<()> {
    Ok(write!(out, "---\n{}", serde_yaml::to_string(value)?)?)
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
