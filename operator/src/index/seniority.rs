//! Keeps the order of the peers that want one DNS name, so that it outlasts a restore from a backup.
//!
//! The oldest PeerNode holds a name, but a restore gives every object a new creation time. So the peers in a conflict
//! get their times as an annotation. No other peer does, because it would be a third write for each join.

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::Patch;
use lanyard_crds::{PeerNode, labels};
use serde_json::json;

use crate::reconcile::Write;

/// Of two senders that claim one id, the one that keeps the id should keep the name too. Their PeerNodes may be created
/// in either order, so the other's counts as this many seconds younger.
const NAMESAKE_HANDICAP: i64 = 60;

/// The time that a peer's annotation gives, in milliseconds of Unix time.
pub fn recorded(object: &PeerNode) -> Option<i64> {
    let time: Timestamp = object.annotations().get(labels::SENIORITY)?.trim().parse().ok()?;
    Some(time.as_millisecond())
}

/// Since when a peer has wanted its name, in milliseconds. Within one second, those that have it recorded come first.
pub fn since(object: &PeerNode) -> i64 {
    recorded(object).unwrap_or_else(|| created(object) + 999)
}

/// The write that records a peer's time, just after that of the claimant `ahead` of it. Those further ahead are
/// recorded first, so that no write changes the order.
pub fn write(object: &PeerNode, ahead: Option<&PeerNode>) -> Option<Write> {
    if recorded(object).is_some() {
        return None;
    }
    let earliest = match ahead {
        Some(ahead) => recorded(ahead)? + 1,
        None => i64::MIN,
    };
    let time = Timestamp::from_millisecond(created(object).max(earliest)).ok()?;
    let patch = json!({"metadata": {"annotations": {labels::SENIORITY: time.to_string()}}});
    let fields = vec![format!("the annotation {}", labels::SENIORITY)];
    Some(Write::patch("peernode_seniority", object, Patch::Merge, patch, fields))
}

/// The start of the second in which a PeerNode counts as created, in milliseconds.
fn created(object: &PeerNode) -> i64 {
    let second = object.creation_timestamp().map_or(0, |time| time.0.as_second());
    let handicap = if object.spec.shared_id().is_some() { NAMESAKE_HANDICAP } else { 0 };
    (second + handicap) * 1000
}
