//! `kubectl lanyard doctor ADDRESS-OR-NAME`: follows one device, and stops at the first broken step.

mod lan;
mod object;
mod query;
mod writes;

use std::io::Write;

use kube::{Client, ResourceExt};
use lanyard_cluster::Unlisted;
use lanyard_crds::{Device, PeerNode};

use super::installation::Installation;
use super::report::Report;
use super::{inventory, kept_out, streams, zone};
use crate::cli::Doctor;
use crate::{cluster, device};
use query::Query;

const ADVICE: &str = "The device is in DNS.";

/// Prints each step, and says whether none is broken. A Device is followed by its peer, or else by its last address.
pub async fn follow(
    client: &Client,
    installation: &Installation,
    options: &Doctor,
    text: &str,
    mut report: Report<'_, impl Write>,
) -> anyhow::Result<bool> {
    let devices: Vec<Device> = cluster::all_if_readable(client).await?;
    let Some(device) = device::named(&devices, text) else {
        steps(client, installation, options, Query::new(text), &mut report).await?;
        return report.finish(ADVICE);
    };
    let status = device.status.clone().unwrap_or_default();
    if let Some(trace) = status.peers.iter().chain([&status.address]).find(|text| !text.is_empty()) {
        steps(client, installation, options, Query::new(trace), &mut report).await?;
    }
    let mut findings = inventory::conflicts(device);
    findings.insert(0, inventory::state(device));
    report.add("Device", Ok(findings))?;
    if !report.has_fault() {
        report.add("its name", zone::check(client, installation, options, Some(&status.dns_name)).await)?;
    }
    report.finish(ADVICE)
}

/// Reports each step from the LAN to DNS, up to the first that is broken.
async fn steps(
    client: &Client,
    installation: &Installation,
    options: &Doctor,
    query: Query,
    report: &mut Report<'_, impl Write>,
) -> anyhow::Result<()> {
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
        return Ok(());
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
        return Ok(());
    }

    let concerns_device = |entry: &Unlisted| {
        let is_at_address = query.address().is_some_and(|address| entry.senders.contains_key(&address));
        is_at_address || ready.iter().any(|peer| entry.remedy.ends_with(&format!(" {}", peer.name_any())))
    };
    report.add("heard", Ok(kept_out::blocked(&sidecars, concerns_device)))?;
    report.add("object", Ok(ready.iter().flat_map(|peer| object::present(peer, &query)).collect()))?;
    if ready.iter().any(|peer| peer.status.is_none()) {
        report.add("operator", installation.operator())?;
    }
    if !report.has_fault() {
        report.add("name", Ok(ready.iter().map(|peer| object::name(peer, &query)).collect()))?;
    }
    for &peer in &ready {
        if !report.has_fault() {
            report.add("DNS", zone::check(client, installation, options, Some(peer.dns_name())).await)?;
        }
    }
    if !report.has_fault() && ready.iter().any(|peer| streams::concerns(peer)) {
        report.add("streams", streams::check(ready))?;
    }
    Ok(())
}
