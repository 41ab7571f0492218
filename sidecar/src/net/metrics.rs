//! The metrics of datagrams. No label's value comes from a packet.

use lanyard_telemetry::metrics::{Counter, Gauge, Registry, register};
use prometheus_client::metrics::family::Family;

/// The interface and the protocol, and sometimes a reason.
pub type Labels = Vec<(&'static str, String)>;

#[derive(Clone, Debug)]
pub struct Metrics {
    pub received: Family<Labels, Counter>,
    pub dropped: Family<Labels, Counter>,
    pub sent: Family<Labels, Counter>,
    pub send_failures: Family<Labels, Counter>,
    pub hearing: Family<Labels, Gauge>,
    pub multicast_lost: Family<Labels, Gauge>,
}

impl Metrics {
    pub fn new(registry: &mut Registry) -> Self {
        Self {
            received: register(registry, "packets_received", "Datagrams received"),
            dropped: register(registry, "packets_dropped", "Datagrams that had no effect"),
            sent: register(registry, "packets_sent", "Datagrams sent"),
            send_failures: register(registry, "packet_send_failures", "Datagrams that the kernel refused to send"),
            hearing: register(registry, "hearing_others", "1 while multicast from other hosts arrives"),
            multicast_lost: register(registry, "multicast_lost", "1 while peers that are still there go unheard"),
        }
    }
}
