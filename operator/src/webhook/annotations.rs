//! Reads a pod's `lanyard.dev/` annotations. Each error is a message to refuse the pod with.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

/// The annotation by which a pod asks for a sidecar.
pub const INJECT: &str = "lanyard.dev/inject";
/// The start of every annotation's key.
pub const PREFIX: &str = "lanyard.dev/";
/// The rest of each key that a pod may have.
const KEYS: [&str; 14] = [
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
];

/// A pod's `lanyard.dev/` annotations, by the rest of their key in lower case.
pub struct Annotations<'a>(BTreeMap<String, &'a str>);

impl<'a> Annotations<'a> {
    /// Reads them from a pod. An unknown key is an error, since it is most likely mistyped.
    pub fn of(pod: &'a Pod) -> Result<Self, String> {
        let mut found = BTreeMap::new();
        for (key, value) in pod.annotations() {
            let Some(name) = key.to_ascii_lowercase().strip_prefix(PREFIX).map(str::to_owned) else { continue };
            if !KEYS.contains(&name.as_str()) {
                let known = KEYS.join(", /");
                return Err(format!("{key} is not one of Lanyard's pod annotations, which are {PREFIX}{known}"));
            }
            found.insert(name, value.trim());
        }
        Ok(Self(found))
    }

    /// Whether the pod has some of the annotations, but not [`INJECT`].
    pub fn lacks_inject(&self) -> bool {
        !self.0.is_empty() && !self.0.contains_key("inject")
    }

    /// An annotation that is true or false, if the pod has it.
    pub fn switch(&self, key: &str) -> Result<Option<bool>, String> {
        let Some(value) = self.0.get(key) else { return Ok(None) };
        match value.to_ascii_lowercase().as_str() {
            "false" | "no" | "off" | "0" => Ok(Some(false)),
            "true" | "yes" | "on" | "1" => Ok(Some(true)),
            other => Err(format!("{PREFIX}{key}: {other:?} is neither \"true\" nor \"false\"")),
        }
    }

    /// An annotation's value, unless it is absent or empty.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.0.get(key).copied().filter(|value| !value.is_empty())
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
