//! Writes YAML that every reader takes the same way.
//!
//! serde_yaml follows YAML 1.2, and leaves text such as `on`, `no` or `12:30` bare. kubectl and PyYAML follow 1.1, and
//! read those as booleans and numbers. Here text is bare only where it cannot be anything else.

use serde_json::Value;

/// The words that some version of YAML does not read as text, in any letter case.
const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];

/// A value in block style, with a newline at its end.
pub fn to_string(value: &Value) -> String {
    lines(value).into_iter().map(|line| line + "\n").collect()
}

fn lines(value: &Value) -> Vec<String> {
    match value {
        Value::Object(fields) if !fields.is_empty() => {
            fields.iter().flat_map(|(key, value)| field(key, value)).collect()
        }
        Value::Array(items) if !items.is_empty() => items.iter().flat_map(item).collect(),
        Value::String(text) => vec![scalar(text)],
        other => vec![other.to_string()],
    }
}

fn field(key: &str, value: &Value) -> Vec<String> {
    let key = scalar(key);
    let indent = match value {
        Value::Object(fields) if !fields.is_empty() => "  ",
        Value::Array(items) if !items.is_empty() => "",
        _ => return vec![format!("{key}: {}", lines(value).concat())],
    };
    let below = lines(value).into_iter().map(|line| format!("{indent}{line}"));
    [format!("{key}:")].into_iter().chain(below).collect()
}

fn item(value: &Value) -> Vec<String> {
    let with_margin = |(n, line)| format!("{}{line}", if n == 0 { "- " } else { "  " });
    lines(value).into_iter().enumerate().map(with_margin).collect()
}

fn scalar(text: &str) -> String {
    let is_bare = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:".contains(c))
        && !text.ends_with(':')
        && !KEYWORDS.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_bare { text.to_owned() } else { format!("\"{}\"", text.chars().map(escaped).collect::<String>()) }
}

/// A character as it is written between double quotes.
fn escaped(c: char) -> String {
    // These end a line, turn its direction or are not allowed in YAML.
    let is_special =
        matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}');
    match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".to_owned(),
        '\r' => "\\r".to_owned(),
        _ if c.is_control() || is_special => format!("\\u{:04x}", u32::from(c)),
        _ => c.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    #[test]
    fn text_that_yaml_1_1_reads_as_something_else_is_quoted() {
        for text in ["on", "NO", "y", "12:30", "0x1f", "1_000", "2026-01-01", "~", "=", "<<", ""] {
            assert_eq!(to_string(&json!({text: text})), format!("\"{text}\": \"{text}\"\n"));
        }
        assert_eq!(to_string(&json!({"a": [{"b": "cam:1", "c": 2}], "d": {}})), "a:\n- b: cam:1\n  c: 2\nd: {}\n");
    }

    fn values() -> impl Strategy<Value = Value> {
        let text = || prop_oneof!["[a-c:#' -]{0,4}", "(?s).{0,4}"];
        let leaf = prop_oneof![Just(Value::Null), any::<i32>().prop_map(Value::from), text().prop_map(Value::from)];
        leaf.prop_recursive(4, 32, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text(), inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn any_value_reads_back(value in values()) {
            prop_assert_eq!(serde_yaml::from_str::<Value>(&to_string(&value)).unwrap(), value);
        }
    }
}
