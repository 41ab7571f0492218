//! What the parts of the reflector read, and where they report.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use lanyard_cluster::internals::{Coverage, Scope};
use lanyard_telemetry::Readiness;
use tokio::sync::watch;

use super::identity::Hearing;
use super::metrics::Metrics;
use crate::net::{Attached, Problem, Reports};
use crate::peers::Table;

#[derive(Clone)]
pub struct Inputs {
    pub table: Arc<Table>,
    pub reports: Reports,
    pub attached: watch::Receiver<Attached>,
    pub hearing: Hearing,
    /// Each protocol that `--protocols` has turned on.
    pub scopes: BTreeMap<String, Scope>,
    /// When this process started.
    pub started: Instant,
    pub readiness: Readiness,
    pub metrics: Metrics,
}

impl Inputs {
    /// What this sidecar hears now.
    pub fn coverage(&self) -> Coverage {
        let mut coverage = Coverage {
            uptime_ms: self.started.elapsed().as_millis() as u64,
            protocols: self.scopes.clone(),
            networks: BTreeMap::new(),
            ignore: self.table.hash_of_ignore_rules(),
            peer_timeout_ms: self.hearing.peer_timeout().as_millis() as u64,
        };
        let attached = self.attached.borrow().clone();
        for (subnet, up) in attached {
            let listeners = coverage.networks.entry(self.table.network_name(subnet)).or_default();
            for &protocol in &self.reports.selection().on {
                let has_sockets = !matches!(self.reports.problem(subnet, protocol), Some(Problem::Socket(_)));
                if up.is_some() && has_sockets {
                    listeners.insert(protocol.to_owned(), self.table.count(subnet, protocol));
                }
            }
        }
        coverage
    }
}
