//! Builds a PeerNode's status, and says what a change in it means to a person.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta};
use lanyard_crds::assignment::Placement;
use lanyard_crds::{NAME_CONFLICT, PeerAddress, PeerNode, PeerNodeStatus, Phase, READY};

use crate::events::Notice;
use crate::phase::Reason;
use crate::time::Now;

/// What the index has worked out for one peer.
pub struct StatusInputs<'a> {
    pub reason: Reason,
    pub placement: &'a Placement,
    pub dns_name: String,
    /// The older PeerNode that holds the name this one wants.
    pub displaced_by: Option<&'a str>,
}

/// The status that `object` should have.
pub fn desired(object: &PeerNode, inputs: StatusInputs<'_>, now: Now) -> PeerNodeStatus {
    let StatusInputs { reason, placement, dns_name, displaced_by } = inputs;
    let spec = &object.spec;
    let phase = reason.phase();
    let mut status = object.status.clone().unwrap_or_default();
    if status.phase != Some(phase) {
        status.phase = Some(phase);
        status.phase_since = Some(now.stamp());
    }
    if let Some(session) = &spec.session {
        let has_restarted = status.session.as_ref().is_some_and(|earlier| earlier != session);
        if has_restarted {
            status.restarts = status.restarts.saturating_add(1);
        }
        status.session = Some(session.clone());
    }
    status.site = placement.name.clone();
    status.address = PeerAddress::new(Some(placement.id), &spec.name).to_string();
    status.dns_name = dns_name;
    status.observed_generation = object.metadata.generation;

    let mut conditions = Conditions { list: &mut status.conditions, metadata: &object.metadata, now };
    conditions.set(READY, phase.is_ready(), reason.as_str(), reason.message());
    match displaced_by {
        None => conditions.set(NAME_CONFLICT, false, "Unique", "The peer has the DNS name that it asked for."),
        Some(holder) => {
            let message =
                format!("The older PeerNode {holder} has this peer's DNS name. Rename one, or delete that one.");
            conditions.set(NAME_CONFLICT, true, "NameTaken", &message);
        }
    }
    status
}

/// An object's conditions. Those of other controllers are left as they are.
pub struct Conditions<'a> {
    pub list: &'a mut Vec<Condition>,
    /// The metadata of the object that has the conditions.
    pub metadata: &'a ObjectMeta,
    pub now: Now,
}

impl Conditions<'_> {
    /// Adds or replaces the condition of type `kind`. Its transition time moves only if `holds` has changed.
    pub fn set(&mut self, kind: &str, holds: bool, reason: &str, message: &str) {
        let status = if holds { "True" } else { "False" };
        let old = self.list.iter_mut().find(|condition| condition.type_ == kind);
        let last_transition_time = match &old {
            Some(old) if old.status == status => old.last_transition_time.clone(),
            _ => self.now.stamp(),
        };
        let new = Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: self.metadata.generation,
            last_transition_time,
        };
        match old {
            Some(old) => *old = new,
            None => self.list.push(new),
        }
    }
}

/// The Events for a change of status. A handover between sidecars is routine, and makes none.
pub fn notices(old: Option<&PeerNodeStatus>, new: &PeerNodeStatus, reason: Reason) -> Vec<Notice> {
    let mut notices = Vec::new();
    let was_ready = old.and_then(|old| old.phase).is_some_and(Phase::is_ready);
    match (was_ready, reason.phase().is_ready()) {
        (false, true) => notices.push(Notice::normal("Online", format!("The peer is served as {}.", new.dns_name))),
        (true, false) if reason == Reason::Departed => notices.push(Notice::normal("Offline", reason.message())),
        (true, false) => notices.push(Notice::warning("Offline", reason.message())),
        _ => {}
    }
    if old.is_some_and(|old| old.restarts != new.restarts) {
        notices.push(Notice::normal("Restarted", "The peer has restarted."));
    }
    if let Some(old) = old
        && old.site != new.site
    {
        notices.push(Notice::normal("SiteChanged", format!("The peer moved from site {} to {}.", old.site, new.site)));
    }
    let had_conflict = old.and_then(name_conflict).is_some();
    if !had_conflict && let Some(conflict) = name_conflict(new) {
        notices.push(Notice::warning(NAME_CONFLICT, &conflict.message));
    }
    notices
}

/// The NameConflict condition, if it holds.
fn name_conflict(status: &PeerNodeStatus) -> Option<&Condition> {
    status.conditions.iter().find(|condition| condition.type_ == NAME_CONFLICT && condition.status == "True")
}
