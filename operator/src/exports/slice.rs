//! One EndpointSlice: the little that is remembered of a stored one, and the making of a new one.

use std::borrow::Cow;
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

/// What tells one endpoint from another: its address, and a hash of its host name.
pub type EndpointKey = (IpAddr, u64);

/// An endpoint that a Service should have.
#[derive(Clone, Debug)]
pub struct Wanted<'a> {
    pub address: IpAddr,
    pub hostname: Option<Cow<'a, str>>,
    pub peer: Arc<PeerNode>,
}

impl Wanted<'_> {
    pub fn key(&self) -> EndpointKey {
        (self.address, hash(self.hostname.as_deref()))
    }

    /// The hash that [`StoredSlice`] has of this endpoint, if it is up to date.
    pub fn digest(&self) -> u64 {
        hash((true, self.peer.metadata.name.as_deref(), self.peer.metadata.uid.as_deref()))
    }

    pub fn to_static(&self) -> Wanted<'static> {
        let hostname = self.hostname.as_deref().map(|name| name.to_owned().into());
        Wanted { address: self.address, hostname, peer: self.peer.clone() }
    }
}

/// A slice as the watch last showed it.
#[derive(Debug)]
pub struct StoredSlice {
    pub metadata: ObjectMeta,
    /// `IPv4` or `IPv6`.
    pub family: String,
    pub ports: Vec<EndpointPort>,
    /// Each endpoint's key, and a hash of the rest. A whole endpoint would take twenty times the memory.
    pub endpoints: Vec<(Option<EndpointKey>, u64)>,
}

impl StoredSlice {
    pub fn of(slice: EndpointSlice) -> Self {
        let digest = |endpoint: &Endpoint| {
            let address = endpoint.addresses.first().and_then(|address| address.parse().ok());
            let target = endpoint.target_ref.as_ref();
            let is_plain = endpoint.addresses.len() == 1 && endpoint.conditions == Some(SERVING);
            let name = target.and_then(|target| target.name.as_deref());
            let uid = target.and_then(|target| target.uid.as_deref());
            (address.map(|address| (address, hash(endpoint.hostname.as_deref()))), hash((is_plain, name, uid)))
        };
        Self {
            endpoints: slice.endpoints.iter().map(digest).collect(),
            metadata: slice.metadata,
            family: slice.address_type,
            ports: slice.ports.unwrap_or_default(),
        }
    }
}

/// A whole slice.
pub fn build(metadata: ObjectMeta, family: &str, ports: &[EndpointPort], endpoints: &[Wanted<'_>]) -> EndpointSlice {
    EndpointSlice {
        metadata,
        address_type: family.to_owned(),
        endpoints: endpoints.iter().map(endpoint).collect(),
        ports: if ports.is_empty() { None } else { Some(ports.to_vec()) },
    }
}

fn endpoint(Wanted { address, hostname, peer }: &Wanted<'_>) -> Endpoint {
    Endpoint {
        addresses: vec![address.to_string()],
        conditions: Some(SERVING),
        hostname: hostname.as_deref().map(str::to_owned),
        target_ref: Some(ObjectReference { resource_version: None, ..peer.object_ref(&()) }),
        ..Endpoint::default()
    }
}
