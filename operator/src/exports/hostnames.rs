//! Each peer's host name in a Service. Cluster DNS serves it as `<host name>.<service>.<namespace>.svc`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use kube::ResourceExt;
use lanyard_crds::{PeerNode, names};

/// The host names of the peers that one Service selects.
///
/// A peer has the first label of its DNS name, unless an older peer has the same. An Offline peer keeps its name, so
/// that the name never leads to another device while that one is off.
pub struct Hostnames<'a> {
    /// For each first label, the oldest peer that has it.
    holders: HashMap<&'a str, &'a PeerNode>,
}

impl<'a> Hostnames<'a> {
    pub fn new(selected: impl Iterator<Item = &'a Arc<PeerNode>>) -> Self {
        let age = |peer: &'a PeerNode| (peer.creation_timestamp(), &peer.metadata.name);
        let mut holders = HashMap::new();
        for peer in selected {
            let Some(label) = first_label(peer) else { continue };
            let holder = holders.entry(label).or_insert(&**peer);
            if age(peer) < age(holder) {
                *holder = peer;
            }
        }
        Self { holders }
    }

    /// A peer's host name. It has none until it has a DNS name.
    pub fn of(&self, peer: &'a PeerNode) -> Option<Cow<'a, str>> {
        let label = first_label(peer)?;
        // The PeerNodes of one peer on several networks have one DNS name, and so one host name.
        let name = peer.dns_name();
        if self.holders.get(label).is_none_or(|holder| holder.dns_name() == name) {
            return Some(label.into());
        }
        let unique = names::fallback_name(name, "endpoint", name);
        unique.split('.').next().map(|label| label.to_owned().into())
    }
}

fn first_label(peer: &PeerNode) -> Option<&str> {
    peer.dns_name().split('.').next().filter(|label| !label.is_empty())
}
