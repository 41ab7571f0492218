//! `kubectl lanyard declare`. It only prints; `kubectl apply` takes what it has printed.

mod entry;
mod machines;

use std::collections::{BTreeMap, HashSet};
use std::io::Write;
use std::net::IpAddr;

use kube::{Client, ResourceExt};
use lanyard_crds::names::{dns_label, short_hash};
use lanyard_crds::{Device, DeviceSpec, PeerAddress, PeerNode, Role, labels};
use lanyard_terminal::plain;

use crate::cli::Declare;
use crate::document::write_yaml;
use crate::filter::is_wanted;
use crate::peer::sort_key;
use crate::row::{peer_table, summary};
use crate::text::counted;
use crate::{cluster, lookup};
use entry::Entries;
use machines::{Machine, machines};

/// Prints the Devices. It returns `false` if there is none to print.
pub async fn run(client: &Client, options: &Declare, out: &mut impl Write) -> anyhow::Result<bool> {
    let (mut all, devices): (Vec<PeerNode>, Vec<Device>) =
        tokio::try_join!(cluster::all(client), cluster::all_if_readable(client))?;
    all.sort_by_cached_key(sort_key);
    let chosen = match &options.peer {
        Some(text) => named_machine(&all, text, options).into_iter().collect(),
        None => undeclared_machines(&all, options),
    };
    let entries = Entries::new(&all);
    let mut taken_names: HashSet<String> = devices.iter().map(ResourceExt::name_any).collect();
    for machine in &chosen {
        let name = options.name.clone().unwrap_or_else(|| free_name(machine[0], &taken_names));
        warn_of_clashes(machine, &name, &taken_names);
        let mut device = Device::new(&name, DeviceSpec::new(entries.of(machine)));
        device.metadata.labels = own_labels(machine);
        write_yaml(&device, out)?;
        taken_names.insert(name);
    }
    Ok(!chosen.is_empty())
}

/// The one machine that the text means, with the peer that it names first. If there is not exactly one, it says so.
fn named_machine<'a>(all: &'a [PeerNode], text: &str, options: &Declare) -> Option<Machine<'a>> {
    let wanted = all.iter().filter(|peer| is_wanted(peer, &options.filters));
    let named: Vec<&PeerNode> = match text.parse::<IpAddr>() {
        Ok(address) => lookup::ready_if_any(wanted.filter(|peer| peer.spec.addresses.contains(&address)).collect()),
        Err(_) => lookup::find_objects(wanted, text),
    };
    let is_named = |peer: &PeerNode| named.iter().any(|named| named.metadata.name == peer.metadata.name);
    let mut found = machines(all);
    found.retain(|machine| machine.iter().any(|peer| is_named(peer)));
    if found.len() > 1 {
        eprintln!("{} may be any of these. Put the site in front, or use the DNS name:", plain(text));
        let rows: Vec<Vec<String>> = found.iter().map(|machine| summary(machine[0])).collect();
        let _ = peer_table().write(&rows, &mut anstream::stderr());
        return None;
    }
    let Some(mut machine) = found.pop() else {
        eprintln!("No peer is {}. Try `kubectl lanyard peers`, or `kubectl lanyard doctor`.", plain(text));
        return None;
    };
    machine.sort_by_key(|peer| !is_named(peer));
    Some(machine)
}

/// The machines that pass the filters and belong in an inventory. It says how many it has left out.
fn undeclared_machines<'a>(all: &'a [PeerNode], options: &Declare) -> Vec<Machine<'a>> {
    let mut chosen = machines(all);
    chosen.retain(|machine| machine.iter().any(|peer| is_wanted(peer, &options.filters)));
    let mut leave_out = |reason: &str, applies: fn(&PeerNode) -> bool| {
        let count = chosen.extract_if(.., |machine| machine.iter().any(|peer| applies(peer))).count();
        if count > 0 {
            eprintln!("Left out, {reason}: {}.", counted(count, "machine"));
        }
    };
    leave_out("as already declared", |peer| peer.labels().contains_key(labels::DEVICE));
    leave_out("as a pod or a gateway", |peer| peer.spec.pod.is_some() || peer.spec.roles.contains(&Role::Gateway));
    if chosen.is_empty() {
        eprintln!("There is no peer to declare.");
    }
    chosen
}

/// The shortest name for a peer's Device that no other has.
fn free_name(peer: &PeerNode, taken: &HashSet<String>) -> String {
    let PeerAddress { namespace, instance, .. } = PeerAddress::new(None, &peer.spec.name);
    let with_namespace = format!("{namespace} {instance}");
    let with_site = format!("{} {with_namespace}", peer.site());
    let with_hash = dns_label(&format!("{instance} {}", short_hash(&[&peer.name_any()])));
    let mut names = [instance, with_namespace, with_site].map(|text| dns_label(&text)).into_iter();
    // Resolvers take a name that is only digits for an address.
    names.find(|name| !taken.contains(name) && name.parse::<u64>().is_err()).unwrap_or(with_hash)
}

fn warn_of_clashes(machine: &Machine<'_>, name: &str, taken_names: &HashSet<String>) {
    if taken_names.contains(name) {
        eprintln!("There is a Device {name} already, and applying this replaces its match.");
    }
    let mut holders = machine.iter().filter_map(|peer| peer.labels().get(labels::DEVICE));
    if let Some(holder) = holders.find(|holder| *holder != name) {
        eprintln!("The peer belongs to the Device {}, and stays with it until that is deleted.", plain(holder));
    }
}

/// The labels that people have put on the machine's PeerNodes. On its Device, they last.
fn own_labels(machine: &Machine<'_>) -> Option<BTreeMap<String, String>> {
    let all = machine.iter().rev().flat_map(|peer| labels::set_by_user(peer));
    let labels: BTreeMap<String, String> = all.map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    if labels.is_empty() { None } else { Some(labels) }
}
