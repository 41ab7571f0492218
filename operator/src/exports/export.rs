//! One annotated Service, and the peers that it selects.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use k8s_openapi::api::core::v1::Service;
use kube::core::{Selector, SelectorExt};
use kube::{Resource, ResourceExt};
use lanyard_cluster::selector;
use lanyard_crds::PeerNode;
use lanyard_crds::labels::PEER_SELECTOR;

use super::slice::StoredSlice;
use super::{endpoints, packing};
use crate::events::Notice;
use crate::reconcile::Write;

/// A Service whose endpoints are peers.
#[derive(Debug)]
pub struct Export {
    pub service: Service,
    /// The selector in its annotation, or what is wrong with that.
    selector: Result<Selector, String>,
    /// The peers that the selector matches, by the name of their PeerNode. Those that are not Ready only keep a name.
    members: BTreeMap<Arc<str>, Arc<PeerNode>>,
    /// The notes that have been recorded as Events, and still hold.
    pub recorded_notes: HashSet<String>,
    /// When its slices were last compared with its members.
    pub last_planned: Option<Instant>,
}

impl Export {
    /// An export with no members yet. The Service must have the [`PEER_SELECTOR`] annotation.
    pub fn new(service: Service) -> Self {
        let selector = selector::parse(&service.annotations()[PEER_SELECTOR]);
        Self { service, selector, members: BTreeMap::new(), recorded_notes: HashSet::new(), last_planned: None }
    }

    /// Takes in what has become of the PeerNode `name`, and says whether it was a member or is one now.
    pub fn replace_peer(&mut self, name: &Arc<str>, peer: Option<&Arc<PeerNode>>) -> bool {
        let is_selected =
            |peer: &&Arc<PeerNode>| self.selector.as_ref().is_ok_and(|selector| selector.matches(peer.labels()));
        match peer.filter(is_selected) {
            Some(peer) => {
                self.members.insert(name.clone(), peer.clone());
                true
            }
            None => self.members.remove(name).is_some(),
        }
    }

    /// The writes that the Service's `stored` slices need, and the warnings about it that are new.
    pub fn plan(&mut self, now: Instant, stored: &[&StoredSlice]) -> (Vec<Write>, Vec<Notice>) {
        self.last_planned = Some(now);
        let (mut writes, mut notices) = self.compare(stored);
        for write in &mut writes {
            write.subject = self.service.object_ref(&());
        }
        let current_notes = notices.iter().map(|notice| notice.note.clone()).collect();
        let recorded_notes = std::mem::replace(&mut self.recorded_notes, current_notes);
        notices.retain(|notice| !recorded_notes.contains(&notice.note));
        (writes, notices)
    }

    fn compare(&self, stored: &[&StoredSlice]) -> (Vec<Write>, Vec<Notice>) {
        let has_own_endpoints = self.service.spec.as_ref().is_some_and(|spec| {
            spec.selector.as_ref().is_some_and(|selector| !selector.is_empty()) || spec.external_name.is_some()
        });
        if has_own_endpoints {
            let note = format!("{PEER_SELECTOR} is ignored, because the Service has a selector or an external name.");
            return (packing::delete(stored), vec![Notice::warning("NotSelectorless", note)]);
        }
        // A mistyped selector must not take away a Service's endpoints.
        if let Err(problem) = &self.selector {
            let note = format!("{PEER_SELECTOR} is invalid, so the endpoints stay as they are: {problem}.");
            return (Vec::new(), vec![Notice::warning("InvalidPeerSelector", note)]);
        }
        let (groups, notices) = endpoints::desired(&self.service, self.members.values());
        (packing::plan(&self.service, groups, stored), notices)
    }
}
