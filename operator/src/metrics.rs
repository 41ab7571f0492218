//! The operator's metrics.

use lanyard_telemetry::metrics::{ByName, Counter, Gauge, Labelled, Registry, register};

/// A handle to each metric. A clone updates the same metrics.
#[derive(Clone, Debug)]
pub struct Metrics {
    pub peers: Labelled<Gauge, 1>,
    pub device_ready: ByName<Gauge>,
    pub link_connected: ByName<Gauge>,
    pub sidecars: Gauge,
    pub leader: Gauge,
    pub in_touch: Gauge,
    pub writes: Labelled<Counter, 2>,
    pub write_problems: Labelled<Gauge, 1>,
    pub admissions: Labelled<Counter, 1>,
    pub certificate_expiry: Gauge,
    pub certificate_lifetime: Gauge,
    pub events_dropped: Counter,
    pub dns_responses: Labelled<Counter, 1>,
}

impl Metrics {
    /// The metrics, and the registry that exports them.
    pub fn new() -> (Self, Registry) {
        let mut registry = Registry::with_prefix("lanyard");
        let metrics = Self::in_registry(&mut registry);
        (metrics, registry)
    }

    fn in_registry(registry: &mut Registry) -> Self {
        Self {
            peers: register(registry, "peernodes", "PeerNodes by phase"),
            device_ready: register(registry, "device_ready", "1 while a Device has a Ready peer"),
            link_connected: register(registry, "sitelink_connected", "1 while a SiteLink is Connected"),
            sidecars: register(registry, "sidecars", "Sidecars whose Lease has not lapsed"),
            leader: register(registry, "leader", "1 on the replica that writes"),
            in_touch: register(
                registry,
                "api_in_touch",
                "1 while this replica's watch shows the API server to be answering",
            ),
            writes: register(registry, "operator_writes", "Writes attempted"),
            write_problems: register(registry, "write_problems", "Writes that do not take effect"),
            admissions: register(registry, "admissions", "Pods seen by the injection webhook"),
            certificate_expiry: register(
                registry,
                "webhook_certificate_expiry_seconds",
                "When the served certificate ends, in Unix time",
            ),
            certificate_lifetime: register(
                registry,
                "webhook_certificate_lifetime_seconds",
                "How long the served certificate is valid in all",
            ),
            events_dropped: register(registry, "events_dropped", "Kubernetes Events not recorded"),
            dns_responses: register(registry, "dns_responses", "DNS responses by code"),
        }
    }
}
