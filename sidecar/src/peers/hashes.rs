//! The hashes that a sidecar keeps of PeerNodes, in place of the objects.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

/// A hash that is the same in every sidecar of one release. If two releases hash differently, their sidecars only take
/// turns less well.
pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The hash of a peer's first address and its first port.
pub fn endpoint(addresses: &[IpAddr], first_port: Option<u16>) -> u64 {
    hash((addresses.first(), first_port))
}
