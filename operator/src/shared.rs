//! What the operator's tasks have in common.

use kube::Client;
use lanyard_telemetry::Readiness;

use crate::dns::SharedZone;
use crate::events::Events;
use crate::leader::Leadership;
use crate::metrics::Metrics;
use crate::page::PageModel;
use crate::peer_lookup::PeerLookup;

/// The handles that the controller and the webhook use. A clone refers to the same state.
#[derive(Clone)]
pub struct Shared {
    pub client: Client,
    /// Where the Leases and the gateways are.
    pub namespace: String,
    pub zone: SharedZone,
    pub page_model: PageModel,
    pub peer_lookup: PeerLookup,
    pub leadership: Leadership,
    pub events: Events,
    pub metrics: Metrics,
    pub readiness: Readiness,
}
