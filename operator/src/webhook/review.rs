//! Decides what becomes of one pod. It does no I/O.

use k8s_openapi::api::core::v1::{LimitRange, Pod};
use serde::Deserialize;
use serde_json::Value;

use super::annotations::{Annotations, INJECT};
use super::request::{self, Asker};
use super::template::Template;
use super::{inject, resources};

/// A pod that is admitted.
#[derive(Debug)]
pub struct Admitted {
    /// The pod, with a sidecar if it gets one.
    pub pod: Value,
    pub warnings: Vec<String>,
}

/// Admits a pod, or gives the message to refuse it with. `limit_ranges` are those of its namespace.
pub fn review(
    before: &Value,
    namespace: &str,
    asker: Asker,
    template: &Template,
    limit_ranges: &[LimitRange],
) -> Result<Admitted, String> {
    let pod = Pod::deserialize(before).map_err(|error| format!("this is not a pod: {error}"))?;
    let mut admitted = Admitted { pod: before.clone(), warnings: Vec::new() };
    // An earlier one of our webhooks has seen to it, or it is a copy of a pod that one has.
    if inject::has_sidecar(before, template) {
        return Ok(admitted);
    }
    let annotations = Annotations::of(&pod)?;
    admitted.warnings = annotations.warnings();
    match request::read(&pod, namespace, template, asker) {
        Ok(Some(mut extras)) => {
            let chart = &template.container["resources"];
            let choice = resources::choose(&before["spec"], chart, extras.wishes, limit_ranges);
            extras.resources = Some(choice.sidecar);
            extras.pod_resources = choice.pod;
            admitted.pod = inject::with_sidecar(before, template, &extras);
            admitted.warnings.extend(choice.warnings);
        }
        Ok(None) if request::seems_forgotten(&pod) => {
            admitted
                .warnings
                .push(format!("the pod gets no Lanyard sidecar without the annotation {INJECT}: \"true\""));
        }
        Ok(None) => {}
        // A namespace's label must not keep out a pod that knows nothing of Lanyard.
        Err(problem) if annotations.is_empty() => {
            admitted.warnings.push(format!("the pod gets no Lanyard sidecar: {problem}"));
        }
        Err(problem) => return Err(problem),
    }
    Ok(admitted)
}
