//! The devices that are heard, and that a setting or a hand-written object keeps from becoming peers.

use std::collections::BTreeSet;

use lanyard_cluster::Unlisted;

use super::finding::{Finding, Findings};
use super::installation::Sidecar;
use crate::text::{counted, first_names};

/// The most ignored devices that are named.
const MAX_NAMED: usize = 10;

/// Names the devices that are ignored, and warns of each that a hand-written PeerNode keeps out.
pub fn check(sidecars: &[Sidecar]) -> Findings {
    let mut findings = blocked(sidecars, |_| true);
    let ignored: BTreeSet<String> = with_reason(sidecars, Unlisted::IGNORED).flat_map(devices).collect();
    if !ignored.is_empty() {
        let count = counted(ignored.len(), "device");
        let names = first_names(ignored.into_iter(), MAX_NAMED);
        findings.push(Finding::Good(format!("{count} ignored, by --ignore: {names}.")));
    }
    Finding::or_good(findings, "No sidecar reports a device that is ignored or blocked.")
}

/// A warning for each peer that a hand-written PeerNode keeps out, of those whose entry `is_wanted`.
pub fn blocked(sidecars: &[Sidecar], is_wanted: impl Fn(&Unlisted) -> bool) -> Vec<Finding> {
    // Every sidecar on a LAN reports the same, so each is given once.
    let mut warnings = BTreeSet::new();
    for entry in with_reason(sidecars, Unlisted::HAND_WRITTEN).filter(|entry| is_wanted(entry)) {
        let what = |device| format!("{device} is heard by {}, but {}.", entry.protocol, entry.explanation);
        warnings.extend(devices(entry).map(|device| (what(device), &entry.remedy)));
    }
    warnings.into_iter().map(|(what, fix)| Finding::warning(what, fix)).collect()
}

fn with_reason<'a>(sidecars: &'a [Sidecar], reason: &str) -> impl Iterator<Item = &'a Unlisted> {
    let details = sidecars.iter().filter_map(|sidecar| sidecar.detail.as_ref());
    details.flat_map(|detail| &detail.unlisted).filter(move |entry| entry.reason == reason)
}

/// Each device of an entry, by its name and its address.
fn devices(entry: &Unlisted) -> impl Iterator<Item = String> {
    entry.senders.iter().flat_map(|(address, names)| names.iter().map(move |name| format!("{name} at {address}")))
}
