//! What is kept of each Device, and of each peer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use kube::ResourceExt;
use lanyard_crds::matching::Matcher;
use lanyard_crds::{Device, PeerNode};

/// The most matching peers that are considered for one Device. A match that is too broad would otherwise make every
/// change to any peer expensive.
pub const MAX_CANDIDATES: usize = 256;

/// An object's name. The tables share one copy of each.
pub type Name = Arc<str>;

#[derive(Debug)]
pub struct DeviceRecord {
    /// The Device, without its annotations and its spec.
    pub object: Arc<Device>,
    /// The entries of its spec, in order.
    pub matchers: Vec<Matcher>,
    /// Whether every peer has been tried against these entries.
    pub is_matched: bool,
    /// The peers that match, each with the number of the first entry that it fits.
    pub candidates: BTreeMap<Name, usize>,
    /// The peers that belong to it. The one that answers for its name is first.
    pub held: Vec<Name>,
    /// Until when another matching machine is not reported, because it may be this one, halfway to a new address.
    pub may_be_moving_until: Option<Instant>,
}

impl DeviceRecord {
    /// The record for `object`, which keeps whatever still holds of the `old` one.
    pub fn new(mut object: Device, old: Option<Self>) -> Self {
        let matchers: Vec<Matcher> = std::mem::take(&mut object.spec.matches).iter().filter_map(Matcher::new).collect();
        object.metadata.annotations = None;
        // A copy saves memory, because it has none of the spare capacity that decoding leaves.
        let object = Arc::new(object.clone());
        let matchers = matchers.clone();
        match old {
            Some(old) => Self { is_matched: old.is_matched && old.matchers == matchers, object, matchers, ..old },
            None => Self {
                object,
                matchers,
                is_matched: false,
                candidates: BTreeMap::new(),
                held: Vec::new(),
                may_be_moving_until: None,
            },
        }
    }

    /// The number of the first entry that a peer fits.
    pub fn first_match(&self, peer: &PeerNode) -> Option<usize> {
        self.matchers.iter().position(|matcher| matcher.matches(peer))
    }

    /// Whether so many peers match that further ones are not considered.
    pub fn is_full(&self) -> bool {
        self.candidates.len() >= MAX_CANDIDATES
    }

    /// The PeerNode that its stored status says answers for it.
    pub fn stored_peer(&self) -> Option<&str> {
        self.object.status.as_ref().map(|status| status.peer.as_str()).filter(|peer| !peer.is_empty())
    }

    /// When the Device was created, in Unix time.
    pub fn created(&self) -> i64 {
        self.object.creation_timestamp().map_or(0, |time| time.0.as_second())
    }
}

#[derive(Debug)]
pub struct PeerRecord {
    pub object: Arc<PeerNode>,
    /// The Devices that have it as a candidate.
    pub devices: Vec<Name>,
    /// The Device that it belongs to.
    pub holder: Option<Name>,
    /// The Device whose label it was created with, as in a restore from a backup, until that Device holds it again.
    pub restored_for: Option<Name>,
}
