//! What `doctor` is told of how well this sidecar hears and writes. It travels as annotations on its Lease.

use std::collections::BTreeMap;
use std::time::Instant;

use lanyard_cluster::{SidecarDetail, SidecarReport, Unlisted, WriteReport};

use super::shell::Inputs;
use crate::net::Report;

/// The annotations, as they are now.
pub fn annotations(
    inputs: &Inputs,
    node: Option<String>,
    writes: &WriteReport,
    blocked: &[Unlisted],
) -> BTreeMap<String, String> {
    let now = Instant::now();
    let reports = inputs.reports.all();
    let annotations = [
        (SidecarReport::ANNOTATION, serde_json::to_string(&summary(inputs, &reports, now, node))),
        (SidecarDetail::ANNOTATION, serde_json::to_string(&detail(inputs, &reports, blocked))),
        (WriteReport::ANNOTATION, serde_json::to_string(writes)),
    ];
    annotations.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value.ok()?))).collect()
}

fn summary(inputs: &Inputs, reports: &[Report], now: Instant, node: Option<String>) -> SidecarReport {
    let reports = reports.iter().take(SidecarReport::MAX_LISTENERS);
    let listeners = reports.map(|report| report.summary(now, inputs.hearing.protocols.contains(&report.protocol)));
    let has_interface = inputs.attached.borrow().values().any(Option::is_some);
    SidecarReport { node, has_link: has_interface, listeners: listeners.collect() }
}

fn detail(inputs: &Inputs, reports: &[Report], blocked: &[Unlisted]) -> SidecarDetail {
    let mut detail = SidecarDetail::default();
    detail.networks = inputs.reports.networks();
    detail.protocols_off = inputs.reports.selection().off.iter().map(ToString::to_string).collect();
    detail.waiting_writes = inputs.metrics.unreflected.get().unsigned_abs();
    let mut unlisted = inputs.table.unlisted(reports);
    unlisted.extend_from_slice(blocked);
    detail.set_unlisted(unlisted);
    detail
}
