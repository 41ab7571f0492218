//! Reads a pod's `lanyard.dev/` annotations. Each error is a message to refuse the pod with.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

/// The annotation by which a pod asks for a sidecar.
pub const INJECT: &str = "lanyard.dev/inject";
/// The start of every annotation's key.
pub const PREFIX: &str = "lanyard.dev/";
/// The rest of each key that a pod may have.
const KEYS: [&str; 19] = [
    "near",
    "inject",
    "name",
    "port",
    "roles",
    "attributes",
    "advertise",
    "protocols",
    "interface",
    "nmos-node",
    "chirp-groups",
    "chirp-name",
    "chirp-services",
    "cortex-relay",
    "krill-secret",
    "cpu-request",
    "cpu-limit",
    "memory-request",
    "memory-limit",
];

/// A pod's `lanyard.dev/` annotations, by the rest of their key in lower case.
pub struct Annotations<'a> {
    known: BTreeMap<String, &'a str>,
    /// The whole keys that this release does not know.
    unknown: Vec<&'a str>,
}

impl<'a> Annotations<'a> {
    /// Reads them from a pod. A key that is one slip away from a known one is an error. Any other may be a later
    /// release's, as during an upgrade.
    pub fn of(pod: &'a Pod) -> Result<Self, String> {
        let mut annotations = Self { known: BTreeMap::new(), unknown: Vec::new() };
        for (key, value) in pod.annotations() {
            let Some(name) = key.to_ascii_lowercase().strip_prefix(PREFIX).map(str::to_owned) else { continue };
            // This one says nothing about a sidecar, and has a route of its own.
            if name == "near" {
                continue;
            }
            if KEYS.contains(&name.as_str()) {
                annotations.known.insert(name, value.trim());
            } else if let Some(meant) = KEYS.iter().find(|known| strsim::osa_distance(known, &name) == 1) {
                return Err(format!("{key} is not one of Lanyard's pod annotations; did you mean {PREFIX}{meant}?"));
            } else {
                annotations.unknown.push(key);
            }
        }
        Ok(annotations)
    }

    /// A warning for each annotation that has no effect.
    pub fn warnings(&self) -> Vec<String> {
        let warning = |key| format!("{key} is not one of this Lanyard release's pod annotations, and has no effect");
        self.unknown.iter().map(warning).collect()
    }

    /// Whether the pod has none that is known.
    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// Whether the pod has some of the annotations, but not [`INJECT`].
    pub fn lacks_inject(&self) -> bool {
        !self.known.is_empty() && !self.known.contains_key("inject")
    }

    /// An annotation that is true or false, if the pod has it.
    pub fn switch(&self, key: &str) -> Result<Option<bool>, String> {
        let Some(value) = self.known.get(key) else { return Ok(None) };
        truth(value).map(Some).ok_or_else(|| format!("{PREFIX}{key}: {value:?} is neither \"true\" nor \"false\""))
    }

    /// An annotation's value, unless it is absent or empty.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.known.get(key).copied().filter(|value| !value.is_empty())
    }

    /// Whether any of these annotations has a value.
    pub fn has_any(&self, keys: &[&str]) -> bool {
        keys.iter().any(|key| self.get(key).is_some())
    }

    /// An annotation that is a list, unless it has no items. `check` gives each item's proper form, or says what is
    /// wrong with it. The items are then joined with commas.
    pub fn list(&self, key: &str, check: impl Fn(&str) -> Result<String, String>) -> Result<Option<String>, String> {
        let text = self.get(key).unwrap_or_default();
        let mut items = Vec::new();
        for item in text.split([',', ' ', '\t', '\r', '\n']).filter(|item| !item.is_empty()) {
            items.push(check(item).map_err(|problem| format!("{PREFIX}{key}: {problem}"))?);
        }
        Ok(if items.is_empty() { None } else { Some(items.join(",")) })
    }
}

/// Reads a word for true or false.
pub fn truth(word: &str) -> Option<bool> {
    match word.to_ascii_lowercase().as_str() {
        "false" | "no" | "off" | "0" | "disabled" => Some(false),
        "true" | "yes" | "on" | "1" | "enabled" => Some(true),
        _ => None,
    }
}
