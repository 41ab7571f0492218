//! Which sidecars are alive, and whether the operator is in a position to say.
//!
//! A Lease lapses when this replica has *watched* it go unrenewed for its duration, so no two clocks are compared.
//! The leader's own renewals arrive on the same watch. A gap in them is this replica's outage, and starts every
//! Lease's period anew.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use lanyard_cluster::{Change, lease};

use super::Name;
use crate::phase::Liveness;

/// A longer silence on the watch is an outage.
const CONTACT_GAP: Duration = Duration::from_millis(4500);
/// For an observer whose Lease has not been seen.
const DEFAULT_DURATION: Duration = Duration::from_secs(15);
/// The longest that one sidecar's Lease can make every verdict wait after an outage.
const MAX_SETTLING: Duration = Duration::from_secs(60);
/// A sidecar that was killed cannot delete its Lease.
const KEEP_LAPSED: Duration = Duration::from_secs(600);

#[derive(Debug)]
struct Sidecar {
    liveness: Liveness,
    /// Its Lease's resource version, while it has a Lease.
    version: Option<String>,
    renewed: Instant,
    duration: Duration,
    peers: HashSet<Name>,
}

#[derive(Debug, Default)]
pub struct Leases {
    sidecars: HashMap<String, Sidecar>,
    pub is_synced: bool,
    /// When the current unbroken contact began, and when it last showed.
    contact: Option<(Instant, Instant)>,
    settling: Duration,
    abandoned: Vec<String>,
}

impl Leases {
    pub fn liveness(&self, sidecar: &str) -> Liveness {
        self.sidecars.get(sidecar).map_or(Liveness::Unproven, |sidecar| sidecar.liveness)
    }

    pub fn live_sidecars(&self) -> usize {
        self.sidecars.values().filter(|s| s.version.is_some() && s.liveness != Liveness::Lapsed).count()
    }

    pub fn last_contact(&self) -> Option<Instant> {
        self.contact.map(|(_, last)| last)
    }

    pub fn is_in_touch(&self, now: Instant) -> bool {
        self.last_contact().is_some_and(|last| now <= last + CONTACT_GAP)
    }

    /// When every live sidecar will have had a whole lease period to speak since the last outage.
    pub fn trusted_from(&self, now: Instant) -> Instant {
        match self.contact {
            Some((began, _)) if self.is_in_touch(now) => began + self.settling,
            _ => now + CONTACT_GAP,
        }
    }

    pub fn add_peer(&mut self, now: Instant, sidecar: &str, peer: &Name) {
        self.sidecar(now, sidecar).peers.insert(peer.clone());
    }

    pub fn remove_peer(&mut self, sidecar: &str, peer: &Name) {
        self.sidecars.get_mut(sidecar).map(|sidecar| sidecar.peers.remove(peer));
    }

    /// Takes in a change, and returns the peers whose observer's liveness changed.
    pub fn observe(&mut self, now: Instant, change: Change<Lease>) -> Vec<Name> {
        if matches!(change, Change::Failed(_)) {
            self.contact = None;
            return Vec::new();
        }
        let began = self.contact.filter(|_| self.is_in_touch(now)).map_or(now, |(began, _)| began);
        self.contact = Some((began, now));
        match change {
            Change::Applied(lease) if lease.labels().get(lease::LABEL).is_some_and(|kind| kind == "sidecar") => {
                self.renew(now, lease)
            }
            Change::Deleted(metadata) => {
                let sidecar = metadata.name.and_then(|name| self.sidecars.get_mut(&name));
                sidecar.map(Sidecar::resign).unwrap_or_default()
            }
            Change::Listed(keys) => {
                self.is_synced = true;
                let names: HashSet<&str> = keys.iter().filter_map(|key| key.rsplit('/').next()).collect();
                let gone =
                    self.sidecars.iter_mut().filter(|(name, s)| s.version.is_some() && !names.contains(name.as_str()));
                gone.flat_map(|(_, sidecar)| sidecar.resign()).collect()
            }
            Change::Applied(_) | Change::Failed(_) => Vec::new(),
        }
    }

    /// Lapses the Leases that were overdue at the last contact, and returns their peers.
    pub fn sweep(&mut self) -> Vec<Name> {
        self.sidecars.retain(|_, sidecar| sidecar.version.is_some() || !sidecar.peers.is_empty());
        let Some((began, last)) = self.contact else { return Vec::new() };
        let mut peers = Vec::new();
        self.abandoned.clear();
        for (name, sidecar) in &mut self.sidecars {
            let silence = last.saturating_duration_since(sidecar.renewed.max(began));
            if silence > sidecar.duration {
                peers.extend(sidecar.set(Liveness::Lapsed));
            }
            if silence > sidecar.duration + KEEP_LAPSED && sidecar.version.is_some() {
                self.abandoned.push(name.clone());
            }
        }
        peers
    }

    pub fn has_abandoned(&self) -> bool {
        !self.abandoned.is_empty()
    }

    /// A Lease to delete.
    pub fn pop_abandoned(&mut self) -> Option<String> {
        self.abandoned.pop()
    }

    fn renew(&mut self, now: Instant, lease: Lease) -> Vec<Name> {
        let seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds?.try_into().ok());
        let duration = seconds.map_or(DEFAULT_DURATION, Duration::from_secs);
        self.settling = self.settling.max(duration.min(MAX_SETTLING));
        // A Lease in the first list may have been renewed a moment ago, or last week.
        let liveness = if self.is_synced { Liveness::Live } else { Liveness::Unproven };
        let sidecar = self.sidecar(now, &lease.name_any());
        if sidecar.version == lease.metadata.resource_version {
            return Vec::new();
        }
        (sidecar.version, sidecar.renewed, sidecar.duration) = (lease.metadata.resource_version, now, duration);
        sidecar.set(liveness)
    }

    fn sidecar(&mut self, now: Instant, name: &str) -> &mut Sidecar {
        self.sidecars.entry(name.to_owned()).or_insert_with(|| Sidecar {
            liveness: Liveness::Unproven,
            version: None,
            renewed: now,
            duration: DEFAULT_DURATION,
            peers: HashSet::new(),
        })
    }
}

impl Sidecar {
    fn set(&mut self, liveness: Liveness) -> Vec<Name> {
        let has_changed = std::mem::replace(&mut self.liveness, liveness) != liveness;
        self.peers.iter().take_while(|_| has_changed).cloned().collect()
    }

    fn resign(&mut self) -> Vec<Name> {
        self.version = None;
        self.set(Liveness::Lapsed)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Runs the watch from `from` to `to` seconds with only the leader renewing.
    fn watch(leases: &mut Leases, start: Instant, from: u64, to: u64) {
        for second in (from..=to).step_by(2) {
            leases.observe(start + Duration::from_secs(second), Change::Applied(Lease::default()));
            leases.sweep();
        }
    }

    fn renewed_once(start: Instant) -> Leases {
        let mut leases = Leases::default();
        leases.observe(start, Change::Listed(HashSet::new()));
        let metadata = json!({"name": "a", "resourceVersion": "1", "labels": {lease::LABEL: "sidecar"}});
        let lease = serde_json::from_value(json!({"metadata": metadata, "spec": {"leaseDurationSeconds": 15}}));
        leases.observe(start, Change::Applied(lease.unwrap()));
        leases
    }

    #[test]
    fn a_lease_lapses_after_its_duration_and_is_deleted_much_later() {
        let start = Instant::now();
        let mut leases = renewed_once(start);
        watch(&mut leases, start, 0, 14);
        assert_eq!(leases.liveness("a"), Liveness::Live);
        watch(&mut leases, start, 16, 614);
        assert_eq!((leases.liveness("a"), leases.pop_abandoned()), (Liveness::Lapsed, None));
        watch(&mut leases, start, 616, 616);
        assert_eq!(leases.pop_abandoned().as_deref(), Some("a"));
    }

    #[test]
    fn an_outage_starts_every_period_anew() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let mut leases = renewed_once(start);
        assert!(leases.trusted_from(at(59)) > at(59));
        watch(&mut leases, start, 60, 74);
        assert_eq!((leases.liveness("a"), leases.trusted_from(at(74))), (Liveness::Live, at(75)));
        watch(&mut leases, start, 76, 76);
        assert_eq!(leases.liveness("a"), Liveness::Lapsed);
    }
}
