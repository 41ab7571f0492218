//! The sidecar's metrics. No label's value comes from a packet.

use lanyard_telemetry::metrics::{Counter, Gauge, Labelled, Registry, register};
use prometheus_client::metrics::family::Family;

/// Metrics by interface and protocol, and sometimes by reason.
pub type PerLink<M> = Family<Vec<(&'static str, String)>, M>;

#[derive(Clone, Debug)]
pub struct Metrics {
    pub received: PerLink<Counter>,
    pub dropped: PerLink<Counter>,
    pub sent: PerLink<Counter>,
    pub send_failures: PerLink<Counter>,
    pub hearing: PerLink<Gauge>,
    pub peers: Labelled<Gauge, 1>,
    pub writes: Labelled<Counter, 2>,
    pub observed: Gauge,
    pub unreflected: Gauge,
    pub nmos_registered: Gauge,
    pub chirp_subscriptions: Gauge,
    malformed: Labelled<Counter, 1>,
}

impl Metrics {
    pub fn new() -> (Self, Registry) {
        let mut registry = Registry::with_prefix("lanyard");
        let r = &mut registry;
        let metrics = Self {
            received: register(r, "packets_received", "Datagrams received"),
            dropped: register(r, "packets_dropped", "Datagrams that had no effect"),
            sent: register(r, "packets_sent", "Datagrams sent"),
            send_failures: register(r, "packet_send_failures", "Datagrams that the kernel refused to send"),
            hearing: register(r, "hearing_others", "1 while multicast from other hosts arrives"),
            peers: register(r, "peers_heard", "Peers in this sidecar's table"),
            writes: register(r, "peernode_writes", "PeerNode writes attempted"),
            observed: register(r, "peers_observed", "Present PeerNodes that this sidecar vouches for"),
            unreflected: register(r, "peers_unreflected", "Peers whose PeerNode waits for a write"),
            chirp_subscriptions: register(
                r,
                "chirp_subscriptions",
                "CHIRP hosts whose heartbeats this sidecar follows",
            ),
            malformed: register(r, "messages_malformed", "Messages on a connection that could not be read"),
            nmos_registered: register(r, "nmos_node_registered", "1 while a registry has this pod's NMOS Node"),
        };
        (metrics, registry)
    }

    pub fn count_malformed(&self, protocol: &'static str) {
        self.malformed.get_or_create(&[("protocol", protocol)]).inc();
    }
}
