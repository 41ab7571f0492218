//! The tables of Devices and peers, and how a change from a watch updates them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_cluster::{Change, Error, Schedule};
use lanyard_crds::{Device, labels};

use super::anchors::Anchors;
use super::record::{DeviceRecord, Name, PeerRecord};
use super::served::{Served, ServingChanges};
use crate::dns::ZoneName;
use crate::replacement::Replacement;

/// Changes to the Devices' entries are gathered, so that every peer is matched again no more often than this.
const REMATCH_INTERVAL: Duration = Duration::from_millis(500);
/// The longest that DNS waits for a list of Devices which keeps failing.
const MAX_WAIT_FOR_LIST: Duration = Duration::from_secs(10);

/// Every Device, and the peers that it matches and holds.
#[derive(Debug)]
pub struct Devices {
    pub(super) zone: ZoneName,
    pub(super) devices: HashMap<Name, DeviceRecord>,
    pub(super) peers: HashMap<Name, PeerRecord>,
    anchors: Anchors,
    serving: ServingChanges,
    is_listed: bool,
    /// From when DNS no longer waits for the first list, once that has failed.
    given_up_at: Option<Instant>,
    /// Whether the index has listed every peer. Until then, Devices would seem to be down.
    pub peers_are_synced: bool,
    /// Whether it must read from the stored objects who holds each peer, before it decides anything.
    pub(super) must_restore: bool,
    /// When every peer is to be matched again, if any Device's entries have changed since the last time.
    pub(super) rematch_due: Option<Instant>,
    last_rematch: Option<Instant>,
    /// The Devices whose peers are to be chosen again.
    pub(super) unsettled: Schedule,
    /// When each Device's status is next to be reconciled.
    pub(super) status_schedule: Schedule,
    /// When each peer's labels are next to be reconciled.
    pub(super) label_schedule: Schedule,
}

impl Devices {
    /// It gives out names in `zone`.
    pub fn new(zone: ZoneName) -> Self {
        Self {
            zone,
            devices: HashMap::new(),
            peers: HashMap::new(),
            anchors: Anchors::default(),
            serving: ServingChanges::default(),
            is_listed: false,
            given_up_at: None,
            peers_are_synced: false,
            must_restore: true,
            rematch_due: None,
            last_rematch: None,
            unsettled: Schedule::default(),
            status_schedule: Schedule::default(),
            label_schedule: Schedule::default(),
        }
    }

    /// Whether DNS should wait, because it would deny the names of Devices that have yet to be listed.
    pub fn holds_up_dns(&self, now: Instant) -> bool {
        !self.is_listed && self.given_up_at.is_none_or(|at| now < at)
    }

    /// Has it start again from what is stored. Call it when this replica begins to lead.
    pub fn begin_leading(&mut self, now: Instant) {
        self.must_restore = true;
        self.rematch_due = Some(now);
    }

    /// Takes in a change from the watch of Devices.
    pub fn observe(&mut self, now: Instant, change: Change<Device>) {
        match change {
            Change::Applied(device) => self.apply(now, device),
            Change::Deleted(metadata) => self.remove(now, &metadata.name.unwrap_or_default()),
            Change::Listed(listed) => {
                self.is_listed = true;
                self.rematch_soon(now);
                let gone: Vec<Name> = self.devices.keys().filter(|name| !listed.contains(&***name)).cloned().collect();
                for name in gone {
                    self.remove(now, &name);
                }
            }
            Change::Failed(Error::MissingCrds | Error::Forbidden(_)) => self.given_up_at = Some(now),
            Change::Failed(_) => {
                self.given_up_at.get_or_insert(now + MAX_WAIT_FOR_LIST);
            }
        }
    }

    /// Takes in a change to one PeerNode.
    pub fn replace_peer(&mut self, now: Instant, Replacement { name, new, .. }: &Replacement) {
        self.serving.peer_changed(name);
        let old = self.peers.remove(name);
        for device in old.iter().flat_map(|old| old.devices.iter().chain(&old.holder)) {
            if let Some(record) = self.devices.get_mut(device) {
                record.candidates.remove(name);
                self.unsettled.add(device, now);
            }
        }
        let Some(object) = new.clone() else {
            self.label_schedule.remove(name);
            return;
        };
        let (holder, restored_for) = match old {
            Some(old) => (old.holder, old.restored_for),
            None if object.status.is_none() => {
                (None, object.labels().get(labels::DEVICE).map(|name| name.as_str().into()))
            }
            None => (None, None),
        };
        if holder.is_some() || object.labels().contains_key(labels::DEVICE) {
            self.label_schedule.add(name, now);
        }
        self.peers.insert(name.clone(), PeerRecord { object, devices: Vec::new(), holder, restored_for });
        self.match_peer(now, name);
    }

    /// The Devices whose name or metric may have changed since the last call, each with how to serve it.
    pub fn take_served(&mut self) -> Vec<(Name, Served)> {
        if !self.peers_are_synced {
            return Vec::new();
        }
        self.serving.take().into_iter().map(|name| (name.clone(), self.served(&name))).collect()
    }

    /// The Device with this name, without its annotations and its spec.
    pub fn get(&self, name: &str) -> Option<&Arc<Device>> {
        self.devices.get(name).map(|record| &record.object)
    }

    /// Whether a peer matches a Device, and so may soon have that Device's label.
    pub fn is_candidate(&self, peer: &str) -> bool {
        self.peers.get(peer).is_some_and(|record| !record.devices.is_empty())
    }

    pub(super) fn is_synced(&self) -> bool {
        self.is_listed && self.peers_are_synced
    }

    /// Tries every peer against every Device's entries, by their anchors.
    pub(super) fn rematch(&mut self, now: Instant) {
        self.last_rematch = Some(now);
        let entries = self.devices.iter().flat_map(|(name, record)| record.matchers.iter().map(move |it| (name, it)));
        self.anchors = Anchors::new(entries);
        let mut earlier_candidates = Vec::new();
        for (name, record) in &mut self.devices {
            earlier_candidates.push((name.clone(), std::mem::take(&mut record.candidates)));
        }

        // A Device that has room for only some of its matches should get those that it can use.
        let mut names: Vec<(bool, Name)> =
            self.peers.iter().map(|(name, peer)| (!peer.object.is_ready(), name.clone())).collect();
        names.sort_unstable_by_key(|(is_down, _)| *is_down);
        for (_, name) in names {
            self.add_candidacies(&name);
        }

        for (name, earlier) in earlier_candidates {
            let Some(record) = self.devices.get_mut(&name) else { continue };
            if !record.is_matched || record.candidates != earlier {
                self.unsettled.add(&name, now);
            }
            record.is_matched = true;
        }
    }

    /// Takes a peer from its Device, and lets the other Devices that it matches choose again.
    pub(super) fn release(&mut self, now: Instant, device: &str, peer: &Name) {
        if self.peers.get(peer).is_some_and(|record| record.holder.as_deref() == Some(device)) {
            self.set_holder(now, peer, None);
        }
    }

    /// Notes which Device a peer belongs to. That concerns its labels, and every Device that it matches.
    pub(super) fn set_holder(&mut self, now: Instant, peer: &Name, holder: Option<Name>) {
        let Some(record) = self.peers.get_mut(peer).filter(|record| record.holder != holder) else { return };
        for other in record.devices.iter().filter(|other| Some(*other) != holder.as_ref()) {
            self.unsettled.add(other, now);
        }
        record.restored_for.take_if(|device| Some(&*device) == holder.as_ref());
        record.holder = holder;
        self.label_schedule.add(peer, now);
    }

    fn apply(&mut self, now: Instant, device: Device) {
        let (name, old) = match self.devices.remove_entry(device.name_any().as_str()) {
            Some((name, old)) => (name, Some(old)),
            None => (device.name_any().into(), None),
        };
        let old_peer = old.as_ref().and_then(DeviceRecord::stored_peer).map(str::to_owned);
        let has_new_labels = old.as_ref().is_some_and(|old| old.object.labels() != device.labels());
        let record = DeviceRecord::new(device, old);
        self.serving.device_changed(&name, old_peer.as_deref(), record.stored_peer());
        if has_new_labels {
            for peer in &record.held {
                self.label_schedule.add(peer, now);
            }
        }
        if !record.is_matched {
            self.rematch_soon(now);
        }
        self.status_schedule.add(&name, now);
        self.devices.insert(name, record);
    }

    fn remove(&mut self, now: Instant, name: &str) {
        let Some((name, record)) = self.devices.remove_entry(name) else { return };
        self.serving.device_changed(&name, record.stored_peer(), None);
        for peer in &record.held {
            self.release(now, &name, peer);
        }
        self.unsettled.remove(&name);
        self.status_schedule.remove(&name);
        self.rematch_soon(now);
    }

    fn rematch_soon(&mut self, now: Instant) {
        let earliest = self.last_rematch.map_or(now, |last| last + REMATCH_INTERVAL);
        self.rematch_due.get_or_insert(earliest.max(now));
    }

    /// Makes a peer a candidate of each Device that it matches, and has those choose again.
    fn match_peer(&mut self, now: Instant, name: &Name) {
        self.add_candidacies(name);
        for device in self.peers.get(name).into_iter().flat_map(|peer| &peer.devices) {
            self.unsettled.add(device, now);
        }
    }

    fn add_candidacies(&mut self, name: &Name) {
        let Some(peer) = self.peers.get_mut(name) else { return };
        peer.devices.clear();
        for device in self.anchors.devices_for(&peer.object) {
            let Some(record) = self.devices.get_mut(device) else { continue };
            if record.is_full() && peer.holder.as_ref() != Some(device) {
                continue;
            }
            if let Some(entry) = record.first_match(&peer.object) {
                record.candidates.insert(name.clone(), entry);
                peer.devices.push(device.clone());
            }
        }
    }

    fn served(&self, device: &str) -> Served {
        let Some(record) = self.devices.get(device) else { return Served::Deleted };
        match record.stored_peer().and_then(|peer| self.peers.get(peer)) {
            Some(peer) if peer.object.is_ready() => Served::By(peer.object.clone()),
            _ => Served::Down,
        }
    }
}
