//! The half of a PeerNode that the operator writes.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The condition that says whether a PeerNode is served, or whether a Site has its id.
pub const READY: &str = "Ready";
/// The condition that says that an older peer holds the DNS name that this one would have.
pub const NAME_CONFLICT: &str = "NameConflict";

/// What the operator makes of the peer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerNodeStatus {
    /// Online: a live sidecar hears it. Suspect: its observer lost it, and another may yet claim it. Unknown: its
    /// observer is gone. Offline: it is gone, and no longer served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,

    /// When the phase last changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub phase_since: Option<Time>,

    /// The name of the Site that the peer belongs to.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 63))]
    pub site: String,

    /// The peer's full address, `site_id:namespace:instance`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 600))]
    pub address: String,

    /// The name that resolves to the peer while it is Ready.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253))]
    pub dns_name: String,

    /// How many times the session has changed.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub restarts: i32,

    /// The last session seen, from which restarts are counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub session: Option<String>,

    /// The generation of the spec that this status describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready is True in every phase but Offline. NameConflict is True while an older peer holds this one's DNS name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// Where a peer is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    Online,
    Suspect,
    Offline,
    Unknown,
}

impl Phase {
    /// Whether a peer in this phase is served.
    pub fn is_ready(self) -> bool {
        self != Self::Offline
    }

    /// The phase as it is written in a status.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Online => "Online",
            Self::Suspect => "Suspect",
            Self::Offline => "Offline",
            Self::Unknown => "Unknown",
        }
    }
}
