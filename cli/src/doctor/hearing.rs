//! What the sidecars say of their networks.

use std::collections::BTreeMap;

use lanyard_cluster::{Fault, Listener, SidecarReport};
use lanyard_terminal::joined;

use super::{Finding, Findings};

const NO_REPORT: &str = "No sidecar has reported.";
const NEVER_HEARD: &str = "check that the devices are on this interface's VLAN, that the pod has the host network, and \
    that no firewall drops the protocol's UDP port";
const NO_LONGER_HEARD: &str = "if the devices are still on, the switch does IGMP snooping on a LAN with no IGMP \
    querier; turn its querier on";

type Reports = [(String, SidecarReport)];

fn who((name, report): &(String, SidecarReport)) -> String {
    report.node.as_ref().map_or_else(|| format!("The sidecar {name}"), |node| format!("The sidecar on {node}"))
}

/// Silence is a fault only where it is total: a management LAN, or one protocol, may well have nothing to say.
pub fn silence(reports: &Reports) -> Findings {
    let mut findings = Vec::new();
    for sidecar @ (_, report) in reports {
        if !report.has_link {
            let fix =
                "bring an interface up with an IPv4 address, or name the right one in the chart's sidecar.interfaces";
            findings.push(Finding::fault(format!("{} has no interface to listen on.", who(sidecar)), fix));
        }
        let mut by_network: BTreeMap<String, Vec<&Listener>> = BTreeMap::new();
        for listener in &report.listeners {
            by_network.entry(format!("{} ({})", listener.interface, listener.subnet)).or_default().push(listener);
        }
        let is_deaf = report.listeners.iter().all(|listener| listener.fault.is_some());
        for (network, listeners) in by_network {
            let with = |fault: Fault| {
                joined(listeners.iter().filter(|each| each.fault.as_ref() == Some(&fault)).map(|each| &each.protocol))
            };
            let is_silent = listeners.iter().all(|listener| listener.fault.is_some());
            let level = |is_fault, what: String, fix: &str| {
                if is_fault { Finding::fault(what, fix) } else { Finding::warning(what, fix) }
            };
            let (stopped, never) = (with(Fault::NoLongerHeard), with(Fault::NeverHeard));
            if !stopped.is_empty() {
                findings.push(level(
                    is_silent,
                    format!("{} has stopped hearing other hosts on {network}, by {stopped}.", who(sidecar)),
                    NO_LONGER_HEARD,
                ));
            } else if !never.is_empty() {
                findings.push(level(
                    is_deaf,
                    format!("{} has never heard another host on {network}, by {never}.", who(sidecar)),
                    NEVER_HEARD,
                ));
            }
            for listener in listeners {
                if let Some(Fault::Socket(reason)) = &listener.fault {
                    findings.push(Finding::fault(
                        format!("{} cannot listen for {} on {network}.", who(sidecar), listener.protocol),
                        reason,
                    ));
                }
            }
        }
    }
    Finding::or_good(findings, if reports.is_empty() { NO_REPORT } else { "No sidecar reports silence." })
}

pub fn refusals(reports: &Reports) -> Findings {
    // Every sidecar on a LAN refuses the same packets.
    let mut senders = BTreeMap::new();
    for listener in reports.iter().flat_map(|(_, report)| &report.listeners) {
        senders.extend(
            listener.refused.iter().map(|(reason, sender)| ((&listener.subnet, &listener.protocol, reason), sender)),
        );
    }
    let finding = |((subnet, protocol, reason), sender): ((&String, &String, &String), &String)| {
        let what = format!("On {subnet}, {protocol} packets are dropped as {reason}, lately from {sender}.");
        match &**reason {
            "unsigned" => {
                Finding::fault(what, "give that device the key in sidecar.keySecret, or use no key on this LAN")
            }
            "forged" => Finding::fault(
                what,
                "that device has another key or PIN than the sidecars; if it is not yours, find out whose it is",
            ),
            "stale" | "replayed" => Finding::fault(what, "set that device's clock, or the Node's"),
            "table_full" => {
                Finding::fault(what, "raise the chart's sidecar.maxPeers, unless that host is inventing peers")
            }
            "version" => Finding::fault(what, "upgrade Lanyard: that device speaks a newer version"),
            _ => Finding::warning(
                what,
                "if that host is a device that you miss, the sidecar's log says what is wrong with its packets",
            ),
        }
    };
    Finding::or_good(
        senders.into_iter().map(finding).collect(),
        if reports.is_empty() { NO_REPORT } else { "None was refused in the last 5 minutes." },
    )
}
