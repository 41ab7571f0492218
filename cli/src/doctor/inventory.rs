//! What the Devices say of themselves.

use kube::{Client, ResourceExt};
use lanyard_crds::{CONFLICT, Device, LABEL_CONFLICT};

use super::finding::{Finding, Findings};
use crate::cluster;
use crate::device::{explanation, is_pending, time_in_state};
use crate::text::{counted, first_names};

/// Up to this many Devices that are down have a finding each. More share one, which has room for only their names.
const MAX_DESCRIBED: usize = 5;
/// The most Devices that one finding names.
const MAX_NAMED: usize = 100;
const PENDING_FIX: &str = "check that an operator of this release leads, and that it may list Devices";

/// Finds the Devices that are down, or in conflict.
pub async fn check(client: &Client) -> Findings {
    let all: Vec<Device> = cluster::all_if_installed(client).await?;
    let (pending, judged): (Vec<&Device>, Vec<&Device>) = all.iter().partition(|device| is_pending(device));
    let down: Vec<&Device> = judged.iter().copied().filter(|device| !device.is_ready()).collect();
    let mut findings = Vec::new();
    if down.len() <= MAX_DESCRIBED {
        findings.extend(down.iter().map(|device| state(device)));
    } else {
        let what = format!("{} are down: {}.", counted(down.len(), "Device"), names(&down));
        findings.push(Finding::fault(
            what,
            "see kubectl lanyard devices, and follow one with: kubectl lanyard doctor NAME",
        ));
    }
    if !pending.is_empty() {
        let what = format!("The operator has not taken up {}: {}.", counted(pending.len(), "Device"), names(&pending));
        findings.push(Finding::fault(what, PENDING_FIX));
    }
    findings.extend(judged.iter().flat_map(|device| conflicts(device)));
    Finding::or_good(findings, format!("{}, none down.", counted(all.len(), "Device")))
}

/// Whether one Device is Ready.
pub fn state(device: &Device) -> Finding {
    let name = device.name_any();
    let explanation = explanation(device);
    if is_pending(device) {
        return Finding::fault(format!("The operator has not taken up the Device {name}."), PENDING_FIX);
    }
    if device.is_ready() {
        return Finding::Good(format!("The Device {name} is Ready. {explanation}"));
    }
    let address = device.status.as_ref().map_or("", |status| &status.address);
    match time_in_state(device) {
        Some(time) if !address.is_empty() => Finding::fault(
            format!("The Device {name} has been down for {time}. {explanation}"),
            format!(
                "check its power and its cable, and follow its last address with: kubectl lanyard doctor {address}"
            ),
        ),
        _ => Finding::fault(
            format!("The Device {name} is down. {explanation}"),
            "switch it on; if it is on, compare its spec.match with: kubectl lanyard declare ADDRESS",
        ),
    }
}

/// A warning for each conflict that a Device has.
pub fn conflicts(device: &Device) -> Vec<Finding> {
    let Some(status) = &device.status else { return Vec::new() };
    let fixes = [
        (CONFLICT, "unless that is its spare, narrow the Device's spec.match"),
        (LABEL_CONFLICT, "keep each label in one place: on the Device, or on the PeerNode"),
    ];
    let warning = |(kind, fix)| {
        let condition = status.condition(kind).filter(|condition| condition.status == "True")?;
        Some(Finding::warning(format!("The Device {}: {}", device.name_any(), condition.message), fix))
    };
    fixes.into_iter().filter_map(warning).collect()
}

fn names(devices: &[&Device]) -> String {
    first_names(devices.iter().map(|device| device.name_any()), MAX_NAMED)
}
