//! The interface between a reconciler and the shell.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use k8s_openapi::api::core::v1::ObjectReference;
use lanyard_cluster::Error;

use super::write::Write;
use crate::events::Notice;
use crate::time::Now;

/// The kinds of things that are reconciled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    PeerNode,
    Site,
    Device,
    /// A sidecar's Lease.
    Lease,
    /// A Service's EndpointSlices.
    Service,
    /// A SiteLink's status and its gateway.
    SiteLink,
    /// The webhook's certificate.
    Certificate,
    /// A Node's network labels.
    Node,
    /// A pod that waits for its peers.
    Pod,
    /// A PeerWorkload's status.
    PeerWorkload,
    /// One of a PeerWorkload's Deployments.
    Deployment,
}

impl Kind {
    /// The kind, as `doctor` and the log name it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::PeerNode => "PeerNode",
            Self::Site => "Site",
            Self::Device => "Device",
            Self::Lease => "Lease",
            Self::Service => "Service",
            Self::SiteLink => "SiteLink",
            Self::Certificate => "webhook certificate",
            Self::Node => "Node",
            Self::Pod => "Pod",
            Self::PeerWorkload => "PeerWorkload",
            Self::Deployment => "Deployment",
        }
    }
}

/// One thing to reconcile.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: Kind,
    /// The object's name, after `<namespace>/` where that is needed.
    pub name: Arc<str>,
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {} {}", self.kind.as_str(), self.name)
    }
}

/// How urgent a key is. The first is the most urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// A name may enter or leave DNS.
    Dns,
    /// Any other status, and what else is small and seldom written.
    Upkeep,
    /// EndpointSlices, which are large and may be many.
    Endpoints,
    /// The Deployments of PeerWorkloads, which may be many, and which others' webhooks may hold up.
    Deployments,
    /// A write that has failed before. Only the dispatcher uses it.
    Retry,
}

/// Compares what it has been told of the cluster with what should be.
pub trait Reconciler {
    /// When [`pop_due`](Self::pop_due) next has a key. It is `None` until the reconciler's watches have listed.
    fn deadline(&self) -> Option<Instant>;

    /// Takes a key that may need a write, because something has changed or time has passed.
    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)>;

    /// Every write that a key needs, the most urgent first. There are none for a key of another reconciler's.
    ///
    /// It is asked again after each write, and after each failure. The watch's report of a write must make the key due.
    fn plan(&mut self, now: Now, key: &Key) -> Vec<Write>;

    /// Takes the Events that planning has found and that go with no write, each with its object.
    fn take_notices(&mut self) -> Vec<(ObjectReference, Notice)> {
        Vec::new()
    }

    /// Tells it why one of a key's writes has failed, for a status to say. The retry is not its concern.
    fn note_failure(&mut self, _now: Instant, _key: &Key, _error: &Error) {}
}

/// Several reconcilers act as one.
impl Reconciler for Vec<&mut dyn Reconciler> {
    fn deadline(&self) -> Option<Instant> {
        self.iter().filter_map(|reconciler| reconciler.deadline()).min()
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        self.iter_mut().find_map(|reconciler| reconciler.pop_due(now))
    }

    fn plan(&mut self, now: Now, key: &Key) -> Vec<Write> {
        self.iter_mut().flat_map(|reconciler| reconciler.plan(now, key)).collect()
    }

    fn take_notices(&mut self) -> Vec<(ObjectReference, Notice)> {
        self.iter_mut().flat_map(|reconciler| reconciler.take_notices()).collect()
    }

    fn note_failure(&mut self, now: Instant, key: &Key, error: &Error) {
        for reconciler in self {
            reconciler.note_failure(now, key, error);
        }
    }
}
