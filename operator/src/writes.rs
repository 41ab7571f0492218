//! The operator's writes. Each names the version that it was planned from, so a stale one fails harmlessly.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use lanyard_cluster::{Error, call};
use lanyard_crds::{LOCAL_SITE, PeerNode, PeerNodeStatus, Site, SiteSpec, SiteStatus, labels};
use lanyard_telemetry::trace;
use serde_json::{Value, json};
use tracing::Span;

use crate::events::Notice;

#[derive(Debug)]
pub enum Write {
    PeerStatus(Arc<PeerNode>, Box<PeerNodeStatus>, Vec<Notice>),
    /// `None` removes a label.
    PeerLabels(Arc<PeerNode>, BTreeMap<String, Option<String>>),
    DeletePeer(Arc<PeerNode>),
    SiteStatus(Box<Site>, SiteStatus, Vec<Notice>),
    CreateLocalSite,
    DeleteLease(String),
}

impl Write {
    /// A fixed word for a metric label.
    pub fn label(&self) -> &'static str {
        match self {
            Self::PeerStatus(..) => "peernode_status",
            Self::PeerLabels(..) => "peernode_labels",
            Self::DeletePeer(_) => "peernode_delete",
            Self::SiteStatus(..) | Self::CreateLocalSite => "site",
            Self::DeleteLease(_) => "lease_delete",
        }
    }

    /// The first status for a spec continues the trace of the packet behind it.
    pub fn span(&self) -> Span {
        let Self::PeerStatus(object, ..) = self else { return Span::none() };
        let is_new = object.status.as_ref().is_none_or(|old| old.observed_generation != object.metadata.generation);
        let parent = object.annotations().get(labels::TRACEPARENT).filter(|_| is_new);
        trace::continuing(
            tracing::info_span!("peernode.status", peernode = object.name_any()),
            parent.map(String::as_str),
        )
    }

    /// What to record once the write has succeeded.
    pub fn into_notices(self) -> Option<(ObjectReference, Vec<Notice>)> {
        match self {
            Self::PeerStatus(object, _, notices) => Some((object.object_ref(&()), notices)),
            Self::SiteStatus(site, _, notices) => Some((site.object_ref(&()), notices)),
            _ => None,
        }
    }

    pub async fn send(&self, client: Client, namespace: &str) -> Result<(), Error> {
        let (peers, sites) = (Api::<PeerNode>::all(client.clone()), Api::<Site>::all(client.clone()));
        let params = PatchParams { field_manager: Some("lanyard-operator".to_owned()), ..PatchParams::default() };
        match self {
            Self::PeerStatus(object, status, _) => {
                let patch = guarded(&object.metadata, json!({"status": status}));
                call(peers.patch_status(&object.name_any(), &params, &patch)).await.map(drop)
            }
            Self::PeerLabels(object, labels) => {
                let patch = guarded(&object.metadata, json!({"metadata": {"labels": labels}}));
                call(peers.patch(&object.name_any(), &params, &patch)).await.map(drop)
            }
            Self::DeletePeer(object) => {
                let unchanged = Preconditions { resource_version: object.resource_version(), uid: object.uid() };
                call(peers.delete(&object.name_any(), &DeleteParams::default().preconditions(unchanged)))
                    .await
                    .map(drop)
            }
            Self::SiteStatus(site, status, _) => {
                let patch = guarded(&site.metadata, json!({"status": status}));
                call(sites.patch_status(&site.name_any(), &params, &patch)).await.map(drop)
            }
            Self::CreateLocalSite => {
                call(sites.create(&PostParams::default(), &Site::new(LOCAL_SITE, SiteSpec::default()))).await.map(drop)
            }
            Self::DeleteLease(name) => {
                call(Api::<Lease>::namespaced(client, namespace).delete(name, &DeleteParams::default())).await.map(drop)
            }
        }
    }
}

fn guarded(metadata: &ObjectMeta, mut patch: Value) -> Patch<Value> {
    patch["metadata"]["resourceVersion"] = json!(metadata.resource_version);
    Patch::Merge(patch)
}
