//! `kubectl lanyard resolve`.

use std::collections::BTreeSet;
use std::io::Write;

use kube::Client;
use lanyard_crds::PeerNode;
use lanyard_terminal::{joined, plain, styled};

use crate::lookup::find;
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
