//! Compares each scheduled object with what it should be.

use std::collections::BTreeMap;
use std::time::Instant;

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use kube::api::Patch;
use lanyard_crds::identity::identity;
use lanyard_crds::{PeerNode, PeerNodeStatus, Presence, labels, names};
use serde_json::json;

use super::claims::MAX_TWINS;
use super::state::{Index, Record};
use super::{Name, seniority};
use crate::phase::{self, Evidence, Reason};
use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::status::{self, StatusInputs};
use crate::time::Now;

impl Reconciler for Index {
    fn deadline(&self) -> Option<Instant> {
        if !self.is_synced() {
            return None;
        }
        let deadlines = [
            self.placement_due,
            self.sites.schedule.deadline(),
            self.schedule.deadline(),
            self.leases.abandoned_since(),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        if !self.is_synced() {
            return None;
        }
        self.place_all_if_due(now);
        let lane = |changes_dns| if changes_dns { Lane::Dns } else { Lane::Upkeep };
        if let Some(name) = self.sites.schedule.pop_due(now) {
            let lane = lane(self.sites.lacks_id(&name));
            return Some((Key { kind: Kind::Site, name }, lane));
        }
        if let Some(name) = self.schedule.pop_due(now) {
            let lane = lane(self.peers.get(&name).is_some_and(|record| may_change_dns(&record.object)));
            return Some((Key { kind: Kind::PeerNode, name }, lane));
        }
        let name = self.leases.pop_abandoned()?;
        Some((Key { kind: Kind::Lease, name }, Lane::Upkeep))
    }

    fn plan(&mut self, now: Now, Key { kind, name }: &Key) -> Vec<Write> {
        match kind {
            Kind::PeerNode => self.plan_peer(now, name),
            Kind::Site => {
                let status = self.sites.plan(now, name, self.counts.in_site(name));
                status.into_iter().chain(self.sites.id_annotation_write(name)).collect()
            }
            Kind::Lease => {
                let lease = self.leases.abandoned_lease(name);
                lease.and_then(|lease| Write::delete::<Lease>("lease_delete", lease)).into_iter().collect()
            }
            _ => Vec::new(),
        }
    }
}

impl Index {
    /// The writes that a peer needs: its deletion, or else its status and its labels.
    fn plan_peer(&mut self, now: Now, name: &Name) -> Vec<Write> {
        let Some(record) = self.peers.get(name) else { return Vec::new() };
        let object = &record.object;
        let observer = object.spec.observer.as_ref().map(|observer| observer.name.as_str());
        let evidence = Evidence {
            observer: observer.map(|observer| self.leases.liveness(observer, &object.spec.network)),
            is_impostor: self.is_impostor(record),
            spec_seen: record.spec_seen,
            trusted_from: self.leases.trusted_from(now.instant),
            last_contact: self.leases.last_contact(),
            last_rescue: observer.and_then(|observer| self.leases.last_rescue(observer)),
        };
        let verdict = phase::judge(object, evidence, self.periods, now);
        if let Some(at) = verdict.review_at {
            self.schedule.add(name, at);
        }
        if verdict.is_expired {
            return Write::delete::<PeerNode>("peernode_delete", &object.metadata).into_iter().collect();
        }

        let displaced_by = self.displaced_by(record);
        let dns_name = if displaced_by.is_some() {
            let (protocol, id) = identity(object);
            self.zone.qualify(&names::fallback_name(&record.wanted_name, protocol, id))
        } else {
            self.zone.qualify(&record.wanted_name)
        };
        let inputs = StatusInputs { reason: verdict.reason, placement: &record.placement, dns_name, displaced_by };
        let status = status::desired(object, inputs, now);
        let writes = [
            status_write(object, &status, verdict.reason),
            label_write(object, &record.placement.name),
            self.seniority_write(record),
        ];
        writes.into_iter().flatten().collect()
    }

    /// The most senior PeerNodes that want the same DNS name as `record`.
    fn claimants(&self, record: &Record) -> impl Iterator<Item = &PeerNode> {
        let names = self.claims.claimants(&record.wanted_name).take(MAX_TWINS);
        names.filter_map(|(_, name)| Some(&*self.peers.get(name)?.object))
    }

    /// Whether a PeerNode that no sidecar would have made would add its addresses to the name of a genuine one.
    fn is_impostor(&self, record: &Record) -> bool {
        let object = &record.object;
        let is_genuine_twin = |other: &PeerNode| identity(other) == identity(object) && is_genuine(other);
        // In a crowd, a genuine twin may be beyond those that are looked at.
        match self.claimants(record).count() {
            0 | 1 => false,
            MAX_TWINS => !is_genuine(object),
            _ => !is_genuine(object) && self.claimants(record).any(is_genuine_twin),
        }
    }

    /// The write that records a peer's seniority, if another peer wants its name too.
    fn seniority_write(&self, record: &Record) -> Option<Write> {
        if self.claimants(record).all(|other| identity(other) == identity(&record.object)) {
            return None;
        }
        let ahead = self.claims.ahead_of(&record.wanted_name, record.seniority).and_then(|name| self.peers.get(name));
        seniority::write(&record.object, ahead.map(|ahead| &*ahead.object))
    }

    /// The PeerNode that holds the DNS name which `record` wants, if it belongs to a different peer.
    fn displaced_by(&self, record: &Record) -> Option<&str> {
        let holder_name = self.claims.holder(&record.wanted_name)?;
        let holder = self.peers.get(holder_name)?;
        if identity(&holder.object) == identity(&record.object) { None } else { Some(holder_name) }
    }
}

/// Whether a PeerNode is hand-written, or has the object name that every sidecar would give it.
fn is_genuine(object: &PeerNode) -> bool {
    let spec = &object.spec;
    spec.observer.is_none() || object.name_any() == names::object_name(&spec.protocol, &spec.network, &spec.id)
}

/// Whether a peer is served and should not be, or the other way round.
fn may_change_dns(object: &PeerNode) -> bool {
    object.is_ready() != (object.spec.presence == Presence::Present)
}

fn status_write(object: &PeerNode, status: &PeerNodeStatus, reason: Reason) -> Option<Write> {
    let current = object.status.as_ref();
    if current == Some(status) {
        return None;
    }
    let mut write = Write::status("peernode_status", object, current, status);
    write.notices = status::notices(current, status, reason);
    // The first status for a spec continues the trace of the packet that caused it.
    let is_new_spec = current.is_none_or(|current| current.observed_generation != object.metadata.generation);
    let parent = if is_new_spec { object.annotations().get(labels::TRACEPARENT) } else { None };
    write.trace = parent.cloned();
    Some(write)
}

fn label_write(object: &PeerNode, site: &str) -> Option<Write> {
    let changes = label_changes(object, site);
    if changes.is_empty() {
        return None;
    }
    let fields = changes.keys().map(|key| format!("the label {key}")).collect();
    Some(Write::patch("peernode_labels", object, Patch::Merge, json!({"metadata": {"labels": changes}}), fields))
}

/// The merge patch that brings Lanyard's own labels up to date. `None` removes a label.
pub fn label_changes(object: &PeerNode, site: &str) -> BTreeMap<String, Option<String>> {
    let current = object.labels();
    let desired = labels::for_peer(&object.spec, site);
    let mut changes = BTreeMap::new();
    for key in current.keys() {
        if labels::is_managed(key) && !desired.contains_key(key) {
            changes.insert(key.clone(), None);
        }
    }
    for (key, value) in desired {
        if current.get(&key) != Some(&value) {
            changes.insert(key, Some(value));
        }
    }
    changes
}
