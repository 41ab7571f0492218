//! A PeerWorkload's spec, once it has been checked.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::NodeSelector;
use kube::core::Selector;
use lanyard_crds::{PeerWorkloadSpec, names};
use lanyard_telemetry::flags;
use serde_json::Value;

use crate::placement::pod::required_affinity;

const MAX_GRACE_PERIOD: Duration = Duration::from_secs(30 * 24 * 3600);

/// A spec that Deployments can be made from. The API server may still refuse them.
#[derive(Debug)]
pub struct Settings {
    pub selector: Selector,
    pub max_peers: usize,
    pub grace_period: Duration,
    pub template: Arc<Template>,
}

/// A pod template, in which each part that Lanyard adds to has the right shape.
#[derive(Debug)]
pub struct Template {
    pub pod: Value,
    /// Its own required node affinity.
    pub affinity: Option<NodeSelector>,
    /// A hash of it. A stored template cannot be compared with it, because the API server adds many defaults.
    pub revision: String,
}

impl Settings {
    /// Checks a spec. An error names the field, and says what is wrong with it.
    pub fn of(spec: &PeerWorkloadSpec) -> Result<Self, String> {
        let selector = Selector::try_from(spec.selector.clone());
        let grace_period = flags::duration(Duration::ZERO..=MAX_GRACE_PERIOD)(&spec.grace_period);
        Ok(Self {
            selector: selector.map_err(|error| format!("spec.selector: {}", error.0))?,
            max_peers: spec.max_peers.try_into().unwrap_or_default(),
            grace_period: grace_period.map_err(|advice| format!("spec.gracePeriod: {advice}"))?,
            template: Template::of(&spec.template).map_err(|problem| format!("spec.template: {problem}"))?.into(),
        })
    }
}

impl Template {
    fn of(pod: &Value) -> Result<Self, String> {
        for pointer in ["/metadata", "/metadata/labels", "/spec", "/spec/affinity", "/spec/affinity/nodeAffinity"] {
            if pod.pointer(pointer).is_some_and(|part| !part.is_object() && !part.is_null()) {
                return Err(format!("{} must be a map", pointer[1..].replace('/', ".")));
            }
        }
        if pod["spec"]["containers"].as_array().is_none_or(Vec::is_empty) {
            return Err("spec.containers must list a container".to_owned());
        }
        for key in ["initContainers", "containers"] {
            for container in pod["spec"][key].as_array().into_iter().flatten() {
                let env = &container["env"];
                if !container.is_object() || !(env.is_array() || env.is_null()) {
                    return Err(format!("each of spec.{key} must be a map, and its env a list"));
                }
            }
        }
        let revision = names::short_hash(&[&pod.to_string()]);
        Ok(Self { pod: pod.clone(), affinity: required_affinity(pod)?, revision })
    }
}
