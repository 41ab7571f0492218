//! What every replica serves of the Devices, by DNS, as metrics and on the page. It follows their stored statuses.

use std::collections::BTreeSet;
use std::sync::Arc;

use lanyard_crds::PeerNode;

use super::record::Name;

/// How one Device is to be served.
#[derive(Debug)]
pub enum Served {
    /// This Ready peer answers for it.
    By(Arc<PeerNode>),
    Down,
    Deleted,
}

/// Tracks the Devices whose serving may have changed.
#[derive(Debug, Default)]
pub struct ServingChanges {
    /// Each PeerNode that a status names as answering, with that Device.
    answering: BTreeSet<(Name, Name)>,
    changed: BTreeSet<Name>,
}

impl ServingChanges {
    /// Notes a change to a Device. `old` and `new` are the PeerNode that its status has named, and names now.
    pub fn device_changed(&mut self, device: &Name, old: Option<&str>, new: Option<&str>) {
        if let Some(old) = old {
            self.answering.remove(&(old.into(), device.clone()));
        }
        if let Some(new) = new {
            self.answering.insert((new.into(), device.clone()));
        }
        self.changed.insert(device.clone());
    }

    /// Notes a change to a PeerNode.
    pub fn peer_changed(&mut self, peer: &Name) {
        let from_peer = self.answering.range((peer.clone(), Name::default())..);
        self.changed.extend(from_peer.take_while(|(named, _)| named == peer).map(|(_, device)| device.clone()));
    }

    /// The Devices that have been affected since the last call.
    pub fn take(&mut self) -> BTreeSet<Name> {
        std::mem::take(&mut self.changed)
    }
}
