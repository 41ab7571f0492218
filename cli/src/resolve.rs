//! `kubectl lanyard resolve`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

use kube::Client;
use lanyard_crds::{PeerAddress, PeerNode};
use lanyard_terminal::{joined, plain, styled};

use crate::{cluster, peers, text};

/// Says whether exactly one Ready peer has the address.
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
            let rows = found
                .iter()
                .map(|objects| peers::row(objects[0]))
                .map(|row| [0, 1, 2, 3, 8].map(|n| row[n].clone()).into());
            peers::table().write(&rows.collect::<Vec<_>>(), &mut anstream::stderr())?;
        }
    }
    Ok(matches!(&found[..], [objects] if objects[0].is_ready()))
}

/// Each peer that the text may mean, as its PeerNodes: one for each network. An Offline one counts only if none is Ready.
fn find<'a>(all: &'a [PeerNode], text: &str) -> Vec<Vec<&'a PeerNode>> {
    let same = |a: &str, b: &str| a.to_lowercase() == b.to_lowercase();
    let is_named = |peer: &PeerNode, name: &str| same(&PeerAddress::new(None, &peer.spec.name).to_string(), name);
    let dns_name = |peer: &'a PeerNode| peer.status.as_ref().map_or("", |status| &status.dns_name);
    // The most exact reading that fits any peer is the one that is meant.
    let readings: [&dyn Fn(&'a PeerNode) -> bool; 3] = [
        &|peer| text.split_once(':').is_some_and(|(site, name)| peers::is_at(peer, site) && is_named(peer, name)),
        &|peer| is_named(peer, text) || same(dns_name(peer), text.trim_end_matches('.')),
        &|peer| same(&PeerAddress::new(None, &peer.spec.name).instance, text),
    ];
    let matching = readings.iter().map(|fits| all.iter().filter(|peer| fits(peer)).collect::<Vec<_>>());
    let mut matching = matching.into_iter().find(|found| !found.is_empty()).unwrap_or_default();
    if matching.iter().any(|peer| peer.is_ready()) {
        matching.retain(|peer| peer.is_ready());
    }
    let mut by_name: BTreeMap<&str, Vec<&PeerNode>> = BTreeMap::new();
    matching.into_iter().for_each(|peer| by_name.entry(dns_name(peer)).or_default().push(peer));
    by_name.into_values().collect()
}

fn describe(objects: &[&PeerNode], out: &mut impl Write) -> std::io::Result<()> {
    // As in DNS, a gateway's address counts only where there is no nearer one.
    let hops = objects.iter().map(|object| object.spec.via.len()).min();
    let nearest: Vec<_> = objects.iter().filter(|object| Some(object.spec.via.len()) == hops).collect();
    let (row, spec) = (peers::row(nearest[0]), &nearest[0].spec);
    let addresses: BTreeSet<_> = nearest.iter().flat_map(|object| &object.spec.addresses).collect();
    let services = spec.reachable_services().map(|service| format!("{}={}", service.name, service.port));
    writeln!(out, "Address:   {}\nPhase:     {}", plain(&row[0]), styled(text::phase_style(&row[1]), &row[1]))?;
    let lines = [
        ("DNS name:", row[8].clone()),
        ("IP:", joined(addresses)),
        ("Services:", joined(services)),
        ("Via sites:", joined(&spec.via)),
    ];
    lines
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .try_for_each(|(label, value)| writeln!(out, "{label:10} {}", plain(value)))
}
