//! The steps before a device has a PeerNode. The sidecars' Leases are all that shows them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use lanyard_cluster::{AttachedNetwork, Fault};
use lanyard_crds::PeerNode;
use lanyard_terminal::joined;

use super::query::Query;
use crate::doctor::finding::Finding;
use crate::doctor::installation::Sidecar;
use crate::text::counted;

/// The most subnets that are named.
const MAX_NAMED: usize = 8;

/// Checks that some sidecar is on the subnet of `address`, or without an address, on any.
pub fn network(sidecars: &[Sidecar], address: Option<IpAddr>) -> Finding {
    let near = on_subnet(sidecars, address);
    if let Some((_, network)) = near.first() {
        let count = counted(near.iter().map(|(sidecar, _)| &sidecar.name).collect::<BTreeSet<_>>().len(), "sidecar");
        return Finding::Good(match address {
            Some(_) => format!("{} has {count}.", network.subnet),
            None => format!("{count} running."),
        });
    }
    let subnets: BTreeSet<String> = on_subnet(sidecars, None).into_iter().map(|(_, network)| network.subnet).collect();
    let Some(address) = address.filter(|_| !subnets.is_empty()) else {
        return Finding::fault("No sidecar is listening on any network.", "see why with: kubectl lanyard doctor");
    };
    let more = if subnets.len() > MAX_NAMED { " and more" } else { "" };
    let what = format!(
        "No Node is on the subnet of {address}. The sidecars are on {}{more}.",
        joined(subnets.iter().take(MAX_NAMED))
    );
    let fix = "give the device an address in one of those; or give a Node one in the device's subnet, and add that \
               interface to the chart's sidecar.interfaces if it is set";
    Finding::fault(what, fix)
}

/// What the sidecars have heard from the device and not listed. If it has a PeerNode, only its protocol counts.
pub fn unlisted(sidecars: &[Sidecar], query: &Query, address: Option<IpAddr>, peer: Option<&PeerNode>) -> Vec<Finding> {
    // Every sidecar on a LAN refuses the same, so each reason is given once.
    let mut findings = BTreeMap::new();
    for entry in sidecars.iter().filter_map(|sidecar| sidecar.detail.as_ref()).flat_map(|detail| &detail.unlisted) {
        for (sender, subjects) in &entry.senders {
            let is_named = subjects.iter().any(|subject| query.is_named_by(subject));
            let concerns_peer = |peer: &PeerNode| peer.spec.protocol == entry.protocol && entry.reason != "type_off";
            if !is_named && (Some(*sender) != address || !peer.is_none_or(concerns_peer)) {
                continue;
            }
            let verb = if entry.is_routine { "is not listed" } else { "is refused" };
            let names = if subjects.is_empty() { String::new() } else { format!(" as {}", subjects.join(", ")) };
            let what = format!(
                "{sender} is heard by {}{names}, and {verb}: {} ({}).",
                entry.protocol, entry.explanation, entry.reason
            );
            let key = (entry.is_routine, &entry.protocol, &entry.reason);
            findings.entry(key).or_insert_with(|| Finding::fault(what, &entry.remedy));
        }
    }
    findings.into_values().collect()
}

/// Names the suspects for a device of which nothing is known.
pub fn nothing_heard(sidecars: &[Sidecar], query: &Query, namespace: &str) -> Vec<Finding> {
    let near = on_subnet(sidecars, query.address());
    let what = match query {
        Query::Address(address) => format!("Nothing has been heard from {address}."),
        Query::Name(name) => format!("No peer is named {name}, and nothing of that name has been heard."),
    };
    let fix = match query {
        Query::Address(_) => "go through the suspects below. On a Node there, lanyard-sidecar scan shows what arrives",
        Query::Name(_) => "follow it by its address instead: kubectl lanyard doctor ADDRESS",
    };
    let mut findings = vec![Finding::fault(what, fix)];
    findings.extend(near.iter().find_map(|(sidecar, _)| incomplete_report(sidecar, namespace)));
    let Some((address, (sidecar, network))) = query.address().zip(near.first()) else { return findings };

    let is_off = |protocol: &&String| {
        near.iter().all(|(sidecar, _)| sidecar.detail.as_ref().is_some_and(|it| it.protocols_off.contains(protocol)))
    };
    let off = joined(sidecar.detail.iter().flat_map(|detail| &detail.protocols_off).filter(is_off));
    if !off.is_empty() {
        let fix = "if the device speaks one of them, add it to the chart's sidecar.protocols";
        findings.push(Finding::warning(format!("These protocols are off: {off}."), fix));
    }
    findings.push(multicast(sidecar, network));
    let AttachedNetwork { interface, rp_filter, .. } = network;
    findings.push(Finding::warning(
        format!("A firewall may drop what {address} sends."),
        format!("see whether it arrives with: tcpdump -ni {interface} udp and host {address}; then allow those ports"),
    ));
    if *rp_filter != 0 {
        findings.push(Finding::warning(
            format!("rp_filter is {rp_filter} on {interface}, which drops the device if it is routed another way."),
            format!("see ip route get {address}, or set sysctl -w net/ipv4/conf/{{all,{interface}}}/rp_filter=0"),
        ));
    }
    findings
}

/// Whether the network's multicast gets through at all.
fn multicast(sidecar: &Sidecar, network: &AttachedNetwork) -> Finding {
    let mut listeners = sidecar.report.listeners.iter().filter(|listener| listener.subnet == network.subnet);
    let subject = sidecar.subject();
    let what = match listeners.find_map(|listener| listener.fault.as_ref()) {
        Some(Fault::Socket(reason)) => return Finding::warning(format!("{subject} cannot listen there."), reason),
        Some(Fault::NoLongerHeard) => format!("{subject} has stopped hearing other hosts, as IGMP snooping can cause."),
        Some(Fault::NeverHeard) => {
            format!("{subject} hears no other host by some protocol, as IGMP snooping can cause.")
        }
        None => "A switch that does IGMP snooping may hold the device's multicast back.".to_owned(),
    };
    Finding::warning(what, "turn the switch's IGMP querier on for this VLAN, or its snooping off")
}

/// A warning if a sidecar may have heard the device without that showing here.
fn incomplete_report(sidecar: &Sidecar, namespace: &str) -> Option<Finding> {
    let subject = sidecar.subject();
    let scan = "run lanyard-sidecar scan on that Node";
    let Some(detail) = &sidecar.detail else {
        return Some(Finding::warning(format!("{subject} is too old to say what it has refused."), scan));
    };
    if detail.waiting_writes > 0 {
        let what = format!("{subject} has {} waiting.", counted(detail.waiting_writes as usize, "write"));
        let fix = format!("see why with: kubectl -n {namespace} logs -l app.kubernetes.io/component=sidecar");
        return Some(Finding::warning(what, fix));
    }
    detail.is_cut.then(|| Finding::warning(format!("{subject} has refused more senders than it can report."), scan))
}

/// Each network that holds `address`, with its sidecar. Without an IPv4 address, it is every network.
fn on_subnet(sidecars: &[Sidecar], address: Option<IpAddr>) -> Vec<(&Sidecar, AttachedNetwork)> {
    let holds_address = |network: &AttachedNetwork| match address {
        Some(address @ IpAddr::V4(_)) => network.subnet.parse().is_ok_and(|subnet: IpNet| subnet.contains(&address)),
        _ => true,
    };
    let mut found = Vec::new();
    for sidecar in sidecars {
        found.extend(networks(sidecar).into_iter().filter(holds_address).map(|network| (sidecar, network)));
    }
    found
}

fn networks(sidecar: &Sidecar) -> Vec<AttachedNetwork> {
    if let Some(detail) = &sidecar.detail {
        return detail.networks.clone();
    }
    let listeners = sidecar.report.listeners.iter();
    listeners.map(|listener| AttachedNetwork::new(listener.subnet.clone(), listener.interface.clone(), 0)).collect()
}
