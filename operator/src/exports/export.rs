//! One annotated Service, and the peers that it selects.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::ResourceExt;
use kube::core::{Selector, SelectorExt};
use lanyard_crds::PeerNode;
use lanyard_crds::labels::PEER_SELECTOR;

use super::{selector, slices};
use crate::events::Notice;

/// A Service whose endpoints are peers.
#[derive(Debug)]
pub struct Export {
    pub service: Service,
    /// The selector in its annotation, or what is wrong with that.
    selector: Result<Selector, String>,
    /// The Ready peers that the selector matches, by the name of their PeerNode.
    members: BTreeMap<String, Arc<PeerNode>>,
    /// The notes that have been recorded as Events, and still hold.
    pub recorded_notes: HashSet<String>,
}

impl Export {
    /// An export with no members yet. The Service must have the [`PEER_SELECTOR`] annotation.
    pub fn new(service: Service) -> Self {
        let selector = selector::parse(&service.annotations()[PEER_SELECTOR]);
        Self { service, selector, members: BTreeMap::new(), recorded_notes: HashSet::new() }
    }

    /// Makes the peer a member if it should be one, and says whether it is.
    pub fn add_if_selected(&mut self, peer: &Arc<PeerNode>) -> bool {
        let is_member = peer.is_ready() && self.selector.as_ref().is_ok_and(|selector| selector.matches(peer.labels()));
        if is_member {
            self.members.insert(peer.name_any(), peer.clone());
        }
        is_member
    }

    /// Removes the peer from the members, and says whether it was one.
    pub fn remove(&mut self, peer: &PeerNode) -> bool {
        self.members.remove(&peer.name_any()).is_some()
    }

    /// The slices that the Service should have, and the warnings about it. `None` leaves the slices as they are.
    pub fn desired(&self) -> (Option<Vec<EndpointSlice>>, Vec<Notice>) {
        let has_own_endpoints = self.service.spec.as_ref().is_some_and(|spec| {
            spec.selector.as_ref().is_some_and(|selector| !selector.is_empty()) || spec.external_name.is_some()
        });
        if has_own_endpoints {
            let note = format!("{PEER_SELECTOR} is ignored, because the Service has a selector or an external name.");
            return (Some(Vec::new()), vec![Notice::warning("NotSelectorless", note)]);
        }
        if let Err(problem) = &self.selector {
            let note = format!("{PEER_SELECTOR} is invalid, so the endpoints stay as they are: {problem}.");
            return (None, vec![Notice::warning("InvalidPeerSelector", note)]);
        }
        let (slices, notices) = slices::desired(&self.service, self.members.values().map(Arc::as_ref));
        (Some(slices), notices)
    }
}
