//! Compares each scheduled PeerNode with what it should be.

use std::collections::BTreeMap;
use std::time::Instant;

use kube::ResourceExt;
use lanyard_crds::{PeerNode, labels, names};

use super::Name;
use super::state::{Index, Record};
use crate::identity::identity;
use crate::phase::{self, Evidence};
use crate::status::{self, StatusInputs};
use crate::time::Now;
use crate::writes::Write;

impl Index {
    /// When [`poll`](Self::poll) may next have a write.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if !self.is_synced() {
            return None;
        }
        if self.sites.may_have_work() || self.leases.has_abandoned() {
            return Some(now);
        }
        self.schedule.deadline()
    }

    /// The next write that is due. If it fails, give it to [`retry`](Self::retry).
    pub fn poll(&mut self, now: Now) -> Option<Write> {
        if let Some(write) = self.sites.poll(now, &self.counts) {
            return Some(write);
        }
        while let Some(name) = self.schedule.pop_due(now.instant) {
            if let Some(write) = self.reconcile(now, &name) {
                self.peers.get_mut(&name)?.is_outdated = true;
                return Some(write);
            }
        }
        self.leases.pop_abandoned().map(Write::DeleteLease)
    }

    /// Takes back a write that failed, so that it is planned again. For a PeerNode, that happens at the time `at`.
    pub fn retry(&mut self, write: &Write, at: Instant) {
        match write {
            Write::PeerStatus(object, ..) | Write::PeerLabels(object, _) | Write::DeletePeer(object) => {
                let name = object.name_any().into();
                if let Some(record) = self.peers.get_mut(&name) {
                    record.is_outdated = false;
                    self.schedule.add(&name, at);
                }
            }
            Write::SiteStatus(..) | Write::CreateLocalSite => self.sites.retry(),
            Write::DeleteLease(_) | Write::Slices(_) => {}
        }
    }

    /// The one write that a peer needs next: its deletion, its status or its labels.
    fn reconcile(&mut self, now: Now, name: &Name) -> Option<Write> {
        let record = self.peers.get(name).filter(|record| !record.is_outdated)?;
        let object = &record.object;
        let evidence = Evidence {
            observer: object.spec.observer.as_ref().map(|observer| self.leases.liveness(&observer.name)),
            spec_seen: record.spec_seen,
            trusted_from: self.leases.trusted_from(now.instant),
            last_contact: self.leases.last_contact(),
        };
        let verdict = phase::judge(object, evidence, self.periods, now);
        if let Some(at) = verdict.review_at {
            self.schedule.add(name, at);
        }
        if verdict.is_expired {
            let is_being_deleted = object.metadata.deletion_timestamp.is_some();
            return if is_being_deleted { None } else { Some(Write::DeletePeer(object.clone())) };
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
        if object.status.as_ref() != Some(&status) {
            let notices = status::notices(object.status.as_ref(), &status, verdict.reason);
            return Some(Write::PeerStatus(object.clone(), Box::new(status), notices));
        }
        let changes = label_changes(object, &record.placement.name);
        if changes.is_empty() { None } else { Some(Write::PeerLabels(object.clone(), changes)) }
    }

    /// The PeerNode that holds the DNS name which `record` wants, if it belongs to a different peer.
    fn displaced_by(&self, record: &Record) -> Option<&str> {
        let holder_name = self.claims.holder(&record.wanted_name)?;
        let holder = self.peers.get(holder_name)?;
        if identity(&holder.object) == identity(&record.object) { None } else { Some(holder_name) }
    }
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
