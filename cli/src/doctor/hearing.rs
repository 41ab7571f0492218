//! What the sidecars say of their networks.

use std::collections::BTreeMap;

use lanyard_cluster::{Fault, Listener};
use lanyard_terminal::joined;

use super::finding::{Finding, Findings};
use super::installation::Sidecar;

const NO_REPORT: &str = "No sidecar has reported.";
const NEVER_HEARD_FIX: &str = "check that the devices are on this interface's VLAN, that the pod has the host network, \
    and that no firewall drops the protocol's UDP port";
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
            if let Some(finding) = silence_on_network(sidecar, &network, &listeners) {
                findings.push(finding);
            }
            for listener in listeners {
                if let Some(Fault::Socket(reason)) = &listener.fault {
                    let what = format!("{} cannot listen for {} on {network}.", sidecar.subject(), listener.protocol);
                    findings.push(Finding::fault(what, reason));
                }
            }
        }
    }
    Finding::or_good(findings, if sidecars.is_empty() { NO_REPORT } else { "No sidecar reports silence." })
}

/// What a sidecar does not hear on one network. Silence is a fault only where it is total, because a management LAN,
/// or one protocol, may well have no traffic.
fn silence_on_network(sidecar: &Sidecar, network: &str, listeners: &[&Listener]) -> Option<Finding> {
    let subject = sidecar.subject();
    let stopped = protocols_with(listeners, &Fault::NoLongerHeard);
    if !stopped.is_empty() {
        let what = format!("{subject} has stopped hearing other hosts on {network}, by {stopped}.");
        let hears_nothing_here = listeners.iter().all(|listener| listener.fault.is_some());
        return Some(fault_or_warning(hears_nothing_here, what, NO_LONGER_HEARD_FIX));
    }
    let never_heard = protocols_with(listeners, &Fault::NeverHeard);
    if !never_heard.is_empty() {
        let what = format!("{subject} has never heard another host on {network}, by {never_heard}.");
        let hears_nothing_anywhere = sidecar.report.listeners.iter().all(|listener| listener.fault.is_some());
        return Some(fault_or_warning(hears_nothing_anywhere, what, NEVER_HEARD_FIX));
    }
    None
}

/// The protocols whose listeners have this fault, with commas between them.
fn protocols_with(listeners: &[&Listener], fault: &Fault) -> String {
    let faulty = listeners.iter().filter(|listener| listener.fault.as_ref() == Some(fault));
    joined(faulty.map(|listener| &listener.protocol))
}

fn fault_or_warning(is_fault: bool, what: String, fix: &str) -> Finding {
    if is_fault { Finding::fault(what, fix) } else { Finding::warning(what, fix) }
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
