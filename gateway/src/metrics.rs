//! The gateway's metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

/// Metrics with one label, whose value comes from a fixed set.
type ByWord<M> = Family<[(&'static str, &'static str); 1], M>;

#[derive(Debug, Default)]
pub struct Metrics {
    pub connected: Gauge,
    pub peers: ByWord<Gauge>,
    pub streams: Gauge,
    pub bytes: ByWord<Counter>,
    pub link_failures: ByWord<Counter>,
    pub peers_refused: ByWord<Counter>,
    pub streams_refused: ByWord<Counter>,
    pub protocol_errors: Counter,
}

impl Metrics {
    pub fn new(registry: &mut Registry) -> Self {
        let all = Self::default();
        registry.register("link_connected", "1 while the link is up", all.connected.clone());
        registry.register("link_peers", "Peers imported and exported", all.peers.clone());
        registry.register("link_streams", "Connections being forwarded", all.streams.clone());
        registry.register("link_bytes", "Bytes forwarded", all.bytes.clone());
        registry.register("link_failures", "Links that did not come up, or ended", all.link_failures.clone());
        registry.register("link_peers_refused", "Announcements that did not cross", all.peers_refused.clone());
        registry.register("link_streams_refused", "Connections that were not forwarded", all.streams_refused.clone());
        registry.register("link_protocol_errors", "Messages that no gateway may send", all.protocol_errors.clone());
        all
    }
}
