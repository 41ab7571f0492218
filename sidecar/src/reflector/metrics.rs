//! The reflector's metrics.

use lanyard_telemetry::metrics::{Counter, Gauge, Labelled, Registry, register};

#[derive(Clone, Debug)]
pub struct Metrics {
    pub(super) writes: Labelled<Counter, 2>,
    pub(super) observed: Gauge,
    pub(super) unreflected: Gauge,
    pub(super) write_problems: Labelled<Gauge, 1>,
    pub(super) standby: Gauge,
    pub(super) rivals: Gauge,
}

impl Metrics {
    pub fn new(registry: &mut Registry) -> Self {
        Self {
            writes: register(registry, "peernode_writes", "PeerNode writes attempted"),
            observed: register(registry, "peers_observed", "Present PeerNodes that this sidecar vouches for"),
            unreflected: register(registry, "peers_unreflected", "Peers whose PeerNode waits for a write"),
            write_problems: register(registry, "write_problems", "Writes that do not take effect"),
            standby: register(registry, "standby", "1 while this sidecar leaves the PeerNodes to its Node's observer"),
            rivals: register(registry, "observer_rival", "1 while another process has this sidecar's observer name"),
        }
    }
}
