//! `kubectl lanyard resolve`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

use kube::Client;
use lanyard_crds::{PeerAddress, PeerNode};
use lanyard_terminal::{joined, plain, styled};

use crate::peer::{dns_name_of, is_at};
use crate::row::{Row, peer_table};
use crate::{cluster, text};

/// Describes the peer that has the address, and says whether exactly one Ready peer has it.
pub async fn run(client: &Client, address: &str, out: &mut impl Write) -> anyhow::Result<bool> {
    let all: Vec<PeerNode> = cluster::all(client).await?;
    let found = find(&all, address);
    match &found[..] {
        [] => eprintln!(
            "No peer has the address {}. Try `kubectl lanyard peers`, or `kubectl lanyard doctor`.",
            plain(address)
        ),
        [objects] => describe(objects, out)?,
        _ => {
            eprintln!("{} may be any of these. Put the site in front, or use the DNS name:", plain(address));
            let rows: Vec<Vec<String>> = found.iter().map(|objects| summary(objects[0])).collect();
            peer_table().write(&rows, &mut anstream::stderr())?;
        }
    }
    Ok(matches!(&found[..], [objects] if objects[0].is_ready()))
}

/// Each peer that the text may mean, as its PeerNodes: one for each network. A peer that is not Ready counts only if
/// none is.
fn find<'a>(all: &'a [PeerNode], text: &str) -> Vec<Vec<&'a PeerNode>> {
    let mut matching: Vec<&PeerNode> = Vec::new();
    // The most exact reading that fits any peer is the one that is meant.
    for fits in [is_site_and_name, is_name_or_dns_name, is_instance] {
        matching = all.iter().filter(|peer| fits(text, peer)).collect();
        if !matching.is_empty() {
            break;
        }
    }
    if matching.iter().any(|peer| peer.is_ready()) {
        matching.retain(|peer| peer.is_ready());
    }
    let mut by_dns_name: BTreeMap<&str, Vec<&PeerNode>> = BTreeMap::new();
    for peer in matching {
        by_dns_name.entry(dns_name_of(peer)).or_default().push(peer);
    }
    by_dns_name.into_values().collect()
}

/// Whether the text is the peer's `SITE:NAMESPACE:INSTANCE`.
fn is_site_and_name(text: &str, peer: &PeerNode) -> bool {
    text.split_once(':').is_some_and(|(site, name)| is_at(peer, site) && is_name(name, peer))
}

fn is_name_or_dns_name(text: &str, peer: &PeerNode) -> bool {
    is_name(text, peer) || equal_ignoring_case(text.trim_end_matches('.'), dns_name_of(peer))
}

/// Whether the text is the peer's `NAMESPACE:INSTANCE`.
fn is_name(text: &str, peer: &PeerNode) -> bool {
    equal_ignoring_case(text, &PeerAddress::new(None, &peer.spec.name).to_string())
}

/// Whether the text is the peer's `INSTANCE` alone.
fn is_instance(text: &str, peer: &PeerNode) -> bool {
    equal_ignoring_case(text, &PeerAddress::new(None, &peer.spec.name).instance)
}

fn equal_ignoring_case(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// The cells that tell a peer from the others that an address may mean.
fn summary(peer: &PeerNode) -> Vec<String> {
    let row = Row::of(peer);
    vec![row.address, row.phase, row.site, row.ip, row.dns_name]
}

/// Prints where one peer is. `objects` are its PeerNodes, of which there is at least one.
fn describe(objects: &[&PeerNode], out: &mut impl Write) -> std::io::Result<()> {
    // As in DNS, a gateway's address counts only where there is no nearer one.
    let fewest_hops = objects.iter().map(|object| object.spec.via.len()).min();
    let nearest: Vec<_> = objects.iter().filter(|object| Some(object.spec.via.len()) == fewest_hops).collect();
    let row = Row::of(nearest[0]);
    let spec = &nearest[0].spec;
    let addresses: BTreeSet<_> = nearest.iter().flat_map(|object| &object.spec.addresses).collect();
    let services = spec.reachable_services().map(|service| format!("{}={}", service.name, service.port));
    writeln!(out, "Address:   {}", plain(&row.address))?;
    writeln!(out, "Phase:     {}", styled(text::phase_style(&row.phase), &row.phase))?;
    let optional_lines = [
        ("DNS name:", row.dns_name),
        ("IP:", joined(addresses)),
        ("Services:", joined(services)),
        ("Via sites:", joined(&spec.via)),
    ];
    for (label, value) in optional_lines {
        if !value.is_empty() {
            writeln!(out, "{label:10} {}", plain(&value))?;
        }
    }
    Ok(())
}
