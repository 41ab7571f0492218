//! Builds a PeerWorkload's status, and says what a change in it means to a person.

use std::collections::BTreeMap;

use kube::ResourceExt;
use lanyard_crds::{PeerWorkloadStatus, READY, TOO_MANY_PEERS};

use super::assign::Name;
use super::deployment::Stored;
use super::state::{Listing, Record};
use crate::events::Notice;
use crate::status::Conditions;
use crate::time::Now;

/// The most characters of someone else's words in a condition.
const MAX_MESSAGE: usize = 1000;
const ALL_READY: &str = "AllReady";
const NO_PEERS: &str = "NoPeers";
const PODS_NOT_READY: &str = "PodsNotReady";

/// The status that a workload should have. It is `None` while that is not known yet.
pub fn desired(
    record: &Record,
    listing: Option<&Listing>,
    stored: &BTreeMap<Name, Stored>,
    now: Now,
) -> Option<PeerWorkloadStatus> {
    let object = &record.object;
    let assignment = &record.assignment;
    let (reason, message) = match (listing, &record.settings) {
        (None, _) => {
            let namespace = object.namespace().unwrap_or_default();
            ("NamespaceNotAllowed", format!("Add {namespace} to the Lanyard chart's value workloads.namespaces."))
        }
        (_, Err(problem)) => ("InvalidSpec", format!("No Deployment is changed until this is mended: {problem}")),
        (Some(Listing::Failed(error)), _) => ("CannotList", format!("The Deployments cannot be listed: {error}")),
        (Some(Listing::Done), _) if record.assigned_at.is_some() => progress(record, stored),
        (Some(_), _) => return None,
    };
    let count = |count: usize| i32::try_from(count).unwrap_or(i32::MAX);
    let mut status = object.status.clone().unwrap_or_default();
    status.matching_peers = count(assignment.machines);
    status.deployments = count(stored.len());
    status.ready_deployments = count(stored.values().filter(|stored| stored.is_ready).count());
    status.observed_generation = object.metadata.generation;

    let mut conditions = Conditions { list: &mut status.conditions, metadata: &object.metadata, now };
    let message: String = message.chars().take(MAX_MESSAGE).collect();
    conditions.set(READY, reason == ALL_READY, reason, &message);
    if assignment.left_out > 0 || count(assignment.machines) > object.spec.max_peers {
        conditions.set(TOO_MANY_PEERS, true, "MaxPeersReached", &excess(record));
    } else {
        conditions.set(TOO_MANY_PEERS, false, "WithinLimit", "No peer is left out because of maxPeers.");
    }
    Some(status)
}

/// The reason and the message of the condition Ready, for a workload that is being carried out.
fn progress(record: &Record, stored: &BTreeMap<Name, Stored>) -> (&'static str, String) {
    let assignment = &record.assignment;
    if let Some(refusal) = record.refusals.values().next() {
        return ("Refused", format!("A Deployment cannot be written: {}", refusal.message));
    }
    if let Some(failure) = stored.values().find_map(|stored| stored.pod_failure.as_ref()) {
        return ("PodsRefused", format!("A pod cannot be created: {failure}"));
    }
    if assignment.machines == 0 {
        return (NO_PEERS, "No Ready peer matches the selector.".to_owned());
    }
    if assignment.left_out > 0 {
        return (TOO_MANY_PEERS, excess(record));
    }
    let reason = if assignment.served == assignment.machines { ALL_READY } else { PODS_NOT_READY };
    (reason, format!("Peers with a Ready pod: {} of {}.", assignment.served, assignment.machines))
}

fn excess(record: &Record) -> String {
    format!(
        "maxPeers is {}. Matching peers: {}, of which {} without a Deployment.",
        record.object.spec.max_peers, record.assignment.machines, record.assignment.left_out
    )
}

/// A warning when the workload gets a trouble that someone must mend. A refused write has its own Event.
pub fn notices(old: Option<&PeerWorkloadStatus>, new: &PeerWorkloadStatus) -> Vec<Notice> {
    let ready = |status: &PeerWorkloadStatus| status.conditions.iter().find(|it| it.type_ == READY).cloned();
    let Some(new) = ready(new) else { return Vec::new() };
    let is_routine = [ALL_READY, NO_PEERS, PODS_NOT_READY, "Refused"].contains(&new.reason.as_str());
    if is_routine || old.and_then(ready).is_some_and(|old| old.reason == new.reason) {
        return Vec::new();
    }
    vec![Notice::warning("NotReady", format!("{}: {}", new.reason, new.message))]
}
