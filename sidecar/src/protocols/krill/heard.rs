//! What is known of one Krill peer, and the attributes that show it in the table.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::Ipv4Net;
use lanyard_discovery::krill::{InstallId, Nodes, PROTOCOL};
use lanyard_discovery::{Peer, PeerEvent};
use tokio_util::task::AbortOnDropHandle;

use super::job::{Failure, Plan};
use crate::net::tls::Fingerprint;
use crate::peers::Table;

/// The attribute that keeps a pinned certificate, so that it outlasts this sidecar and holds for the others.
pub const CERTIFICATE: &str = "certificate";

/// A server or an app whose beacons are heard.
pub struct Heard {
    /// The id that it gives itself. A server whose disk is a copy of another's gives the same one.
    pub install_id: InstallId,
    /// The peer on each network where it is heard.
    pub networks: BTreeMap<Ipv4Net, OnNetwork>,
    pub job: Option<Job>,
    /// How the job's handshake ended. It is `None` until that has succeeded or failed.
    pub outcome: Option<Result<(), Failure>>,
    /// The server's nodes, once they have been fetched.
    pub nodes: Option<Nodes>,
}

/// A peer as it is heard on one network.
pub struct OnNetwork {
    /// The peer as the engine describes it, from its beacons alone.
    pub from_beacons: Arc<Peer>,
    /// That description with the attributes of the handshake, once it has been published to the table.
    pub published: Option<Arc<Peer>>,
}

/// A running job. Dropping it ends its task.
pub struct Job {
    pub plan: Plan,
    pub _task: AbortOnDropHandle<()>,
}

impl Heard {
    pub fn new(install_id: InstallId) -> Self {
        Self { install_id, networks: BTreeMap::new(), job: None, outcome: None, nodes: None }
    }

    /// The server's address and its session, or `None` if the peer is an app.
    pub fn server(&self) -> Option<(SocketAddr, Option<String>)> {
        let peer = &self.networks.values().next()?.from_beacons;
        let address = SocketAddr::new(*peer.addresses.first()?, peer.services.first()?.port);
        Some((address, peer.session.clone()))
    }

    /// The attributes that say how the handshake stands. Those that would be empty are left out.
    pub fn attributes(
        &self,
        has_credential: bool,
        refusal: Option<Failure>,
        certificate: Option<Fingerprint>,
    ) -> BTreeMap<String, String> {
        let outcome = refusal.map(Err).or(self.outcome.clone());
        let (handshake, error) = match &outcome {
            _ if !has_credential => ("no-credential", String::new()),
            None => ("connecting", String::new()),
            Some(Ok(())) => ("success", String::new()),
            Some(Err(failure)) => describe(failure),
        };
        let mut attributes = BTreeMap::new();
        let mut set = |key: &str, value: String| {
            if !value.is_empty() {
                attributes.insert(key.to_owned(), value);
            }
        };
        if self.server().is_some() {
            set("handshake", handshake.to_owned());
        }
        set("error", error);
        if let Some(certificate) = certificate {
            set(CERTIFICATE, certificate.to_string());
        }
        if let Some(Err(Failure::Changed(shown))) = outcome {
            set("offeredCertificate", shown.to_string());
        }
        if let Some(nodes) = &self.nodes {
            set("nodes", nodes.all().len().to_string());
            set("nodeTypes", nodes.summary());
        }
        attributes
    }

    /// Publishes the peer with `attributes` added, on each network where the table does not have it so.
    pub fn publish(&mut self, table: &Table, attributes: &BTreeMap<String, String>) {
        for (&subnet, on_network) in &mut self.networks {
            let mut peer = Peer::clone(&on_network.from_beacons);
            peer.attributes.extend(attributes.clone());
            if on_network.published.as_deref() != Some(&peer) {
                let peer = Arc::new(peer);
                on_network.published = Some(peer.clone());
                table.publish(subnet, PROTOCOL, PeerEvent::Present(peer));
            }
        }
    }
}

/// The values of the attributes `handshake` and `error` after a failure.
pub fn describe(failure: &Failure) -> (&'static str, String) {
    match failure {
        Failure::Network(reason) => ("network-error", reason.clone()),
        Failure::Auth(status) => {
            ("auth-error", format!("the credential was refused with {status}, and is not sent again"))
        }
        Failure::Changed(_) => (
            "certificate-error",
            "the certificate has changed; accept offeredCertificate if it is the server's".to_owned(),
        ),
        Failure::Inconsistent => {
            ("certificate-error", "GET /trust gives another certificate than the server uses".to_owned())
        }
    }
}
