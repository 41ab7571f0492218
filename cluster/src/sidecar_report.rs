//! What a sidecar receives on each network. It is an annotation on the sidecar's Lease, which `kubectl lanyard doctor`
//! reads.

use std::collections::BTreeMap;

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

/// One sidecar's account of its networks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SidecarReport {
    /// The Kubernetes Node that the sidecar runs on, if it runs on one.
    pub node: Option<String>,
    /// Whether any of the sidecar's network interfaces is up.
    pub has_link: bool,
    /// One entry for each protocol on each network.
    pub listeners: Vec<Listener>,
}

/// One protocol on one network.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Listener {
    pub protocol: String,
    pub interface: String,
    pub subnet: String,
    /// Why it hears nothing, if that is so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<Fault>,
    /// Each reason for which a packet was recently refused, with the last sender of such a packet.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub refused: BTreeMap<String, String>,
}

/// Why a listener hears nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fault {
    /// No packet has arrived since it started.
    NeverHeard,
    /// Packets have arrived, but they have stopped.
    NoLongerHeard,
    /// Its sockets cannot be opened, for this reason.
    Socket(String),
}

impl SidecarReport {
    /// The annotation that holds the report, as JSON.
    pub const ANNOTATION: &str = "lanyard.dev/sidecar-report";
    /// The most listeners in a report. The report is written with every renewal, so it is kept small.
    pub const MAX_LISTENERS: usize = 32;

    /// The report on a Lease, if it has one that can be read.
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(Self::ANNOTATION)?).ok()
    }
}
