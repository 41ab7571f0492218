//! Builds a PeerNode's status, and says what a change in it means to a person.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta};
use lanyard_crds::assignment::Placement;
use lanyard_crds::{NAME_CONFLICT, PeerAddress, PeerNode, PeerNodeStatus, Phase, READY};

use crate::events::Notice;
use crate::phase::Reason;
use crate::time::Now;

/// What the index has worked out for one peer.
pub struct Findings<'a> {
    pub reason: Reason,
    pub placement: &'a Placement,
    pub dns_name: String,
    /// The older PeerNode that holds the name this one wants.
    pub displaced_by: Option<&'a str>,
}

pub fn desired(object: &PeerNode, findings: Findings<'_>, now: Now) -> PeerNodeStatus {
    let Findings { reason, placement, dns_name, displaced_by } = findings;
    let (spec, phase) = (&object.spec, reason.phase());
    let mut status = object.status.clone().unwrap_or_default();
    if status.phase.replace(phase) != Some(phase) {
        status.phase_since = Some(now.stamp());
    }
    if let Some(session) = &spec.session
        && status.session.replace(session.clone()).is_some_and(|earlier| earlier != *session)
    {
        status.restarts = status.restarts.saturating_add(1);
    }
    status.site = placement.name.clone();
    status.address = PeerAddress::new(Some(placement.id), &spec.name).to_string();
    status.dns_name = dns_name;
    status.observed_generation = object.metadata.generation;

    let mut conditions = Conditions { list: &mut status.conditions, of: &object.metadata, now };
    conditions.set(READY, phase.is_ready(), reason.text());
    match displaced_by {
        None => conditions.set(NAME_CONFLICT, false, ("Unique", "The peer has the DNS name that it asked for.")),
        Some(holder) => {
            let message =
                format!("The older PeerNode {holder} has this peer's DNS name. Rename one, or delete that one.");
            conditions.set(NAME_CONFLICT, true, ("NameTaken", &message));
        }
    }
    status
}

/// An object's conditions. Those of other controllers are left as they are.
pub struct Conditions<'a> {
    pub list: &'a mut Vec<Condition>,
    pub of: &'a ObjectMeta,
    pub now: Now,
}

impl Conditions<'_> {
    pub fn set(&mut self, kind: &str, holds: bool, (reason, message): (&str, &str)) {
        let status = if holds { "True" } else { "False" };
        let old = self.list.iter_mut().find(|condition| condition.type_ == kind);
        let since = old.as_ref().filter(|old| old.status == status).map(|old| old.last_transition_time.clone());
        let new = Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: self.of.generation,
            last_transition_time: since.unwrap_or_else(|| self.now.stamp()),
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
        (true, false) if reason == Reason::Departed => notices.push(Notice::normal("Offline", reason.text().1)),
        (true, false) => notices.push(Notice::warning("Offline", reason.text().1)),
        _ => {}
    }
    if old.is_some_and(|old| old.restarts != new.restarts) {
        notices.push(Notice::normal("Restarted", "The peer has restarted."));
    }
    if let Some(old) = old.filter(|old| old.site != new.site) {
        notices.push(Notice::normal("SiteChanged", format!("The peer moved from site {} to {}.", old.site, new.site)));
    }
    let conflict = |status: &PeerNodeStatus| {
        status.conditions.iter().find(|c| c.type_ == NAME_CONFLICT && c.status == "True").map(|c| c.message.clone())
    };
    if let (None, Some(message)) = (old.and_then(conflict), conflict(new)) {
        notices.push(Notice::warning(NAME_CONFLICT, message));
    }
    notices
}
