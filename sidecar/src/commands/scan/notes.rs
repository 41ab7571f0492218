//! What a scan says beside its list. It all goes to standard error, so that the list can be piped.

use std::io::Write;
use std::time::Duration;

use ipnet::Ipv4Net;
use lanyard_cluster::Unlisted;
use lanyard_discovery::announce::DEFAULT_INTERVAL;
use lanyard_terminal::plain;

use crate::net::{Report, Reports};
use crate::protocols;

/// The most networks, and the most senders for one reason, that are named.
const MAX_NAMED: usize = 20;

pub fn print(lines: Vec<String>) {
    let mut errors = std::io::stderr().lock();
    for line in lines {
        // A note that nobody reads is no reason to fail.
        let _ = writeln!(errors, "{}", plain(&line));
    }
}

/// Says that the scan has begun, and where.
pub fn listening(subnets: &[Ipv4Net], protocols: &[&str], time: Duration) -> Vec<String> {
    let place = match subnets.len() {
        0 => "no network yet".to_owned(),
        1..=MAX_NAMED => subnets.iter().map(Ipv4Net::to_string).collect::<Vec<_>>().join(", "),
        count => format!("{count} networks"),
    };
    let how_long = if time == Duration::MAX { "until interrupted".to_owned() } else { format!("for {time:?}") };
    vec![format!("Listening {how_long} on {place}, by {}.", protocols.join(", "))]
}

/// Says for each protocol and network why it may have heard no peers.
pub fn empty_result(reports: &Reports, unlisted: &[Unlisted], time: Duration) -> Vec<String> {
    if unlisted.iter().any(|entry| entry.reason == Unlisted::IGNORED) {
        return vec!["Every peer that was heard is ignored.".to_owned()];
    }
    let selection = reports.selection();
    let mut lines = vec!["No peers were heard.".to_owned()];
    for Report { protocol, interface, subnet, dropped, problem, .. } in reports.all() {
        if selection.off.contains(&protocol) {
            continue;
        }
        // A drop whose reason is a protocol's name is that protocol's traffic, on a port that the two share.
        let faults = dropped.iter().filter(|(reason, _)| !protocols::names().contains(reason));
        let counts: Vec<String> = faults.map(|(reason, count)| format!("{count} {reason}")).collect();
        let disabled_protocol = dropped.keys().find(|reason| selection.off.contains(reason));
        let finding = match (problem, disabled_protocol) {
            (Some(problem), _) => problem.to_string(),
            _ if !counts.is_empty() => format!("datagrams were dropped: {}", counts.join(", ")),
            (None, Some(other)) => format!("only another protocol was heard; try --protocols {other}"),
            (None, None) => "nothing announced itself".to_owned(),
        };
        lines.push(format!("  {protocol} on {interface} ({subnet}): {finding}"));
    }
    if time <= DEFAULT_INTERVAL {
        lines.push("A version 1 device speaks only every 5 s; listen for longer with --for.".to_owned());
    }
    lines
}

/// Says if the scan has ended before it knew whether two devices have one name.
pub fn held_back(reports: &Reports) -> Vec<String> {
    if reports.held_back() == 0 {
        return Vec::new();
    }
    vec!["A second sender has claimed the id of a listed peer. To see if there are two, listen for longer.".to_owned()]
}

/// Names what was heard and is not listed, with the reason and the remedy.
pub fn not_listed(mut entries: Vec<Unlisted>) -> Vec<String> {
    if entries.is_empty() {
        return Vec::new();
    }
    entries.sort_by_key(|entry| entry.is_routine);
    let mut lines = vec![String::new(), "Heard, but not listed:".to_owned()];
    for Unlisted { protocol, subnet, reason, explanation, remedy, senders, is_cut, .. } in entries {
        lines.push(format!("  {protocol} on {subnet}: {explanation} ({reason})"));
        for (sender, subjects) in senders.iter().take(MAX_NAMED) {
            lines.push(format!("    {sender:15}  {}", subjects.join(", ")).trim_end().to_owned());
        }
        if senders.len() > MAX_NAMED || is_cut {
            lines.push("    and more".to_owned());
        }
        lines.push(format!("    Fix: {remedy}"));
    }
    lines
}

/// Names the interfaces on which the kernel drops what a device in another subnet sends, before any program hears it.
pub fn filtered_by_kernel(reports: &Reports) -> Vec<String> {
    const STRICT: u8 = 1;
    let strict = reports.networks().into_iter().filter(|network| network.rp_filter == STRICT);
    let mut interfaces: Vec<String> = strict.map(|network| network.interface).collect();
    interfaces.sort();
    interfaces.dedup();
    interfaces.truncate(MAX_NAMED);
    let Some(first) = interfaces.first() else { return Vec::new() };
    vec![
        String::new(),
        format!(
            "rp_filter is strict on {}, so a device in another subnet, such as 169.254.0.0/16, may go unheard.",
            interfaces.join(", ")
        ),
        format!("  Fix: sysctl -w net/ipv4/conf/{first}/rp_filter=2"),
    ]
}
