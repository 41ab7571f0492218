//! Compares what the release gave with what today's build gives.

use anyhow::{Result, ensure};
use lanyard_e2e::wait_until;
use serde_json::Value;

/// Fails unless `current` has all that `released` has. Its objects may have more keys, at any depth.
pub fn ensure_kept(released: &Value, current: &Value) -> Result<()> {
    let mut differences = Vec::new();
    find_differences("", released, current, &mut differences);
    ensure_none(&differences)
}

/// Waits until what `observe` gives has all that `released` has.
pub fn wait_until_kept(released: &Value, mut observe: impl FnMut() -> Result<Value>) -> Result<()> {
    wait_until("today's build gives what the release gave", || {
        ensure_kept(released, &observe()?)?;
        Ok(true)
    })
}

/// Fails, and lists the first differences from the release, if there are any.
pub fn ensure_none(differences: &[String]) -> Result<()> {
    const MAX_LISTED: usize = 30;

    let listed = differences[..differences.len().min(MAX_LISTED)].join("\n  ");
    ensure!(differences.is_empty(), "there are {} differences from the release:\n  {listed}", differences.len());
    Ok(())
}

fn find_differences(path: &str, released: &Value, current: &Value, differences: &mut Vec<String>) {
    match (released, current) {
        (Value::Object(released), Value::Object(current)) => {
            for (key, value) in released {
                let path = format!("{path}[{key}]");
                match current.get(key) {
                    Some(current) => find_differences(&path, value, current, differences),
                    None => differences.push(format!("{path} was {value}, and is missing")),
                }
            }
        }
        (Value::Array(released), Value::Array(current)) if released.len() == current.len() => {
            for (index, (released, current)) in released.iter().zip(current).enumerate() {
                find_differences(&format!("{path}[{index}]"), released, current, differences);
            }
        }
        _ if released == current => {}
        _ => differences.push(format!("{path} was {released}, and is {current}")),
    }
}

/// The members of a JSON object. Any other value has none.
pub fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// The items of a JSON array. Any other value has none.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
