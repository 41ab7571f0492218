//! What one pod's sidecar needs beyond the template.

use serde_json::Value;

use super::resources::Wishes;
use crate::json::escaped;

/// A reference to the pod's name. Kubernetes fills it in when the container starts, by when the pod has a name.
pub const POD_NAME: &str = "$(LANYARD_POD)";
/// A reference to the name of the pod's Node, which is filled in likewise.
const NODE_NAME: &str = "$(LANYARD_NODE)";

/// How a pod's sidecar differs from the template.
#[derive(Debug, Default, PartialEq)]
pub struct Extras {
    /// The name and the value of each environment variable to set.
    pub variables: Vec<(&'static str, String)>,
    /// More arguments, for the flags that can be repeated, which one variable cannot hold.
    pub arguments: Vec<String>,
    pub mounts: Vec<Mount>,
    /// The user to run as, in place of the chart's.
    pub user: Option<i64>,
    /// The pod's own variables that a mount's `subPathExpr` refers to.
    pub borrowed_variables: Vec<Value>,
    /// The requests and limits that the annotations ask for.
    pub wishes: Wishes,
    /// The requests and limits to give it, in place of the chart's.
    pub resources: Option<Value>,
    /// A merge patch for the resources of the pod as a whole.
    pub pod_resources: Option<Value>,
}

impl Extras {
    /// Sets one of the sidecar's environment variables.
    pub fn set(&mut self, name: &'static str, value: String) {
        self.variables.push((name, value));
    }
}

/// A volume for the pod, and where the sidecar mounts it.
#[derive(Debug, PartialEq)]
pub struct Mount {
    pub volume: Value,
    pub folder: &'static str,
    /// Whether the pod's own containers mount it too. If so, all may write there.
    pub is_shared: bool,
    /// The field `subPath` or `subPathExpr` and its value, if only a part of the volume is mounted.
    pub part: Option<(&'static str, String)>,
}

impl Mount {
    /// A mount that only the sidecar has, and only for reading.
    pub fn private(volume: Value, folder: &'static str) -> Self {
        Self { volume, folder, is_shared: false, part: None }
    }

    /// A mount that every container of the pod has, and may write to.
    pub fn shared(volume: Value, folder: &'static str) -> Self {
        Self { volume, folder, is_shared: true, part: None }
    }
}

/// A name as a variable's value, with the placeholders `{pod}` and `{node}` turned into references.
pub fn expanded(text: &str) -> String {
    escaped(text).replace("{pod}", POD_NAME).replace("{node}", NODE_NAME)
}
