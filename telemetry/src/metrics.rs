//! Shorthand for declaring Prometheus metrics.

pub use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
pub use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Metric;
pub use prometheus_client::registry::Registry;

/// Metrics with `N` labels, whose values come from a fixed set.
pub type Labelled<M, const N: usize> = Family<[(&'static str, &'static str); N], M>;

/// Metrics with one label, whose value is the name of an object that a user has made.
pub type ByName<M> = Family<[(&'static str, String); 1], M>;

/// Makes a metric, and adds it to `registry`.
pub fn register<M: Metric + Default + Clone>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
