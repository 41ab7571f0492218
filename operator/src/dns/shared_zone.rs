//! The zone behind a lock, which the controller changes and the server reads.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Service;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::Mirror;
use lanyard_crds::{PeerNode, labels};
use lanyard_telemetry::trace;
use tracing::Span;

use super::name::ZoneName;
use super::name_servers;
use super::zone::Zone;
use crate::replacement::Replacement;

/// A handle to the zone. A clone refers to the same zone.
#[derive(Clone, Debug)]
pub struct SharedZone(Arc<RwLock<Zone>>);

impl SharedZone {
    /// An empty zone, as [`Zone::new`] makes it.
    pub fn new(name: &ZoneName, grace: Duration) -> Self {
        Self(Arc::new(RwLock::new(Zone::new(name.clone(), grace))))
    }

    /// Applies a change to one PeerNode, and traces it unless it is part of the first list.
    pub fn replace(&self, now: Instant, Replacement { old, new, .. }: &Replacement) {
        let span = match new {
            Some(new) if self.read().is_open => publication_span(old.as_deref(), new),
            _ => Span::none(),
        };
        let _entered = span.entered();
        self.write().replace(now, old.as_ref(), new.as_ref());
    }

    /// Gives the addresses of a Service as those of the zone's servers, for as long as the process runs.
    pub fn follow_service(&self, client: Client, namespace: &str, name: &str) {
        let named = Config::default().fields(&format!("metadata.name={name}"));
        let mut changes = lanyard_cluster::watch::<Service>(Api::namespaced(client, namespace), named);
        let zone = self.clone();
        tokio::spawn(async move {
            let mut services = Mirror::default();
            while let Some(change) = changes.next().await {
                services.apply(change);
                zone.write().name_servers = services.objects.values().flat_map(name_servers::of_service).collect();
            }
        });
    }

    /// Locks the zone for a change. No question is answered until the guard is dropped.
    pub fn write(&self) -> RwLockWriteGuard<'_, Zone> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn read(&self) -> RwLockReadGuard<'_, Zone> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The span that ends a packet's trace. There is one when the first status for the packet's spec reaches the zone.
fn publication_span(old: Option<&PeerNode>, new: &PeerNode) -> Span {
    let Some(parent) = new.annotations().get(labels::TRACEPARENT) else { return Span::none() };
    let Some(status) = &new.status else { return Span::none() };
    let old_generation = old.and_then(|old| old.status.as_ref()?.observed_generation);
    if old_generation == status.observed_generation {
        return Span::none();
    }
    let span = tracing::info_span!("dns.record", dns.name = status.dns_name, served = new.is_ready());
    trace::continuing(span, Some(parent))
}
