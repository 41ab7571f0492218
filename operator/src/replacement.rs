//! How the index tells the zone, the exports and the live page of a change.

use std::sync::Arc;

use lanyard_crds::PeerNode;

/// One PeerNode before and after a change.
#[derive(Debug)]
pub struct Replacement {
    /// The object's name.
    pub name: Arc<str>,
    /// `None` if the object has just been created.
    pub old: Option<Arc<PeerNode>>,
    /// `None` if the object has been deleted.
    pub new: Option<Arc<PeerNode>>,
}
