//! `kubectl lanyard doctor ADDRESS-OR-NAME`: follows one device, and stops at the first broken step.

mod lan;
mod object;
mod query;
mod writes;

use std::io::Write;

use kube::Client;
use lanyard_crds::PeerNode;

use super::installation::Installation;
use super::report::Report;
use super::streams;
use super::zone;
use crate::cli::Doctor;
use crate::cluster;
use query::Query;

/// Prints each step, and says whether none is broken.
pub async fn follow(
    client: &Client,
    installation: &Installation,
    options: &Doctor,
    device: &str,
    mut report: Report<'_, impl Write>,
) -> anyhow::Result<bool> {
    const ADVICE: &str = "The device is in DNS.";
    let query = Query::new(device);
    let all: Vec<PeerNode> = cluster::all(client).await?;
    let sidecars = installation.reporting_sidecars();
    let peers = query.peers(&all);
    let ready: Vec<&PeerNode> = peers.iter().copied().filter(|peer| object::is_present(peer)).collect();

    let writers = installation.writers();
    let write_problems = writes::of_device(&writers, &query, &peers);
    if !write_problems.is_empty() {
        report.add("writes", Ok(write_problems))?;
    }
    if report.has_fault() {
        return report.finish(ADVICE);
    }

    if ready.is_empty() {
        // The steps on the LAN are what keeps a known device Offline, too.
        let last_address = peers.iter().find_map(|peer| peer.spec.addresses.first().copied());
        let address = query.address().or(last_address);
        let unlisted = lan::unlisted(&sidecars, &query, address, peers.first().copied());
        if unlisted.is_empty() {
            report.add("network", Ok(vec![lan::network(&sidecars, address)]))?;
        } else {
            report.add("heard", Ok(unlisted))?;
        }
        if !report.has_fault() && peers.is_empty() {
            let mut findings = lan::nothing_heard(&sidecars, &query, &installation.namespace);
            findings.splice(1..1, writes::of_unnamed_peers(&writers));
            report.add("heard", Ok(findings))?;
        } else if !report.has_fault() {
            report.add("object", Ok(peers.iter().map(|peer| object::offline(peer)).collect()))?;
        }
        return report.finish(ADVICE);
    }

    report.add("object", Ok(ready.iter().flat_map(|peer| object::present(peer, &query)).collect()))?;
    if ready.iter().any(|peer| peer.status.is_none()) {
        report.add("operator", installation.operator())?;
    }
    if !report.has_fault() {
        report.add("name", Ok(ready.iter().map(|peer| object::name(peer, &query)).collect()))?;
    }
    for &peer in &ready {
        if !report.has_fault() {
            report.add("DNS", zone::check(client, installation, options, std::slice::from_ref(peer)).await)?;
        }
    }
    if !report.has_fault() && ready.iter().any(|peer| streams::concerns(peer)) {
        report.add("streams", streams::check(ready))?;
    }
    report.finish(ADVICE)
}
