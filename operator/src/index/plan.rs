//! Compares each scheduled PeerNode with what it should be.

use std::collections::BTreeMap;
use std::time::Instant;

use kube::ResourceExt;
use lanyard_crds::{PeerNode, labels, names};

use super::{Index, Name};
use crate::identity::identity;
use crate::phase::{self, Evidence};
use crate::status::{self, Findings};
use crate::time::Now;
use crate::writes::Write;

impl Index {
    /// When [`poll`](Self::poll) may next have a write.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let has_chore = self.sites.may_have_work() || self.leases.has_abandoned();
        has_chore.then_some(now).or(self.schedule.deadline()).filter(|_| self.is_synced())
    }

    pub fn poll(&mut self, now: Now) -> Option<Write> {
        if let Some(write) = self.sites.poll(now, &self.census) {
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

    /// Plans again, at `at`, a write that failed.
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
            return object.metadata.deletion_timestamp.is_none().then(|| Write::DeletePeer(object.clone()));
        }

        let me @ (protocol, id) = identity(object);
        let is_another = |holder: &&Name| self.peers.get(*holder).is_some_and(|holder| identity(&holder.object) != me);
        let displaced_by = self.claims.holder(&record.wanted).filter(is_another).map(|holder| &**holder);
        let dns_name = match displaced_by {
            Some(_) => self.zone.qualify(&names::fallback_name(&record.wanted, protocol, id)),
            None => self.zone.qualify(&record.wanted),
        };
        let findings = Findings { reason: verdict.reason, placement: &record.placement, dns_name, displaced_by };
        let status = status::desired(object, findings, now);
        if object.status.as_ref() != Some(&status) {
            let notices = status::notices(object.status.as_ref(), &status, verdict.reason);
            return Some(Write::PeerStatus(object.clone(), Box::new(status), notices));
        }
        let changes = label_changes(object, &record.placement.name);
        (!changes.is_empty()).then(|| Write::PeerLabels(object.clone(), changes))
    }
}

/// The merge patch that brings Lanyard's own labels up to date.
pub fn label_changes(object: &PeerNode, site: &str) -> BTreeMap<String, Option<String>> {
    let (current, desired) = (object.labels(), labels::for_peer(&object.spec, site));
    let stale = current.keys().filter(|key| labels::is_managed(key) && !desired.contains_key(*key));
    let missing = desired.iter().filter(|(key, value)| current.get(*key) != Some(value));
    stale.map(|key| (key.clone(), None)).chain(missing.map(|(key, value)| (key.clone(), Some(value.clone())))).collect()
}
