//! One EndpointSlice: the little that is remembered of a stored one, and the making of a new one.

use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointConditions, EndpointPort, EndpointSlice};
use kube::Resource;
use kube::api::ObjectMeta;
use lanyard_crds::PeerNode;

use crate::reconcile::hash;

const SERVING: EndpointConditions =
    EndpointConditions { ready: Some(true), serving: Some(true), terminating: Some(false) };

/// A slice as the watch last showed it.
#[derive(Debug)]
pub struct StoredSlice {
    pub metadata: ObjectMeta,
    /// `IPv4` or `IPv6`.
    pub family: String,
    pub ports: Vec<EndpointPort>,
    /// Each endpoint's address, and a hash of the rest. A whole endpoint would take twenty times the memory.
    pub endpoints: Vec<(Option<IpAddr>, u64)>,
}

impl StoredSlice {
    pub fn of(slice: EndpointSlice) -> Self {
        let digest = |endpoint: &Endpoint| {
            let address = endpoint.addresses.first().and_then(|address| address.parse().ok());
            let target = endpoint.target_ref.as_ref();
            let is_plain = endpoint.addresses.len() == 1 && endpoint.conditions == Some(SERVING);
            let name = target.and_then(|target| target.name.as_deref());
            let uid = target.and_then(|target| target.uid.as_deref());
            (address, hash((is_plain, endpoint.hostname.as_deref(), name, uid)))
        };
        Self {
            endpoints: slice.endpoints.iter().map(digest).collect(),
            metadata: slice.metadata,
            family: slice.address_type,
            ports: slice.ports.unwrap_or_default(),
        }
    }
}

/// The hash that [`StoredSlice`] has of an endpoint that is up to date for this peer.
pub fn digest_of(peer: &PeerNode) -> u64 {
    hash((true, hostname(peer), peer.metadata.name.as_deref(), peer.metadata.uid.as_deref()))
}

/// A whole slice.
pub fn build(
    metadata: ObjectMeta,
    family: &str,
    ports: &[EndpointPort],
    endpoints: &[(IpAddr, Arc<PeerNode>)],
) -> EndpointSlice {
    EndpointSlice {
        metadata,
        address_type: family.to_owned(),
        endpoints: endpoints.iter().map(|(address, peer)| endpoint(*address, peer)).collect(),
        ports: if ports.is_empty() { None } else { Some(ports.to_vec()) },
    }
}

fn endpoint(address: IpAddr, peer: &PeerNode) -> Endpoint {
    Endpoint {
        addresses: vec![address.to_string()],
        conditions: Some(SERVING),
        hostname: hostname(peer).map(str::to_owned),
        target_ref: Some(ObjectReference { resource_version: None, ..peer.object_ref(&()) }),
        ..Endpoint::default()
    }
}

/// The first label of the peer's DNS name.
fn hostname(peer: &PeerNode) -> Option<&str> {
    peer.status.as_ref()?.dns_name.split('.').next().filter(|label| !label.is_empty())
}
