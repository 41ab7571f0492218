//! Builds a Device's status, and says what a change in it means to a person.

use kube::ResourceExt;
use lanyard_crds::{CONFLICT, Device, DeviceStatus, LABEL_CONFLICT, PeerNode, READY};

use super::labels;
use super::record::MAX_CANDIDATES;
use crate::events::Notice;
use crate::status::Conditions;
use crate::time::Now;

/// The most other peers that a condition names.
const MAX_NAMED: usize = 3;

/// What has been worked out for one Device.
pub struct StatusInputs<'a> {
    pub dns_name: String,
    /// The peers that it holds, the one that answers first.
    pub held: Vec<&'a PeerNode>,
    /// The Ready peers of other machines that match it, and that no Device holds.
    pub rivals: Vec<&'a PeerNode>,
    /// A Ready peer that matches it, and the other Device that holds that peer.
    pub taken: Option<(&'a PeerNode, &'a str)>,
    /// Whether more peers match it than are considered.
    pub is_too_broad: bool,
}

/// The status that `device` should have.
pub fn desired(device: &Device, inputs: StatusInputs<'_>, now: Now) -> DeviceStatus {
    let answering = inputs.held.first().copied().filter(|peer| peer.is_ready());
    let mut status = device.status.clone().unwrap_or_default();
    if answering.is_some() != status.holds(READY) {
        status.last_ready_time = Some(now.stamp());
    }
    status.peer = answering.map(ResourceExt::name_any).unwrap_or_default();
    status.peers = inputs.held.iter().map(|peer| peer.name_any()).collect();
    if let Some(peer) = answering {
        let addresses: Vec<String> = peer.spec.addresses.iter().map(ToString::to_string).collect();
        if !addresses.contains(&status.address) {
            status.address = addresses.into_iter().next().unwrap_or_default();
        }
    }
    status.observed_generation = device.metadata.generation;

    let (reason, message) = readiness(&inputs, status.last_ready_time.is_some());
    let mut conditions = Conditions { list: &mut status.conditions, metadata: &device.metadata, now };
    conditions.set(READY, answering.is_some(), reason, &message);
    match conflict(&inputs) {
        Some((reason, message)) => conditions.set(CONFLICT, true, reason, &message),
        None => conditions.set(CONFLICT, false, "Unique", "No other machine matches."),
    }
    match labels::conflict(device, &inputs.held) {
        Some(message) => conditions.set(LABEL_CONFLICT, true, "LabelNotGiven", &message),
        None => conditions.set(LABEL_CONFLICT, false, "LabelsGiven", "No peer has another value."),
    }
    status.dns_name = inputs.dns_name;
    status
}

/// The reason and the message of the condition Ready.
fn readiness(inputs: &StatusInputs<'_>, has_been_ready: bool) -> (&'static str, String) {
    match (inputs.held.first(), inputs.taken) {
        (Some(peer), _) if peer.is_ready() => ("PeerReady", format!("The peer {} is Ready.", peer.spec.name)),
        (_, Some((peer, holder))) => {
            ("PeerTaken", format!("{} matches, but belongs to the Device {holder}.", described(peer)))
        }
        (Some(peer), None) => ("PeerOffline", format!("The peer {} is Offline.", peer.spec.name)),
        (None, None) if has_been_ready => ("NoPeer", "No peer matches any more.".to_owned()),
        (None, None) => ("NeverSeen", "No peer has matched yet.".to_owned()),
    }
}

/// The reason and the message of the condition Conflict, if it holds.
fn conflict(inputs: &StatusInputs<'_>) -> Option<(&'static str, String)> {
    if inputs.is_too_broad {
        let message = format!("At least {MAX_CANDIDATES} peers match, and no more are considered. Narrow the match.");
        return Some(("TooManyMatches", message));
    }
    if inputs.rivals.is_empty() {
        return None;
    }
    let named: Vec<String> = inputs.rivals.iter().take(MAX_NAMED).map(|peer| described(peer)).collect();
    let more = if inputs.rivals.len() > MAX_NAMED { ", and more" } else { "" };
    let message = format!("Another machine matches, and takes over if this one fails: {}{more}.", named.join(", "));
    Some(("AnotherMatches", message))
}

fn described(peer: &PeerNode) -> String {
    let place = peer.spec.addresses.first().map(|address| format!(" at {address}")).unwrap_or_default();
    format!("{}{place} (PeerNode {})", peer.spec.name, peer.name_any())
}

/// The Events for a change of status.
pub fn notices(old: Option<&DeviceStatus>, new: &DeviceStatus) -> Vec<Notice> {
    let blank = DeviceStatus::default();
    let old = old.unwrap_or(&blank);
    let message = |kind| new.condition(kind).map_or("", |condition| &condition.message);
    let mut notices = Vec::new();
    match (old.holds(READY), new.holds(READY)) {
        (false, true) => notices.push(Notice::normal("Ready", message(READY))),
        (true, false) => notices.push(Notice::warning("Down", message(READY))),
        _ => {}
    }
    let is_other_machine = !old.peers.iter().any(|peer| new.peers.contains(peer));
    if let Some(earlier) = old.peers.first()
        && is_other_machine
        && new.holds(READY)
    {
        notices.push(Notice::normal("Replaced", format!("The PeerNode {} has taken over from {earlier}.", new.peer)));
    }
    if !old.address.is_empty() && !new.address.is_empty() && old.address != new.address {
        let note = format!("The address has changed from {} to {}.", old.address, new.address);
        notices.push(Notice::normal("AddressChanged", note));
    }
    for kind in [CONFLICT, LABEL_CONFLICT] {
        if new.holds(kind) && !old.holds(kind) {
            notices.push(Notice::warning(kind, message(kind)));
        }
    }
    notices
}
