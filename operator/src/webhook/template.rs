//! The chart's description of the sidecar.

use serde::Deserialize;
use serde_json::Value;

/// What to add to a pod. The chart renders it from the same values as the DaemonSet.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Template {
    /// The sidecar's container.
    pub(super) container: Value,
    pub(super) volumes: Vec<Value>,
    pub(super) image_pull_secrets: Vec<Value>,
    /// The variables to add to each of the pod's own containers.
    pub(super) app_env: Vec<Value>,
    /// The mounts to add to each of the pod's own containers.
    pub(super) app_volume_mounts: Vec<Value>,
    /// The namespaces whose ServiceAccounts have the sidecar's role.
    namespaces: Vec<String>,
    /// The protocols that the sidecar's image supports.
    pub(super) protocols: Vec<String>,
    /// Those that `all` stands for.
    #[serde(default)]
    pub(super) protocols_in_all: Vec<String>,
}

impl Template {
    /// Has the sidecars keep their Leases in the operator's namespace, which may not be the one that the chart knew.
    pub(super) fn set_namespace(&mut self, namespace: &str) {
        let variables = self.container.get_mut("env").and_then(Value::as_array_mut).into_iter().flatten();
        for variable in variables.filter(|variable| variable["name"] == "LANYARD_NAMESPACE") {
            variable["value"] = namespace.into();
        }
    }

    /// Whether a namespace's ServiceAccounts have the sidecar's role.
    pub(super) fn grants(&self, namespace: &str) -> bool {
        self.namespaces.iter().any(|granted| granted == namespace)
    }

    /// The value that the chart gives one of the sidecar's variables, unless it is empty.
    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        let entry = self.container["env"].as_array()?.iter().find(|entry| entry["name"] == name)?;
        entry["value"].as_str().filter(|value| !value.is_empty())
    }
}
