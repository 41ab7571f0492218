//! Whether another observer was listening while one of its peers fell silent.
//!
//! A lasting observer hears nothing between two runs, and early in a run it cannot yet tell that a peer is gone. Its
//! Lease shows both. Sidecars do not watch each other's Leases, so one is read only when a loss goes unrecorded.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::lease;

/// The doubt that an observer knows of a silence.
#[derive(Clone, Debug)]
pub struct Doubt {
    pub observer: Arc<str>,
    /// For how long it must have listened, to know.
    pub period: Duration,
}

impl Doubt {
    /// Whether the observer's Lease bears it out. An observer that has no Lease is the operator's to judge.
    pub fn is_confirmed_by(&self, lease: Option<&Lease>) -> bool {
        let Some(lease) = lease else { return false };
        let is_released = lease.spec.as_ref().and_then(lease::holder).is_none();
        is_released || Coverage::of(lease).is_some_and(|coverage| !coverage.has_listened_for(self.period))
    }
}
