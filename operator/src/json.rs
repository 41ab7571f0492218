//! Reading and editing the pod templates that the chart and the PeerWorkloads supply.

use std::path::Path;

use anyhow::Context;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The annotation of a Deployment that holds a hash of its desired pod. The stored pod cannot be compared with that,
/// because the API server adds many defaults to it.
pub const REVISION: &str = "lanyard.dev/revision";

/// Reads a JSON file. An error names the file.
pub fn read<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let file_name = || path.display().to_string();
    let bytes = std::fs::read(path).with_context(file_name)?;
    serde_json::from_slice(&bytes).with_context(file_name)
}

/// The array at `key`. If there is none, an empty one is put there first.
pub fn list<'a>(object: &'a mut Value, key: &str) -> &'a mut Vec<Value> {
    if !object.is_object() {
        *object = json!({});
    }
    if !object[key].is_array() {
        object[key] = json!([]);
    }
    object[key].as_array_mut().expect("it was just made an array")
}

/// Text as a variable's value or an argument. Each dollar sign is doubled, so that Kubernetes does not expand `$(...)`.
pub fn escaped(text: &str) -> String {
    text.replace('$', "$$")
}
