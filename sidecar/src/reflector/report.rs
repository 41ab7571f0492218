//! What the cluster is told of how well this sidecar hears and writes. It travels as annotations on its Lease.

use std::collections::BTreeMap;
use std::time::Instant;

use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{SidecarDetail, SidecarReport, Unlisted, WriteReport};

use super::identity::Identity;
use super::inputs::Inputs;
use crate::net::Report;

/// The annotations, as they are now. `rival` is another process that has this sidecar's name.
pub fn annotations(
    inputs: &Inputs,
    me: &Identity,
    writes: &WriteReport,
    blocked: &[Unlisted],
    rival: Option<&str>,
) -> BTreeMap<String, String> {
    let reports = inputs.reports.all();
    let summary = summary(inputs, &reports, Instant::now(), me.observer.node.clone());
    let mut detail = detail(inputs, &reports, blocked);
    detail.rival = rival.map(str::to_owned);
    let mut annotations = vec![
        (SidecarReport::ANNOTATION, serde_json::to_string(&summary)),
        (SidecarDetail::ANNOTATION, serde_json::to_string(&detail)),
        (WriteReport::ANNOTATION, serde_json::to_string(writes)),
    ];
    if me.is_lasting {
        annotations.push((Coverage::ANNOTATION, serde_json::to_string(&inputs.coverage())));
    }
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
