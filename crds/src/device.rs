//! The Device resource.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::READY;

/// The condition that says that a second machine matches a Device.
pub const CONFLICT: &str = "Conflict";
/// The condition that says that one of a Device's labels cannot be given to its peers.
pub const LABEL_CONFLICT: &str = "LabelConflict";

/// Which peers the Device is.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "lanyard.dev",
    version = "v1alpha1",
    kind = "Device",
    category = "lanyard",
    status = "DeviceStatus",
    derive = "PartialEq",
    doc = "A Device is a machine that should be there. It gives its name and its labels to the peers that it matches.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Address", type_ = "string", json_path = ".status.address"),
    printcolumn(name = "Peer", type_ = "string", json_path = ".status.peer"),
    printcolumn(name = "Last ready", type_ = "date", json_path = ".status.lastReadyTime", priority = 1),
    printcolumn(name = "DNS", type_ = "string", json_path = ".status.dnsName", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DeviceSpec {
    /// A peer matches if it fits every key of any one entry. Where one machine has several peers, the one that fits
    /// the earliest entry answers for the Device's name.
    #[serde(rename = "match")]
    #[schemars(length(min = 1, max = 16))]
    pub matches: Vec<DeviceMatch>,
}

/// One way to recognise the machine. In text, `*` stands for any run of characters, and letter case is ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("minProperties" = 1))]
#[non_exhaustive]
pub struct DeviceMatch {
    /// The peer's protocol, such as `onvif`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(max = 32), regex(pattern = r"\S"))]
    pub protocol: Option<String>,

    /// The peer's `spec.id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(max = 1024), regex(pattern = r"\S"))]
    pub id: Option<String>,

    /// The peer's name, such as `rtsp:Dome*`. Without a colon, it may also be the instance alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(max = 512), regex(pattern = r"\S"))]
    pub name: Option<String>,

    /// The name of the peer's Site.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(max = 63), regex(pattern = r"\S"))]
    pub site: Option<String>,

    /// A subnet that holds one of the peer's addresses, or one address. A peer that is heard through a gateway never
    /// fits, because its address is the gateway's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(max = 49))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "isCIDR(self.trim()) || isIP(self.trim())",
        "message": "must be a subnet or an address, such as 192.168.1.0/24 or 192.168.1.41",
    }]))]
    pub cidr: Option<String>,

    /// Attributes that the peer must have, such as its `serial` or its `mac`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "attributes")]
    pub attributes: BTreeMap<String, String>,
}

fn attributes(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "minProperties": 1,
        "maxProperties": 8,
        "additionalProperties": {"type": "string", "maxLength": 2048},
    })
}

impl DeviceSpec {
    /// A Device that any of these entries matches.
    pub fn new(matches: Vec<DeviceMatch>) -> Self {
        Self { matches }
    }
}

/// Which peers the Device has, and whether it is there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DeviceStatus {
    /// The PeerNode that answers for the Device's name. It is absent while the Device is not Ready.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253))]
    pub peer: String,

    /// Every PeerNode of the Device's machine, the one that answers first. Some may be Offline.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 253)))]
    pub peers: Vec<String>,

    /// The IP address that the Device has, or had when it was last Ready.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 45))]
    pub address: String,

    /// The name that resolves to the Device while it is Ready.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253))]
    pub dns_name: String,

    /// When the Device stopped being Ready, or while it is Ready, when it became so. It is absent if it never was.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_ready_time: Option<Time>,

    /// The generation of the spec that this status describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready is True while one of its peers is. Conflict is True while a second machine matches. LabelConflict is True
    /// while one of its labels is not on its peers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl DeviceStatus {
    /// The condition of this type, if the status has it.
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }

    /// Whether the condition of this type is True.
    pub fn holds(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }
}

impl Device {
    /// Whether the operator has found a Ready peer for it.
    pub fn is_ready(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.holds(READY))
    }
}
