//! Objects for unit tests.

use std::time::Duration;

use lanyard_crds::{PeerNode, PeerNodeSpec, Role, Service, names};

use crate::phase::Periods;
use crate::time::Now;

/// The flags' defaults.
pub const PERIODS: Periods = Periods {
    suspect: Duration::from_secs(2),
    unknown: Duration::from_secs(600),
    retention: Duration::from_secs(3600),
};

/// Both clocks, some seconds after `now`.
pub fn later(now: Now, seconds: u64) -> Now {
    let step = Duration::from_secs(seconds);
    Now { instant: now.instant + step, wall: now.wall + step }
}

/// A source at 10.0.0.1:8000, with no status.
pub fn peer(name: &str) -> PeerNode {
    let mut spec = PeerNodeSpec::new(name);
    spec.id = name.to_owned();
    spec.addresses = vec!["10.0.0.1".parse().unwrap()];
    spec.services = vec![Service::new("transport", 8000)];
    spec.roles = vec![Role::Source];
    let mut object = PeerNode::new(&names::object_name("static", "", name), spec);
    object.metadata.generation = Some(1);
    object
}
