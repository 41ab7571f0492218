//! `kubectl lanyard resolve`.

use std::collections::BTreeSet;
use std::io::Write;

use kube::{Client, ResourceExt};
use lanyard_crds::{Device, PeerNode};
use lanyard_terminal::{joined, plain, styled};

use crate::lookup::find;
use crate::row::{Row, peer_table, summary};
use crate::{cluster, device, text};

/// Describes the Device or the peer that has the address, and says whether exactly one Ready peer has it.
pub async fn run(client: &Client, address: &str, out: &mut impl Write) -> anyhow::Result<bool> {
    let (all, devices): (Vec<PeerNode>, Vec<Device>) =
        tokio::try_join!(cluster::all(client), cluster::all_if_readable(client))?;
    if let Some(device) = device::named(&devices, address) {
        return Ok(describe_device(device, &all, out)?);
    }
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

/// Prints a Device's state, and then where its peer is. It says whether the Device's name is in DNS.
fn describe_device(device: &Device, all: &[PeerNode], out: &mut impl Write) -> std::io::Result<bool> {
    let status = device.status.clone().unwrap_or_default();
    let state = device::state_of(device);
    let duration = device::time_in_state(device).map(|time| format!(" for {time}")).unwrap_or_default();
    writeln!(
        out,
        "Device:    {}",
        plain(&if status.dns_name.is_empty() { device.name_any() } else { status.dns_name })
    )?;
    let explanation = plain(device::explanation(device));
    writeln!(out, "State:     {}{duration}. {explanation}", styled(text::phase_style(state), state))?;
    let Some(&peer) = device::peers_of(device, all).first() else { return Ok(false) };
    // In DNS, the peer answers with its PeerNodes on every network.
    let is_same_peer = |other: &&PeerNode| other.dns_name() == peer.dns_name() && other.is_ready() == peer.is_ready();
    describe(&all.iter().filter(is_same_peer).collect::<Vec<_>>(), out)?;
    Ok(device.is_ready() && peer.is_ready())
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
