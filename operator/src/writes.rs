//! The operator's writes. Each names the version that it was planned from, so a stale one fails harmlessly.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use lanyard_cluster::{Error, call};
use lanyard_crds::{LOCAL_SITE, PeerNode, PeerNodeStatus, Site, SiteSpec, SiteStatus, labels};
use lanyard_telemetry::trace;
use serde_json::{Value, json};
use tracing::Span;

use crate::events::Notice;
use crate::exports::SliceChanges;

#[derive(Debug)]
pub enum Write {
    PeerStatus(Arc<PeerNode>, Box<PeerNodeStatus>, Vec<Notice>),
    /// `None` removes a label.
    PeerLabels(Arc<PeerNode>, BTreeMap<String, Option<String>>),
    DeletePeer(Arc<PeerNode>),
    SiteStatus(Box<Site>, SiteStatus, Vec<Notice>),
    CreateLocalSite,
    DeleteLease(String),
    Slices(Box<SliceChanges>),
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
            Self::Slices(_) => "endpointslices",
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
            Self::Slices(changes) => Some((changes.service, changes.notices)),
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
                call(peers.delete(&object.name_any(), &if_unchanged(&object.metadata))).await.map(drop)
            }
            Self::SiteStatus(site, status, _) => {
                let patch = guarded(&site.metadata, json!({"status": status}));
                call(sites.patch_status(&site.name_any(), &params, &patch)).await.map(drop)
            }
            Self::Slices(changes) => {
                let slices =
                    Api::<EndpointSlice>::namespaced(client, changes.service.namespace.as_deref().unwrap_or_default());
                // An endpoint that moves between slices is in both for a moment, and never in neither.
                for slice in &changes.put {
                    match slice.metadata.resource_version {
                        Some(_) => call(slices.replace(&slice.name_any(), &PostParams::default(), slice)).await?,
                        None => call(slices.create(&PostParams::default(), slice)).await?,
                    };
                }
                for slice in &changes.delete {
                    call(slices.delete(&slice.name_any(), &if_unchanged(&slice.metadata))).await?;
                }
                Ok(())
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

pub fn guarded(metadata: &ObjectMeta, mut patch: Value) -> Patch<Value> {
    patch["metadata"]["resourceVersion"] = json!(metadata.resource_version);
    Patch::Merge(patch)
}

pub fn if_unchanged(metadata: &ObjectMeta) -> DeleteParams {
    let (resource_version, uid) = (metadata.resource_version.clone(), metadata.uid.clone());
    DeleteParams::default().preconditions(Preconditions { resource_version, uid })
}
