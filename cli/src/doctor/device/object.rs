//! The steps that a device's PeerNode shows.

use kube::ResourceExt;
use lanyard_crds::{PeerNode, Phase, Presence};
use lanyard_terminal::joined;

use super::query::Query;
use crate::doctor::finding::Finding;
use crate::doctor::objects::name_conflict;
use crate::peer::phase_of;
use crate::text::age;

/// Whether the peer is Ready, or would be if an operator had seen it.
pub fn is_present(peer: &PeerNode) -> bool {
    peer.is_ready() || (peer.status.is_none() && peer.spec.presence == Presence::Present)
}

/// Says why a peer is Offline.
pub fn offline(peer: &PeerNode) -> Finding {
    let since = peer.status.as_ref().and_then(|status| status.phase_since.as_ref());
    let since = since.map_or(String::new(), |since| format!(" for {}", age(since.0)));
    let addresses = joined(&peer.spec.addresses);
    let (cause, fix) = match peer.spec.presence {
        Presence::Departed => ("it said goodbye", "start the device or its program again".to_owned()),
        Presence::Lost => (
            "it fell silent",
            format!(
                "from a Node on its LAN, ping {addresses}. If it answers, look for a switch that does IGMP snooping \
                 with no querier, and run: lanyard-sidecar scan"
            ),
        ),
        Presence::Present => ("its sidecar is gone", "start a sidecar there; see kubectl lanyard doctor".to_owned()),
    };
    Finding::fault(format!("{} has been Offline{since}: {cause}.", described(peer)), fix)
}

/// Says how a peer that is present stands.
pub fn present(peer: &PeerNode, query: &Query) -> Vec<Finding> {
    let subject = described(peer);
    let mut findings = vec![match phase_of(peer) {
        Some(Phase::Online) => Finding::Good(format!("{subject} is Online, at {}.", joined(&peer.spec.addresses))),
        Some(Phase::Unknown) => Finding::warning(
            format!("{subject} is still served, but no live sidecar vouches for it."),
            "start a sidecar on its network; see kubectl lanyard doctor",
        ),
        Some(_) => Finding::warning(
            format!("{subject} is still served, but has just fallen silent."),
            "see what becomes of it with: kubectl lanyard peers --watch",
        ),
        None => Finding::fault(format!("{subject} has no status yet."), "see kubectl lanyard doctor"),
    }];
    if peer.spec.addresses.is_empty() {
        let fix = format!("give it one with: kubectl edit peernode {}", peer.name_any());
        findings.push(Finding::fault(format!("{subject} has no address."), fix));
    } else if let Some(address) = query.address()
        && !peer.spec.addresses.contains(&address)
    {
        let what = format!("It also advertises {address}, which is not on the network where it is heard.");
        findings.push(Finding::warning(what, format!("use {}", joined(&peer.spec.addresses))));
    }
    findings
}

/// Says whether a Ready peer has the DNS name that one would expect.
pub fn name(peer: &PeerNode, query: &Query) -> Finding {
    let dns_name = peer.dns_name();
    if let Some(conflict) = name_conflict(peer) {
        return conflict;
    }
    if query.is_other_name_than(dns_name) {
        let what = format!("{} is Ready, but under another name than {query}.", peer.spec.name);
        return Finding::fault(what, format!("use {dns_name}"));
    }
    Finding::Good(format!("{} is {dns_name}.", peer.spec.name))
}

fn described(peer: &PeerNode) -> String {
    format!("{} ({}, PeerNode {})", peer.spec.name, peer.spec.protocol, peer.name_any())
}
