//! What a lasting observer hears. It is an annotation on its Lease.
//!
//! The other sidecars on its Node read it to learn whether they are needed. The operator reads it to learn which of the
//! PeerNodes that name the observer are still looked after.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

/// What one sidecar listens for, where, and how much it hears there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Coverage {
    /// For how long this run has listened.
    pub uptime_ms: u64,
    /// Each protocol that is on.
    pub protocols: BTreeMap<String, Scope>,
    /// For each network, by the value of `spec.network`: how many peers each protocol hears there. A protocol is left
    /// out while its sockets cannot be opened, or while the interface is down.
    pub networks: BTreeMap<String, BTreeMap<String, usize>>,
    /// A hash of the rules of `--ignore`, if there are any.
    pub ignore: Option<String>,
    pub peer_timeout_ms: u64,
}

/// What decides which of one protocol's peers a sidecar hears.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Scope {
    /// Such as the service types that it browses. A sidecar that has all of them hears all that this one does.
    pub settings: BTreeSet<String>,
    /// Whether it learns things that no other sidecar can be known to, as it does with logins of its own.
    pub is_private: bool,
}

impl Scope {
    /// The scope of a protocol that has these settings.
    pub fn of(settings: impl IntoIterator<Item = String>) -> Self {
        Self { settings: settings.into_iter().collect(), is_private: false }
    }

    /// The scope of a protocol that has no such settings.
    pub fn private_if(is_private: bool) -> Self {
        Self { settings: BTreeSet::new(), is_private }
    }
}

impl Coverage {
    /// The annotation that holds it, as JSON.
    pub const ANNOTATION: &str = "lanyard.dev/sidecar-coverage";
    /// The label by which the Lease is found. It has the name of the Node, as a DNS label.
    pub const NODE_LABEL: &str = "lanyard.dev/observer-of";

    /// The coverage on a Lease, if it has one that can be read.
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(Self::ANNOTATION)?).ok()
    }

    /// Whether it has listened for at least `period`.
    pub fn has_listened_for(&self, period: Duration) -> bool {
        Duration::from_millis(self.uptime_ms) >= period
    }

    /// Whether it has run for less than a peer's timeout, and so may not have heard every peer yet.
    pub fn is_learning(&self) -> bool {
        self.uptime_ms < self.peer_timeout_ms
    }

    /// How many peers of a protocol are heard on a network. It is `None` if the sidecar does not listen for them.
    pub fn peers_heard(&self, network: &str, protocol: &str) -> Option<usize> {
        self.networks.get(network)?.get(protocol).copied()
    }

    /// Each network and protocol that the sidecar listens to, with the number of peers that it hears.
    pub fn listeners(&self) -> impl Iterator<Item = (&str, &str, usize)> {
        self.networks.iter().flat_map(|(network, protocols)| {
            protocols.iter().map(move |(protocol, &peers)| (network.as_str(), protocol.as_str(), peers))
        })
    }
}
