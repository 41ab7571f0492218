//! The Site resource.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The Site, with id 0, of every peer that no other Site claims.
pub const LOCAL_SITE: &str = "local";

/// Which peers belong to the Site.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "lanyard.dev",
    version = "v1alpha1",
    kind = "Site",
    category = "lanyard",
    status = "SiteStatus",
    derive = "PartialEq",
    doc = "A Site is a place that peers belong to. Its name is a label in their DNS names.",
    printcolumn(name = "ID", type_ = "integer", json_path = ".status.id"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Peers", type_ = "integer", json_path = ".status.peers"),
    printcolumn(name = "Ready peers", type_ = "integer", json_path = ".status.readyPeers"),
    printcolumn(name = "CIDRs", type_ = "string", json_path = ".spec.cidrs"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SiteSpec {
    /// The id to give the Site. Without it, the operator chooses the lowest free one. An id never changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub id: Option<u16>,

    /// Peers with an address in one of these subnets belong here. The longest match among all Sites wins.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 49)))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self.all(subnet, isCIDR(subnet))",
        "message": "each must be a subnet, such as 192.168.1.0/24",
    }]))]
    pub cidrs: Vec<String>,

    /// Peers that match no subnet belong here if their observer's Node has all these labels. It also chooses between
    /// Sites that list the same subnet. When empty, it selects no Node.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "node_selector")]
    pub node_selector: BTreeMap<String, String>,
}

pub(crate) fn node_selector(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "maxProperties": 32,
        "additionalProperties": {"type": "string", "maxLength": 63},
    })
}

/// The Site's id, and how many peers it has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SiteStatus {
    /// The Site's id. A Site has no peers until it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u16>,

    /// How many PeerNodes belong to the Site.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub peers: i32,

    /// How many of them are Ready.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub ready_peers: i32,

    /// Ready is True once the Site has its id.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}
