//! Which of its matching peers a Device holds: a pure function of those peers.

use kube::ResourceExt;
use lanyard_crds::identity::{identity, is_same_machine};
use lanyard_crds::{PeerAddress, PeerNode};

use super::record::Name;

/// A matching peer that no other Device holds.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub name: &'a Name,
    pub object: &'a PeerNode,
    /// The number of the first entry that it fits.
    pub entry: usize,
    /// Its place among the peers that the Device holds now, if it is one of them.
    pub place: Option<usize>,
    /// Whether the Device held it before a restore from a backup.
    pub is_restored: bool,
}

impl<'a> Candidate<'a> {
    /// Sorts the peers that were held before a restore first, and then those that are held now.
    fn tenure(&self) -> (bool, usize) {
        (!self.is_restored, self.place.unwrap_or(usize::MAX))
    }

    /// Sorts the oldest peer first.
    fn age(&self) -> (Option<i64>, &'a Name) {
        (self.object.creation_timestamp().map(|time| time.0.as_second()), self.name)
    }
}

/// The peers of one machine, with the one that answers first.
///
/// The machine that the Device has stays while it is Ready. Otherwise a Ready one takes over. If there is none, the
/// Device keeps its Offline peers, so that they have their labels already when they return.
pub fn choose(mut candidates: Vec<Candidate<'_>>) -> Vec<Name> {
    candidates.sort_by_key(|each| (!each.object.is_ready(), each.tenure(), each.entry, each.age()));
    let mut machine = machine_of_first(candidates);
    let ready: Vec<&PeerNode> = machine.iter().map(|each| each.object).filter(|object| object.is_ready()).collect();
    machine.retain(|each| each.object.is_ready() || !ready.iter().any(|ready| has_replaced(ready, each.object)));
    machine.sort_by_key(|each| {
        (!each.object.is_ready(), each.entry, each.object.spec.via.len(), each.tenure(), each.age())
    });
    machine.into_iter().map(|each| each.name.clone()).collect()
}

/// The first candidate, and all that are the same machine as it is, directly or through one another.
fn machine_of_first(mut others: Vec<Candidate<'_>>) -> Vec<Candidate<'_>> {
    let mut machine: Vec<Candidate<'_>> = others.drain(..others.len().min(1)).collect();
    let mut compared = 0;
    while let Some(member) = machine.get(compared).map(|member| member.object) {
        machine.extend(others.extract_if(.., |other| is_same_machine(member, other.object)));
        compared += 1;
    }
    machine
}

/// Whether a Ready peer has taken the place of an Offline one at its address, as a spare with a fixed address does.
fn has_replaced(ready: &PeerNode, offline: &PeerNode) -> bool {
    let namespace = |peer: &PeerNode| PeerAddress::new(None, &peer.spec.name).namespace;
    ready.spec.protocol == offline.spec.protocol
        && identity(ready) != identity(offline)
        && namespace(ready) == namespace(offline)
}
