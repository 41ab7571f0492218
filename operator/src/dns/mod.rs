//! The authoritative DNS server. It never recurses.

mod check;
mod lookup;
pub mod message;
mod name;
mod response;
mod server;
pub mod short_cut;
#[cfg(test)]
mod tests;
mod zone;

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_crds::{PeerNode, labels};
use lanyard_telemetry::trace;
use tracing::Span;

use crate::replacement::Replacement;
pub use check::check;
pub use name::ZoneName;
pub use server::serve;
pub use zone::Zone;

/// The zone, as the controller changes it and the server reads it.
#[derive(Clone, Debug)]
pub struct SharedZone(Arc<RwLock<Zone>>);

impl SharedZone {
    pub fn new(name: &ZoneName, grace: Duration) -> Self {
        Self(Arc::new(RwLock::new(Zone::new(name.clone(), grace))))
    }

    pub fn replace(&self, now: Instant, Replacement { old, new }: &Replacement) {
        let span = new.as_deref().filter(|_| self.read().is_open).map(|new| publication(old.as_deref(), new));
        let _entered = span.map(Span::entered);
        self.write().replace(now, old.as_ref(), new.as_ref());
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Zone> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn read(&self) -> RwLockReadGuard<'_, Zone> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The span that ends a packet's trace: the status for its spec has arrived, and the zone follows.
fn publication(old: Option<&PeerNode>, new: &PeerNode) -> Span {
    let judged = |object: &PeerNode| object.status.as_ref()?.observed_generation;
    let parent = new.annotations().get(labels::TRACEPARENT);
    let Some((parent, status)) = parent.zip(new.status.as_ref()).filter(|_| old.and_then(judged) != judged(new)) else {
        return Span::none();
    };
    trace::continuing(
        tracing::info_span!("dns.record", dns.name = status.dns_name, served = new.is_ready()),
        Some(parent),
    )
}
