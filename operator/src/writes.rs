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

/// One change to make in the cluster. Its notices become Events once it has succeeded.
#[derive(Debug)]
pub enum Write {
    /// Gives a PeerNode a new status.
    PeerStatus(Arc<PeerNode>, Box<PeerNodeStatus>, Vec<Notice>),
    /// Sets some of a PeerNode's labels. A value of `None` removes the label.
    PeerLabels(Arc<PeerNode>, BTreeMap<String, Option<String>>),
    /// Deletes a PeerNode that has expired.
    DeletePeer(Arc<PeerNode>),
    /// Gives a Site a new status.
    SiteStatus(Box<Site>, SiteStatus, Vec<Notice>),
    /// Creates the Site for peers that belong to no other.
    CreateLocalSite,
    /// Deletes the abandoned Lease with this name.
    DeleteLease(String),
    /// Brings one Service's EndpointSlices up to date.
    Slices(Box<SliceChanges>),
}

impl Write {
    /// The kind of write, as the value of a metric label.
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

    /// The span to send the write in. The first status for a spec continues the trace of the packet that caused it.
    pub fn span(&self) -> Span {
        let Self::PeerStatus(object, ..) = self else { return Span::none() };
        let is_new_spec =
            object.status.as_ref().is_none_or(|old| old.observed_generation != object.metadata.generation);
        let parent = if is_new_spec { object.annotations().get(labels::TRACEPARENT) } else { None };
        let span = tracing::info_span!("peernode.status", peernode = object.name_any());
        trace::continuing(span, parent.map(String::as_str))
    }

    /// The Events to record once the write has succeeded, and the object that they are about.
    pub fn into_notices(self) -> Option<(ObjectReference, Vec<Notice>)> {
        match self {
            Self::PeerStatus(object, _, notices) => Some((object.object_ref(&()), notices)),
            Self::SiteStatus(site, _, notices) => Some((site.object_ref(&()), notices)),
            Self::Slices(changes) => Some((changes.service, changes.notices)),
            _ => None,
        }
    }

    /// Makes the requests. `namespace` is where the Leases are.
    pub async fn send(&self, client: Client, namespace: &str) -> Result<(), Error> {
        let peers = Api::<PeerNode>::all(client.clone());
        let sites = Api::<Site>::all(client.clone());
        let params = PatchParams { field_manager: Some("lanyard-operator".to_owned()), ..PatchParams::default() };
        match self {
            Self::PeerStatus(object, status, _) => {
                let patch = patch_if_unchanged(&object.metadata, json!({"status": status}));
                call(peers.patch_status(&object.name_any(), &params, &patch)).await?;
            }
            Self::PeerLabels(object, labels) => {
                let patch = patch_if_unchanged(&object.metadata, json!({"metadata": {"labels": labels}}));
                call(peers.patch(&object.name_any(), &params, &patch)).await?;
            }
            Self::DeletePeer(object) => {
                call(peers.delete(&object.name_any(), &delete_if_unchanged(&object.metadata))).await?;
            }
            Self::SiteStatus(site, status, _) => {
                let patch = patch_if_unchanged(&site.metadata, json!({"status": status}));
                call(sites.patch_status(&site.name_any(), &params, &patch)).await?;
            }
            Self::Slices(changes) => send_slices(client, changes).await?,
            Self::CreateLocalSite => {
                let site = Site::new(LOCAL_SITE, SiteSpec::default());
                call(sites.create(&PostParams::default(), &site)).await?;
            }
            Self::DeleteLease(name) => {
                let leases = Api::<Lease>::namespaced(client, namespace);
                call(leases.delete(name, &DeleteParams::default())).await?;
            }
        }
        Ok(())
    }
}

async fn send_slices(client: Client, changes: &SliceChanges) -> Result<(), Error> {
    let namespace = changes.service.namespace.as_deref().unwrap_or_default();
    let slices = Api::<EndpointSlice>::namespaced(client, namespace);
    // Deletions go last, so an endpoint that moves between slices is in both for a moment, and never in neither.
    for slice in &changes.put {
        if slice.metadata.resource_version.is_some() {
            call(slices.replace(&slice.name_any(), &PostParams::default(), slice)).await?;
        } else {
            call(slices.create(&PostParams::default(), slice)).await?;
        }
    }
    for slice in &changes.delete {
        call(slices.delete(&slice.name_any(), &delete_if_unchanged(&slice.metadata))).await?;
    }
    Ok(())
}

/// A merge patch that the API server refuses if the object has changed since `metadata` was read.
pub fn patch_if_unchanged(metadata: &ObjectMeta, mut patch: Value) -> Patch<Value> {
    patch["metadata"]["resourceVersion"] = json!(metadata.resource_version);
    Patch::Merge(patch)
}

/// The parameters of a deletion that the API server refuses if the object has changed since `metadata` was read.
pub fn delete_if_unchanged(metadata: &ObjectMeta) -> DeleteParams {
    let preconditions =
        Preconditions { resource_version: metadata.resource_version.clone(), uid: metadata.uid.clone() };
    DeleteParams::default().preconditions(preconditions)
}
