//! Names the fields in which two versions of an object differ.

use std::collections::BTreeSet;

use serde_json::Value;

/// The most fields that are named.
const MAX_FIELDS: usize = 8;

/// The paths, such as `spec.attributes`, at which `a` and `b` differ. Both are found at `path` in their objects.
pub fn differences(path: &str, a: &Value, b: &Value) -> Vec<String> {
    let mut found = BTreeSet::new();
    compare(path, a, b, &mut found);
    found.into_iter().take(MAX_FIELDS).collect()
}

fn compare(path: &str, a: &Value, b: &Value, found: &mut BTreeSet<String>) {
    if a == b {
        return;
    }
    match (a, b) {
        (Value::Object(a_fields), Value::Object(b_fields)) => {
            for name in a_fields.keys().chain(b_fields.keys()).collect::<BTreeSet<_>>() {
                compare(&format!("{path}.{name}"), &a[name], &b[name], found);
            }
        }
        (Value::Array(a_items), Value::Array(b_items)) if a_items.len() == b_items.len() => {
            for (a, b) in a_items.iter().zip(b_items) {
                compare(path, a, b, found);
            }
        }
        _ => {
            found.insert(path.to_owned());
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_is_dropped_added_or_changed_is_named_once() {
        let sent = json!({"name": "a", "attributes": {"x": "1"}, "services": [{"port": 1}, {"port": 2}]});
        let stored = json!({"name": "a", "roles": ["sink"], "services": [{"port": 3}, {"port": 4}]});
        assert_eq!(differences("spec", &sent, &stored), ["spec.attributes", "spec.roles", "spec.services.port"]);
        assert!(differences("spec", &sent, &sent).is_empty());
    }
}
