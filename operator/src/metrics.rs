//! The operator's metrics.

use lanyard_telemetry::metrics::{Counter, Gauge, Labelled, Registry, register};

#[derive(Clone, Debug)]
pub struct Metrics {
    pub peers: Labelled<Gauge, 1>,
    pub sidecars: Gauge,
    pub leader: Gauge,
    pub in_touch: Gauge,
    pub writes: Labelled<Counter, 2>,
    pub admissions: Labelled<Counter, 1>,
    pub certificate_expiry: Gauge,
    pub events_dropped: Counter,
    pub dns_responses: Labelled<Counter, 1>,
}

impl Metrics {
    pub fn new() -> (Self, Registry) {
        let mut registry = Registry::with_prefix("lanyard");
        let r = &mut registry;
        let metrics = Self {
            peers: register(r, "peernodes", "PeerNodes by phase"),
            sidecars: register(r, "sidecars", "Sidecars whose Lease has not lapsed"),
            leader: register(r, "leader", "1 on the replica that writes"),
            in_touch: register(r, "api_in_touch", "1 while this replica's watch shows the API server to be answering"),
            writes: register(r, "operator_writes", "Writes attempted"),
            admissions: register(r, "admissions", "Pods seen by the injection webhook"),
            certificate_expiry: register(
                r,
                "webhook_certificate_expiry_seconds",
                "When the served certificate ends, in Unix time",
            ),
            events_dropped: register(r, "events_dropped", "Kubernetes Events not recorded"),
            dns_responses: register(r, "dns_responses", "DNS responses by code"),
        };
        (metrics, registry)
    }
}
