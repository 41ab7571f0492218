//! The parts of a pod that decide where it runs. They are edited as JSON, so that newer fields pass through.

use k8s_openapi::api::core::v1::NodeSelector;
use serde::Deserialize;
use serde_json::{Value, json};

/// The scheduling gate of a pod whose peers are not there yet.
pub const GATE: &str = "lanyard.dev/near";

/// The required node affinity of a pod, or of a pod template.
pub fn required_affinity(pod: &Value) -> Result<Option<NodeSelector>, String> {
    let required = &pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    Option::deserialize(required).map_err(|error| format!("its required node affinity cannot be read: {error}"))
}

/// Replaces the required node affinity of a pod, a pod template or a merge patch. With `None`, it changes nothing.
pub fn set_required_affinity(pod: &mut Value, affinity: Option<NodeSelector>) {
    if let Some(affinity) = affinity {
        let node_affinity = json!({"requiredDuringSchedulingIgnoredDuringExecution": affinity});
        json_patch::merge(pod, &json!({"spec": {"affinity": {"nodeAffinity": node_affinity}}}));
    }
}
