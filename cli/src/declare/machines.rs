//! Groups PeerNodes into the machines that they stand for.

use std::collections::{BTreeMap, HashMap};

use lanyard_crds::PeerNode;
use lanyard_crds::identity::{identity, is_same_machine};
use lanyard_crds::matching::{fold, instance};

/// The PeerNodes of one machine. There is at least one, and the one that should answer for it is first.
pub type Machine<'a> = Vec<&'a PeerNode>;

/// Every machine, in the order of its first PeerNode in `all`.
///
/// Peers at one address are one machine, unless two of them have one protocol and different names. That is a host with
/// several programs or channels, and each of those deserves a Device of its own.
pub fn machines(all: &[PeerNode]) -> Vec<Machine<'_>> {
    // The PeerNodes of one peer, on each of its networks.
    let mut peers: Vec<Machine<'_>> = Vec::new();
    let mut places = HashMap::new();
    for object in all {
        let place = *places.entry((object.site(), identity(object))).or_insert(peers.len());
        if place == peers.len() {
            peers.push(Vec::new());
        }
        peers[place].push(object);
    }

    let mut by_address: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for (place, peer) in peers.iter().enumerate() {
        // An Offline peer's address may have gone to another machine since.
        let present = peer.iter().filter(|object| object.is_ready() && object.spec.pod.is_none());
        if let Some(address) = present.filter_map(|object| object.spec.addresses.first()).min() {
            by_address.entry((peer[0].site(), *address)).or_default().push(place);
        }
    }
    for places in by_address.into_values() {
        let neighbours: Vec<&Machine<'_>> = places.iter().map(|&place| &peers[place]).collect();
        if are_one_machine(&neighbours) {
            let merged = places.iter().flat_map(|&place| std::mem::take(&mut peers[place])).collect();
            peers[places[0]] = merged;
        }
    }

    peers.retain(|machine| !machine.is_empty());
    for machine in &mut peers {
        machine.sort_by_key(|object| (object.spec.streams.is_empty(), object.spec.via.len()));
    }
    peers
}

fn are_one_machine(peers: &[&Machine<'_>]) -> bool {
    let mut names = HashMap::new();
    peers.iter().all(|peer| {
        let spec = &peer[0].spec;
        let name = fold(instance(&spec.name));
        let is_with_first = peer.iter().any(|own| peers[0].iter().any(|first| is_same_machine(own, first)));
        is_with_first && *names.entry(&spec.protocol).or_insert_with(|| name.clone()) == name
    })
}
