//! Objects for unit tests.

use std::time::Duration;

use kube::api::Patch;
use lanyard_crds::{PeerNode, PeerNodeSpec, Role, Service, names};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::phase::Periods;
use crate::reconcile::{Request, Write};
use crate::time::Now;

/// The flags' defaults.
pub const PERIODS: Periods = Periods {
    suspect: Duration::from_secs(2),
    unknown: Duration::from_secs(600),
    retention: Duration::from_secs(3600),
    labelled_retention: Duration::from_secs(30 * 24 * 3600),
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

/// The object as a write leaves it. It is `None` after a deletion.
pub fn written<K: Serialize + DeserializeOwned>(old: Option<&K>, write: &Write) -> Option<K> {
    match &write.request {
        Request::Create(body) | Request::Replace(body) => serde_json::from_slice(&body().unwrap()).unwrap(),
        Request::Patch(Patch::Merge(patch)) | Request::PatchStatus(Patch::Merge(patch)) => {
            let mut object = json!(old);
            json_patch::merge(&mut object, patch);
            serde_json::from_value(object).unwrap()
        }
        _ => None,
    }
}
