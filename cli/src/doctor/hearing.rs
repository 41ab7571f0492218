//! What the sidecars say of their networks.

use std::collections::BTreeMap;

use lanyard_cluster::{Fault, Listener};
use lanyard_terminal::joined;

use super::finding::{Finding, Findings};
use super::installation::Sidecar;
use crate::text::counted;

const NO_REPORT: &str = "No sidecar has reported.";
const NEVER_HEARD_FIX: &str = "if there should be devices, check that they are on this interface's VLAN, that the pod \
    has the host network, and that no firewall drops the protocol's UDP port";
const NO_LONGER_HEARD_FIX: &str = "if the devices are still on, the switch does IGMP snooping on a LAN with no IGMP \
    querier; turn its querier on";

/// Finds the sidecars that cannot listen, or that hear no other host.
pub fn silence(sidecars: &[Sidecar]) -> Findings {
    let mut findings = Vec::new();
    for sidecar in sidecars {
        if !sidecar.report.has_link {
            let fix =
                "bring an interface up with an IPv4 address, or name the right one in the chart's sidecar.interfaces";
            findings.push(Finding::fault(format!("{} has no interface to listen on.", sidecar.subject()), fix));
        }
        let mut by_network: BTreeMap<String, Vec<&Listener>> = BTreeMap::new();
        for listener in &sidecar.report.listeners {
            by_network.entry(format!("{} ({})", listener.interface, listener.subnet)).or_default().push(listener);
        }
        for (network, listeners) in by_network {
            let stopped = listeners.iter().filter(|listener| listener.fault == Some(Fault::NoLongerHeard));
            let stopped = joined(stopped.map(|listener| &listener.protocol));
            if !stopped.is_empty() {
                let what = format!("{} has stopped hearing other hosts on {network}, by {stopped}.", sidecar.subject());
                findings.push(Finding::fault(what, NO_LONGER_HEARD_FIX));
            }
            for listener in listeners {
                if let Some(Fault::Socket(reason)) = &listener.fault {
                    let what = format!("{} cannot listen for {} on {network}.", sidecar.subject(), listener.protocol);
                    findings.push(Finding::fault(what, reason));
                }
            }
        }
    }
    findings.extend(never_heard(sidecars));
    Finding::or_good(
        findings,
        if sidecars.is_empty() { NO_REPORT } else { "No sidecar has stopped hearing its peers." },
    )
}

/// One warning for the sidecars that have heard nobody on any of their networks. That is no fault, because a Node
/// need not be on a LAN with devices.
fn never_heard(sidecars: &[Sidecar]) -> Option<Finding> {
    let mut lonely = Vec::new();
    for sidecar in sidecars {
        let listeners = &sidecar.report.listeners;
        let silent: Vec<&Listener> = listeners.iter().filter(|it| it.fault == Some(Fault::NeverHeard)).collect();
        let is_silent = |listener: &Listener| silent.iter().any(|silent| silent.subnet == listener.subnet);
        if let Some(first) = silent.first()
            && listeners.iter().all(is_silent)
        {
            lonely.push((sidecar, *first));
        }
    }
    let (sidecar, Listener { interface, subnet, protocol, .. }) = lonely.first()?;
    let mut what =
        format!("{} has never heard another host on {interface} ({subnet}), by {protocol}.", sidecar.subject());
    if lonely.len() > 1 {
        what += &format!(" The same goes for {}.", counted(lonely.len() - 1, "other sidecar"));
    }
    Some(Finding::warning(what, NEVER_HEARD_FIX))
}

/// Finds the packets that the sidecars have lately refused.
pub fn refusals(sidecars: &[Sidecar]) -> Findings {
    // Every sidecar on a LAN refuses the same packets, so each reason is reported once for a subnet and a protocol.
    let mut senders = BTreeMap::new();
    for listener in sidecars.iter().flat_map(|sidecar| &sidecar.report.listeners) {
        for (reason, sender) in &listener.refused {
            senders.insert((&listener.subnet, &listener.protocol, reason), sender);
        }
    }
    let mut findings = Vec::new();
    for ((subnet, protocol, reason), sender) in senders {
        let what = format!("On {subnet}, {protocol} packets are dropped as {reason}, lately from {sender}.");
        findings.push(refusal(reason, what));
    }
    Finding::or_good(findings, if sidecars.is_empty() { NO_REPORT } else { "None was refused in the last 5 minutes." })
}

/// The finding for packets that are refused for `reason`. It is a fault if the reason has a known fix.
fn refusal(reason: &str, what: String) -> Finding {
    let fix = match reason {
        "unsigned" => "give that device the key in sidecar.keySecret, or use no key on this LAN",
        "forged" => "that device has another key or PIN than the sidecars; if it is not yours, find out whose it is",
        "stale" | "replayed" => "set that device's clock, or the Node's",
        "table_full" => "raise the chart's sidecar.maxPeers, unless that host is inventing peers",
        "version" => "upgrade Lanyard: that device speaks a newer version",
        _ => {
            let advice =
                "if that host is a device that you miss, the sidecar's log says what is wrong with its packets";
            return Finding::warning(what, advice);
        }
    };
    Finding::fault(what, fix)
}
