//! Decides which Device holds each peer.

use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_crds::labels;

use super::choice::{Candidate, choose};
use super::record::{DeviceRecord, MAX_CANDIDATES, Name};
use super::state::Devices;

/// A machine that is heard by several protocols has shown its new address in all of them within this time.
const MOVE_TIME: Duration = Duration::from_secs(30);

impl Devices {
    /// Brings the choice of every Device's peers up to date.
    pub(super) fn assign(&mut self, now: Instant) {
        if self.rematch_due.take_if(|due| *due <= now).is_some() {
            if std::mem::take(&mut self.must_restore) {
                self.restore(now);
            }
            self.rematch(now);
        }
        // A Device that takes or gives up a peer unsettles the others that match it, so there may be several rounds.
        while self.unsettled.deadline().is_some_and(|due| due <= now) {
            let mut round: Vec<Name> = std::iter::from_fn(|| self.unsettled.pop_due(now)).collect();
            round.sort_by_cached_key(|name| (self.precedence(name), name.clone()));
            for name in round {
                self.settle(now, &name);
            }
        }
    }

    /// The candidates of a Device that no other Device holds.
    pub(super) fn available<'a>(&'a self, device: &'a str, record: &'a DeviceRecord) -> Vec<Candidate<'a>> {
        let mut available = Vec::new();
        for (name, &entry) in &record.candidates {
            let Some(peer) = self.peers.get(name) else { continue };
            // A new peer is left until it has its status, so that it costs its Device one write and not two.
            let is_free = peer.holder.is_none() && peer.object.status.is_some();
            let is_restored = peer.restored_for.as_deref() == Some(device);
            let is_anothers =
                !is_restored && peer.restored_for.as_ref().is_some_and(|other| peer.devices.contains(other));
            if (is_free || peer.holder.as_deref() == Some(device)) && !is_anothers {
                let place = record.held.iter().position(|held| held == name);
                available.push(Candidate { name, object: &peer.object, entry, place, is_restored });
            }
        }
        available
    }

    /// Reads who holds each peer from the Devices' statuses. A Device that has none, as after a restore from a backup,
    /// holds the peers that have its label.
    fn restore(&mut self, now: Instant) {
        for peer in self.peers.values_mut() {
            peer.holder = None;
        }
        let mut oldest_first: Vec<(&Name, &mut DeviceRecord)> = self.devices.iter_mut().collect();
        oldest_first.sort_by_key(|(name, record)| (record.created(), *name));
        for (name, record) in oldest_first {
            record.held.clear();
            record.is_matched = false;
            for stored in record.object.status.iter().flat_map(|status| &status.peers) {
                if let Some(peer) = self.peers.get_mut(stored.as_str()).filter(|peer| peer.holder.is_none()) {
                    peer.holder = Some(name.clone());
                    record.held.push(stored.as_str().into());
                }
            }
        }
        for (name, peer) in &mut self.peers {
            let label = peer.object.labels().get(labels::DEVICE).map(String::as_str);
            if peer.holder.is_none()
                && let Some(device) = label
                && let Some(record) = self.devices.get_mut(device).filter(|record| record.object.status.is_none())
            {
                peer.holder = Some(device.into());
                peer.restored_for = None;
                record.held.push(name.clone());
            }
            if label.is_some() || peer.holder.is_some() {
                self.label_schedule.add(name, now);
            }
        }
    }

    /// Orders Devices that choose at the same moment. First comes the one whose earliest entry has a Ready peer, then
    /// the one that has the fewest peers to choose from, and then the oldest.
    fn precedence(&self, name: &str) -> Option<(usize, usize, i64)> {
        let record = self.devices.get(name)?;
        let ready = self.available(name, record).into_iter().filter(|each| each.object.is_ready());
        let earliest_entry = ready.map(|each| each.entry).min().unwrap_or(usize::MAX);
        Some((earliest_entry, record.candidates.len(), record.created()))
    }

    /// Has one Device choose its peers.
    fn settle(&mut self, now: Instant, name: &Name) {
        let Some(record) = self.devices.get(name).filter(|record| record.is_matched) else { return };
        let available = self.available(name, record);
        let mut chosen = choose(available.clone());
        chosen.truncate(MAX_CANDIDATES);
        let is_left_behind = |each: &Candidate<'_>| each.place.is_some() && each.object.is_ready();
        let may_be_moving = available.iter().any(|each| is_left_behind(each) && !chosen.contains(each.name));

        let Some(record) = self.devices.get_mut(name) else { return };
        if may_be_moving {
            record.may_be_moving_until = Some(now + MOVE_TIME);
        }
        let earlier = std::mem::replace(&mut record.held, chosen.clone());
        for peer in earlier.iter().filter(|peer| !chosen.contains(peer)) {
            self.release(now, name, peer);
        }
        for peer in &chosen {
            self.set_holder(now, peer, Some(name.clone()));
        }
        self.status_schedule.add(name, now);
    }
}
