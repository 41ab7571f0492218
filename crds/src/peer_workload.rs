//! The PeerWorkload resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, LabelSelector};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::READY;

/// The condition that says that more peers match a PeerWorkload than its `maxPeers` allows.
pub const TOO_MANY_PEERS: &str = "TooManyPeers";

/// Which peers get a pod, and what that pod is.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "lanyard.dev",
    version = "v1alpha1",
    kind = "PeerWorkload",
    namespaced,
    shortname = "pw",
    category = "lanyard",
    status = "PeerWorkloadStatus",
    derive = "PartialEq",
    doc = "A PeerWorkload runs one Deployment for each Ready peer that it selects, on a Node near that peer.",
    printcolumn(name = "Peers", type_ = "integer", json_path = ".status.matchingPeers"),
    printcolumn(name = "Deployments", type_ = "integer", json_path = ".status.deployments"),
    printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyDeployments"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Max", type_ = "integer", json_path = ".spec.maxPeers", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerWorkloadSpec {
    /// Selects PeerNodes by their labels. The peers of one Device count as one, and so does one peer on several
    /// networks.
    #[schemars(schema_with = "selector")]
    pub selector: LabelSelector,

    /// The most Deployments to make. Those that run already stay if it is lowered.
    #[serde(default = "default_max_peers")]
    #[schemars(range(min = 1, max = 10_000))]
    pub max_peers: i32,

    /// How long a Deployment stays after its peer has gone Offline or stopped matching, such as `90s` or `5m`.
    #[serde(default = "default_grace_period")]
    #[schemars(length(max = 32))]
    pub grace_period: String,

    /// A pod template, as in a Deployment. Each container gets the variables PEER_NAME, PEER_OBJECT, PEER_HOST,
    /// PEER_ADDRESS, PEER_PORT, PEER_URL and PEER_LOCATION ahead of its own.
    #[schemars(schema_with = "template")]
    pub template: Value,
}

fn default_max_peers() -> i32 {
    50
}

fn default_grace_period() -> String {
    "1m".to_owned()
}

fn selector(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "minProperties": 1,
        "properties": {
            "matchLabels": {
                "description": "Labels that a PeerNode must have.",
                "type": "object",
                "maxProperties": 32,
                "additionalProperties": {"type": "string", "maxLength": 63},
            },
            "matchExpressions": {
                "description": "Further requirements, which must all hold.",
                "type": "array",
                "maxItems": 32,
                "items": {
                    "type": "object",
                    "required": ["key", "operator"],
                    "properties": {
                        "key": {"description": "A label's key.", "type": "string", "maxLength": 317},
                        "operator": {
                            "description": "How the label is compared with the values.",
                            "type": "string",
                            "enum": ["In", "NotIn", "Exists", "DoesNotExist"],
                        },
                        "values": {
                            "description": "The values for In and NotIn.",
                            "type": "array",
                            "maxItems": 1024,
                            "items": {"type": "string", "maxLength": 63},
                        },
                    },
                },
            },
        },
    })
}

/// The API server checks a template when it becomes a Deployment, and so knows fields that are newer than Lanyard.
fn template(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "object", "maxProperties": 8, "x-kubernetes-preserve-unknown-fields": true})
}

impl PeerWorkloadSpec {
    /// A spec with the default limit and grace period. `template` is a pod template as JSON.
    pub fn new(selector: LabelSelector, template: Value) -> Self {
        Self { selector, max_peers: default_max_peers(), grace_period: default_grace_period(), template }
    }
}

/// How many of the selected peers have a running pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerWorkloadStatus {
    /// How many Ready peers match. The peers of one Device count once.
    #[serde(default)]
    pub matching_peers: i32,

    /// How many Deployments it has, including those whose peer is away.
    #[serde(default)]
    pub deployments: i32,

    /// How many of them have a Ready pod of their latest template.
    #[serde(default)]
    pub ready_deployments: i32,

    /// The generation of the spec that this status describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready is True while some peers match and each has a Ready pod. TooManyPeers is True while maxPeers is exceeded.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl PeerWorkload {
    /// The condition Ready, unless the operator has yet to write it for the current spec.
    pub fn ready_condition(&self) -> Option<&Condition> {
        let status = self.status.as_ref().filter(|status| status.observed_generation == self.metadata.generation)?;
        status.conditions.iter().find(|condition| condition.type_ == READY)
    }

    /// Whether some peers match, and each has a Ready pod of the current spec.
    pub fn is_ready(&self) -> bool {
        self.ready_condition().is_some_and(|condition| condition.status == "True")
    }
}
