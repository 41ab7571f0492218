//! The step between a sidecar's hearing a device and its PeerNode's saying so.

use kube::ResourceExt;
use lanyard_cluster::{Cause, Subject};
use lanyard_crds::PeerNode;

use super::query::Query;
use crate::doctor::finding::Finding;
use crate::doctor::writes::{Writer, finding};

/// The problems that a daemon reports for the device itself, or for one of its `peers`.
pub fn of_device(writers: &[Writer], query: &Query, peers: &[&PeerNode]) -> Vec<Finding> {
    let is_device = |subject: &&Subject| {
        let is_peer = peers.iter().any(|peer| peer.name_any() == subject.name || peer.spec.name == subject.name);
        let is_at_address = subject.address.is_some() && subject.address == query.address();
        is_peer || is_at_address || query.is_peer_name(&subject.name)
    };
    let mut findings = Vec::new();
    for writer in writers {
        for problem in writer.report.problems.iter().filter(|problem| problem.kind == "PeerNode") {
            if let Some(subject) = problem.subjects.iter().find(is_device) {
                findings.push(finding(writer, problem, &format!("the PeerNode of {}", subject.name)));
            }
        }
    }
    findings
}

/// The refusals that may concern the device, because they are for more peers than a report can name.
pub fn of_unnamed_peers(writers: &[Writer]) -> Option<Finding> {
    let mut problems = writers.iter().flat_map(|writer| &writer.report.problems);
    let problem = problems.find(|problem| {
        problem.kind == "PeerNode" && problem.cause == Cause::Refused && problem.count > problem.subjects.len()
    })?;
    let what =
        format!("It may be one of {} peers whose PeerNodes cannot be written: {}", problem.count, problem.message);
    Some(Finding::warning(what, "see kubectl lanyard doctor"))
}
