//! How well a sidecar hears. It rides on the sidecar's Lease, where `kubectl lanyard doctor` reads it.

use std::collections::BTreeMap;

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

/// One sidecar's account of its networks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SidecarReport {
    pub node: Option<String>,
    /// Whether any of its interfaces is up.
    pub has_link: bool,
    pub listeners: Vec<Listener>,
}

/// One protocol on one network.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Listener {
    pub protocol: String,
    pub interface: String,
    pub subnet: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<Fault>,
    /// Each reason for which a packet was lately refused, and the last sender of one.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub refused: BTreeMap<String, String>,
}

/// Why a listener hears nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fault {
    NeverHeard,
    NoLongerHeard,
    /// Its sockets cannot be opened, for this reason.
    Socket(String),
}

impl SidecarReport {
    /// The annotation that holds it, as JSON.
    pub const ANNOTATION: &str = "lanyard.dev/sidecar-report";
    /// It is written with every renewal, so it is kept small.
    pub const MAX_LISTENERS: usize = 32;

    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(Self::ANNOTATION)?).ok()
    }
}
