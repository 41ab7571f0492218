//! Which sidecars are alive, and whether the operator is in a position to say.
//!
//! A Lease lapses when this replica has *watched* it go unrenewed for its duration, so no two clocks are compared.
//! The leader's own renewals arrive on the same watch. A gap in them is this replica's outage, and starts every
//! Lease's period anew.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{Change, lease};

use super::Name;
use crate::phase::Liveness;

/// A silence on the Lease watch that lasts longer than this is an outage.
const MAX_CONTACT_GAP: Duration = Duration::from_millis(4500);
/// The lease duration that is assumed for an observer whose Lease has not been seen.
const DEFAULT_DURATION: Duration = Duration::from_secs(15);
/// The longest that one sidecar's Lease can make every verdict wait after an outage.
const MAX_WAIT_AFTER_OUTAGE: Duration = Duration::from_secs(60);
/// How long after it lapses the operator deletes a Lease. A sidecar that was killed cannot delete its own.
const KEEP_LAPSED: Duration = Duration::from_secs(600);

/// A sidecar that has a Lease, or that some PeerNode names as its observer.
#[derive(Debug)]
struct Sidecar {
    liveness: Liveness,
    /// The name and the resource version of its Lease, while it has one.
    lease: Option<ObjectMeta>,
    /// Whether its Lease has a holder. That of a lasting observer has none between two runs.
    is_held: bool,
    /// What is known of it as a lasting observer, if it is one.
    lasting: Option<Lasting>,
    /// Whether its Lease lapsed more than [`KEEP_LAPSED`] ago.
    is_abandoned: bool,
    /// When a peer that it had lost was last claimed in time.
    last_rescue: Option<Instant>,
    /// When this replica last saw its Lease renewed, or else first heard of the sidecar.
    renewed: Instant,
    duration: Duration,
    /// The PeerNodes that it observes.
    peers: HashSet<Name>,
}

/// Where a lasting observer looks after the PeerNodes that name it. An earlier run may have had other networks.
#[derive(Debug, PartialEq, Eq)]
enum Lasting {
    /// It has only just started, and may not have all its networks yet.
    Learning,
    On(HashSet<String>),
}

impl Lasting {
    fn of(lease: &Lease) -> Option<Self> {
        let coverage = Coverage::of(lease)?;
        Some(if coverage.is_learning() { Self::Learning } else { Self::On(coverage.networks.into_keys().collect()) })
    }
}

/// A stretch of time in which the Lease watch has shown no outage.
#[derive(Clone, Copy, Debug)]
struct Contact {
    began: Instant,
    /// When the watch last delivered something.
    last: Instant,
}

/// The sidecars' Leases, as this replica has watched them.
#[derive(Debug, Default)]
pub struct Leases {
    sidecars: HashMap<String, Sidecar>,
    /// Whether the first list has arrived.
    pub is_synced: bool,
    contact: Option<Contact>,
    /// The longest of the sidecars' [waits](Sidecar::wait_after_outage).
    wait_after_outage: Duration,
    /// The abandoned Leases that the last sweep found, and that have not been taken yet.
    abandoned: Vec<Name>,
}

impl Leases {
    /// What is known of the sidecar with this name, as the observer of a peer on `network`.
    pub fn liveness(&self, sidecar: &str, network: &str) -> Liveness {
        let Some(sidecar) = self.sidecars.get(sidecar) else { return Liveness::Unproven };
        match (&sidecar.lasting, sidecar.liveness) {
            (Some(Lasting::On(networks)), _) if !networks.contains(network) => Liveness::Lapsed,
            (Some(_), Liveness::Live) => Liveness::Lasting,
            (_, liveness) => liveness,
        }
    }

    /// How many sidecars hold a Lease that has not lapsed.
    pub fn live_sidecars(&self) -> usize {
        self.sidecars.values().filter(|sidecar| sidecar.is_held && sidecar.liveness != Liveness::Lapsed).count()
    }

    /// When the Lease watch last delivered something, unless it has failed since.
    pub fn last_contact(&self) -> Option<Instant> {
        self.contact.map(|contact| contact.last)
    }

    /// Whether the Lease watch shows the API server to be answering.
    pub fn is_in_touch(&self, now: Instant) -> bool {
        self.last_contact().is_some_and(|last| now <= last + MAX_CONTACT_GAP)
    }

    /// When every live sidecar will have had a whole lease period to renew its Lease since the last outage.
    pub fn trusted_from(&self, now: Instant) -> Instant {
        match self.contact {
            Some(contact) if self.is_in_touch(now) => contact.began + self.wait_after_outage,
            _ => now + MAX_CONTACT_GAP,
        }
    }

    /// Notes that `sidecar` observes `peer`.
    pub fn add_peer(&mut self, now: Instant, sidecar: &str, peer: &Name) {
        self.sidecar_entry(now, sidecar).peers.insert(peer.clone());
    }

    /// Notes that `sidecar` has stopped observing `peer`.
    pub fn remove_peer(&mut self, sidecar: &str, peer: &Name) {
        if let Some(sidecar) = self.sidecars.get_mut(sidecar) {
            sidecar.peers.remove(peer);
        }
    }

    /// Notes that a peer which `sidecar` had lost has been claimed while it was still served.
    pub fn note_rescue(&mut self, now: Instant, sidecar: &str) {
        if let Some(sidecar) = self.sidecars.get_mut(sidecar) {
            sidecar.last_rescue = Some(now);
        }
    }

    /// When a peer that `sidecar` had lost was last claimed in time.
    pub fn last_rescue(&self, sidecar: &str) -> Option<Instant> {
        self.sidecars.get(sidecar)?.last_rescue
    }

    /// Takes in a change, and returns the peers whose observer's liveness changed.
    pub fn observe(&mut self, now: Instant, change: Change<Lease>) -> Vec<Name> {
        if matches!(change, Change::Failed(_)) {
            self.contact = None;
            return Vec::new();
        }
        let began = match self.contact {
            Some(contact) if self.is_in_touch(now) => contact.began,
            _ => now,
        };
        self.contact = Some(Contact { began, last: now });
        match change {
            Change::Applied(lease) if lease.labels().get(lease::LABEL).is_some_and(|kind| kind == "sidecar") => {
                self.renew(now, lease)
            }
            Change::Deleted(metadata) => match metadata.name.and_then(|name| self.sidecars.get_mut(&name)) {
                Some(sidecar) => sidecar.lose_lease(),
                None => Vec::new(),
            },
            Change::Listed(keys) => {
                self.is_synced = true;
                let listed: HashSet<&str> = keys.iter().filter_map(|key| key.rsplit('/').next()).collect();
                let mut peers = Vec::new();
                for (name, sidecar) in &mut self.sidecars {
                    if sidecar.has_lease() && !listed.contains(name.as_str()) {
                        peers.extend(sidecar.lose_lease());
                    }
                }
                peers
            }
            Change::Applied(_) | Change::Failed(_) => Vec::new(),
        }
    }

    /// Lapses the Leases that were overdue at the last contact, and returns their peers.
    pub fn sweep(&mut self) -> Vec<Name> {
        self.sidecars.retain(|_, sidecar| sidecar.has_lease() || !sidecar.peers.is_empty());
        let Some(contact) = self.contact else { return Vec::new() };
        let mut peers = Vec::new();
        self.abandoned.clear();
        self.wait_after_outage = Duration::ZERO;
        for (name, sidecar) in &mut self.sidecars {
            let silence = contact.last.saturating_duration_since(sidecar.renewed.max(contact.began));
            if silence > sidecar.duration {
                peers.extend(sidecar.set_liveness(Liveness::Lapsed));
            }
            self.wait_after_outage = self.wait_after_outage.max(sidecar.wait_after_outage());
            sidecar.is_abandoned = silence > sidecar.duration + KEEP_LAPSED && sidecar.has_lease();
            if sidecar.is_abandoned {
                self.abandoned.push(name.as_str().into());
            }
        }
        peers
    }

    /// Since when there has been a Lease to delete, if there is one.
    pub fn abandoned_since(&self) -> Option<Instant> {
        if self.abandoned.is_empty() { None } else { self.last_contact() }
    }

    /// The metadata of a sidecar's Lease, if it is to be deleted.
    pub fn abandoned_lease(&self, sidecar: &str) -> Option<&ObjectMeta> {
        self.sidecars.get(sidecar).filter(|sidecar| sidecar.is_abandoned)?.lease.as_ref()
    }

    /// Takes the name of a Lease to delete.
    pub fn pop_abandoned(&mut self) -> Option<Name> {
        self.abandoned.pop()
    }

    /// Takes in a sidecar's Lease, and returns the sidecar's peers if its liveness changed.
    fn renew(&mut self, now: Instant, lease: Lease) -> Vec<Name> {
        let duration = lease.spec.as_ref().and_then(lease::duration).unwrap_or(DEFAULT_DURATION);
        let is_held = lease.spec.as_ref().and_then(lease::holder).is_some();
        let lasting = Lasting::of(&lease);
        self.wait_after_outage = self.wait_after_outage.max(duration.min(MAX_WAIT_AFTER_OUTAGE));
        // A Lease in the first list may have been renewed a moment ago, or last week.
        let liveness = if self.is_synced { Liveness::Live } else { Liveness::Unproven };
        let sidecar = self.sidecar_entry(now, &lease.name_any());
        let ObjectMeta { name, namespace, resource_version, deletion_timestamp, .. } = lease.metadata;
        if sidecar.lease.as_ref().is_some_and(|known| known.resource_version == resource_version) {
            return Vec::new();
        }
        sidecar.lease =
            Some(ObjectMeta { name, namespace, resource_version, deletion_timestamp, ..Default::default() });
        sidecar.is_abandoned = false;
        sidecar.renewed = now;
        sidecar.duration = duration;
        sidecar.is_held = is_held;
        let has_changed = sidecar.liveness != liveness || sidecar.lasting != lasting;
        sidecar.liveness = liveness;
        sidecar.lasting = lasting;
        if has_changed { sidecar.peers.iter().cloned().collect() } else { Vec::new() }
    }

    /// The sidecar with this name, which is added if it is new.
    fn sidecar_entry(&mut self, now: Instant, name: &str) -> &mut Sidecar {
        self.sidecars.entry(name.to_owned()).or_insert_with(|| Sidecar {
            liveness: Liveness::Unproven,
            lease: None,
            is_held: false,
            lasting: None,
            is_abandoned: false,
            last_rescue: None,
            renewed: now,
            duration: DEFAULT_DURATION,
            peers: HashSet::new(),
        })
    }
}

impl Sidecar {
    fn has_lease(&self) -> bool {
        self.lease.is_some()
    }

    /// How long it must be given to renew its Lease after an outage. A long Lease counts only until it lapses.
    fn wait_after_outage(&self) -> Duration {
        let limit = if self.liveness == Liveness::Lapsed { DEFAULT_DURATION } else { MAX_WAIT_AFTER_OUTAGE };
        self.duration.min(limit)
    }

    /// Sets the liveness, and returns the sidecar's peers if that is a change.
    fn set_liveness(&mut self, liveness: Liveness) -> Vec<Name> {
        if self.liveness == liveness {
            return Vec::new();
        }
        self.liveness = liveness;
        self.peers.iter().cloned().collect()
    }

    /// Notes that the Lease was deleted, and returns the sidecar's peers if it had not lapsed already.
    fn lose_lease(&mut self) -> Vec<Name> {
        self.lease = None;
        self.is_held = false;
        self.set_liveness(Liveness::Lapsed)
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

    /// Leases in which the sidecar `a` renewed its own at `start`, for 15 seconds.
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
        assert_eq!(leases.liveness("a", ""), Liveness::Live);
        watch(&mut leases, start, 16, 614);
        assert_eq!((leases.liveness("a", ""), leases.pop_abandoned()), (Liveness::Lapsed, None));
        watch(&mut leases, start, 616, 616);
        assert_eq!(leases.pop_abandoned().as_deref(), Some("a"));
    }

    #[test]
    fn a_lasting_observer_vouches_only_on_its_networks_and_a_long_lease_only_until_it_lapses() {
        let start = Instant::now();
        let mut leases = renewed_once(start);
        for (version, uptime_ms, elsewhere) in [("2", 0, Liveness::Lasting), ("3", 15_000, Liveness::Lapsed)] {
            let coverage = json!({"uptimeMs": uptime_ms, "peerTimeoutMs": 15_000, "networks": {"lan": {}}});
            let metadata = json!({
                "name": "a",
                "resourceVersion": version,
                "labels": {lease::LABEL: "sidecar"},
                "annotations": {Coverage::ANNOTATION: coverage.to_string()},
            });
            let lease = serde_json::from_value(json!({"metadata": metadata, "spec": {"leaseDurationSeconds": 50}}));
            leases.observe(start, Change::Applied(lease.unwrap()));
            assert_eq!(["lan", "other"].map(|network| leases.liveness("a", network)), [Liveness::Lasting, elsewhere]);
        }
        assert_eq!(leases.live_sidecars(), 0, "nobody holds it");
        watch(&mut leases, start, 0, 50);
        assert_eq!(leases.wait_after_outage.as_secs(), 50);
        watch(&mut leases, start, 52, 52);
        assert_eq!(leases.wait_after_outage, DEFAULT_DURATION);
    }

    #[test]
    fn an_outage_starts_every_period_anew() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let mut leases = renewed_once(start);
        assert!(leases.trusted_from(at(59)) > at(59));
        watch(&mut leases, start, 60, 74);
        assert_eq!((leases.liveness("a", ""), leases.trusted_from(at(74))), (Liveness::Live, at(75)));
        watch(&mut leases, start, 76, 76);
        assert_eq!(leases.liveness("a", ""), Liveness::Lapsed);
    }
}
