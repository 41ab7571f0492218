//! The little that a sidecar remembers of a PeerNode.

use std::sync::Arc;
use std::time::Duration;

use lanyard_crds::{PeerNode, PeerNodeSpec, Phase, Presence, Stream};
use lanyard_discovery::{stream_weight, weight};

use super::identity::Identity;
use crate::peers::hashes::{endpoint, hash};

/// An object counts as one more for each this many bytes of attributes and streams, which cost the operator about half
/// as much as an object without any.
const PLAIN_OBJECT: usize = 2048;

/// What the rules need to know of a PeerNode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest {
    /// The name of its observer. A hand-written object has none.
    pub observer: Option<Arc<str>>,
    pub presence: Presence,
    pub content: Content,
    /// The operator says that the observer's Lease has lapsed.
    pub is_orphaned: bool,
    /// The observer was on this Node and spoke a protocol of this sidecar, so this one should hear the peer too.
    pub was_heard_from_this_node: bool,
    /// See [`Digest::extra_wait`]. It is kept in two bytes, because there is a digest for each peer.
    extra_wait_seconds: u16,
}

/// Hashes of what a spec says of the peer itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Content {
    all: u64,
    pub session: u64,
    /// The hash of its first address and its first port.
    pub endpoint: u64,
    /// How many objects it counts as, against a network's limit.
    pub size: usize,
    /// How many addresses, services, streams, attributes and other optional values it has.
    pub fields: usize,
}

impl Content {
    pub fn of(mut spec: PeerNodeSpec) -> Self {
        spec.observer = None;
        spec.presence = Presence::Present;
        let of_stream = |stream: &Stream| stream_weight(&stream.name, [&stream.url, &stream.sdp], &stream.attributes);
        let weight = weight(&spec.attributes) + spec.streams.iter().map(of_stream).sum::<usize>();
        Self {
            all: hash(&spec),
            session: hash(&spec.session),
            endpoint: endpoint(&spec.addresses, spec.services.first().map(|service| service.port)),
            size: 1 + weight / PLAIN_OBJECT,
            fields: count_fields(&spec),
        }
    }
}

fn count_fields(spec: &PeerNodeSpec) -> usize {
    let mut count = spec.addresses.len() + spec.roles.len() + spec.attributes.len();
    count += usize::from(spec.session.is_some()) + usize::from(spec.pod.is_some());
    for service in &spec.services {
        count += 1 + service.attributes.len();
    }
    for stream in &spec.streams {
        count += 1 + usize::from(stream.url.is_some()) + usize::from(stream.sdp.is_some()) + stream.attributes.len();
    }
    count
}

impl Digest {
    pub fn of(object: PeerNode, me: &Identity) -> Self {
        let PeerNode { metadata, spec, status } = object;
        // A status of an older generation is about an earlier observer, and so is ignored.
        let current_status = status.filter(|status| status.observed_generation == metadata.generation);
        let phase = current_status.and_then(|status| status.phase);
        let node = spec.observer.as_ref().and_then(|observer| observer.node.as_ref());
        Self {
            observer: spec.observer.as_ref().map(|observer| observer.name.as_str().into()),
            presence: spec.presence,
            is_orphaned: spec.presence == Presence::Present && matches!(phase, Some(Phase::Unknown | Phase::Offline)),
            was_heard_from_this_node: node.is_some()
                && node == me.observer.node.as_ref()
                && me.hearing.protocols.contains(&&*spec.protocol),
            extra_wait_seconds: me.hearing.extra_wait(&spec.protocol).as_secs().try_into().unwrap_or(u16::MAX),
            content: Content::of(spec),
        }
    }

    /// How much longer than usual it may take to hear a peer of its protocol.
    pub fn extra_wait(&self) -> Duration {
        Duration::from_secs(self.extra_wait_seconds.into())
    }

    /// Whether both are of the same spec.
    pub fn has_same_spec(&self, other: &Self) -> bool {
        self.content == other.content && self.presence == other.presence && self.observer == other.observer
    }

    /// The live sidecar that vouches for the peer, if one does.
    pub fn active_observer(&self) -> Option<&Arc<str>> {
        if self.presence == Presence::Present && !self.is_orphaned { self.observer.as_ref() } else { None }
    }
}
