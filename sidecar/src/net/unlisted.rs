//! Gathers what was heard and is not listed, for `scan`, the local API and `doctor`.

use std::collections::BTreeMap;
use std::time::Instant;

use lanyard_cluster::Unlisted;
use lanyard_discovery::Refusal;

use super::report::{REFUSAL_SHOWN, Report};

/// One entry for each protocol, network and reason that has lately had a refusal.
pub fn unlisted(reports: &[Report], now: Instant) -> Vec<Unlisted> {
    let mut all = Vec::new();
    for report in reports {
        all.extend(by_reason(report, &report.refusals, now));
        // Such a refusal has the name of the protocol that is off as its reason.
        for mut entry in by_reason(report, report.other_protocols.all(), now) {
            entry.protocol = std::mem::replace(&mut entry.reason, "protocol_off".to_owned());
            entry.explanation = "its protocol is off".to_owned();
            entry.remedy = format!("add {} to --protocols, or to the chart's sidecar.protocols", entry.protocol);
            all.push(entry);
        }
    }
    all
}

fn by_reason(report: &Report, refusals: &[Refusal], now: Instant) -> Vec<Unlisted> {
    let is_recent = |time: Instant| now < time + REFUSAL_SHOWN;
    let mut entries = BTreeMap::new();
    for refusal in refusals.iter().filter(|refusal| is_recent(refusal.heard)) {
        let entry = entries.entry(refusal.reason).or_insert_with(|| without_senders(report, refusal));
        entry.is_cut |= refusal.displaced_others.is_some_and(is_recent);
        entry.senders.entry(refusal.sender).or_default().extend(refusal.subject.as_deref().map(str::to_owned));
    }
    entries.into_values().collect()
}

fn without_senders(report: &Report, refusal: &Refusal) -> Unlisted {
    let mut entry = Unlisted::default();
    entry.protocol = report.protocol.to_owned();
    entry.subnet = report.subnet.to_string();
    entry.reason = refusal.reason.to_owned();
    entry.explanation = refusal.explanation.to_string();
    entry.remedy = refusal.remedy.unwrap_or_default().to_owned();
    entry.is_routine = refusal.is_routine;
    entry
}
