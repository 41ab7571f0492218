//! What the index is told.

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Node;
use kube::core::PartialObjectMeta;
use lanyard_cluster::{Change, Error};
use lanyard_crds::{PeerNode, Site};

/// A change from one of the four watches that feed the index.
#[derive(Debug)]
pub enum Input {
    Peer(Box<Change<PeerNode>>),
    Site(Box<Change<Site>>),
    Node(Box<Change<PartialObjectMeta<Node>>>),
    Lease(Box<Change<Lease>>),
}

impl Input {
    /// Whether it ends a list of one of Lanyard's own kinds. A change to a CRD makes its watches list again.
    pub fn is_end_of_list(&self) -> bool {
        match self {
            Self::Peer(change) => matches!(**change, Change::Listed(_)),
            Self::Site(change) => matches!(**change, Change::Listed(_)),
            Self::Node(_) | Self::Lease(_) => false,
        }
    }

    /// Why the watch is interrupted, if it is.
    pub fn failure(&self) -> Option<&Error> {
        match self {
            Self::Peer(change) => change.failure(),
            Self::Site(change) => change.failure(),
            Self::Node(change) => change.failure(),
            Self::Lease(change) => change.failure(),
        }
    }
}
