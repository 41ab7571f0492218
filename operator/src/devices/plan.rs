//! Compares each scheduled Device and peer with what it should be.

use std::time::Instant;

use lanyard_crds::{CONFLICT, PeerNode};

use super::labels;
use super::record::{DeviceRecord, Name};
use super::state::Devices;
use super::status::{self, StatusInputs};
use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::time::Now;

impl Reconciler for Devices {
    fn deadline(&self) -> Option<Instant> {
        if !self.is_synced() {
            return None;
        }
        let schedules = [&self.unsettled, &self.status_schedule, &self.label_schedule];
        schedules.into_iter().filter_map(|schedule| schedule.deadline()).chain(self.rematch_due).min()
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        if !self.is_synced() {
            return None;
        }
        self.assign(now);
        if let Some(name) = self.status_schedule.pop_due(now) {
            let lane = self.lane_of(&name);
            return Some((Key { kind: Kind::Device, name }, lane));
        }
        let name = self.label_schedule.pop_due(now)?;
        Some((Key { kind: Kind::PeerNode, name }, Lane::Upkeep))
    }

    fn plan(&mut self, now: Now, Key { kind, name }: &Key) -> Vec<Write> {
        if !self.is_synced() || self.must_restore {
            return Vec::new();
        }
        let write = match kind {
            Kind::Device => self.plan_status(now, name),
            Kind::PeerNode => self.plan_labels(name),
            _ => None,
        };
        write.into_iter().collect()
    }
}

impl Devices {
    /// A status is urgent if it has another peer answer for the Device's name.
    fn lane_of(&self, name: &Name) -> Lane {
        let Some(record) = self.devices.get(name) else { return Lane::Upkeep };
        let answering = record.held.first().filter(|peer| self.peer(peer).is_some_and(PeerNode::is_ready));
        if answering.is_some_and(|peer| Some(&**peer) != record.stored_peer()) { Lane::Dns } else { Lane::Upkeep }
    }

    fn plan_status(&mut self, now: Now, name: &Name) -> Option<Write> {
        let record = self.devices.get(name).filter(|record| record.is_matched)?;
        let current = record.object.status.as_ref();
        let mut inputs = self.status_inputs(name, record);
        let is_reported = current.is_some_and(|status| status.holds(CONFLICT));
        let moving_until = record.may_be_moving_until.filter(|&until| now.instant < until && !is_reported);
        if moving_until.is_some() {
            inputs.rivals.clear();
        }
        let desired = status::desired(&record.object, inputs, now);
        if let Some(until) = moving_until {
            self.status_schedule.add(name, until);
        }
        if current == Some(&desired) {
            return None;
        }
        let mut write = Write::status("device_status", &*record.object, current, &desired);
        write.notices = status::notices(current, &desired);
        Some(write)
    }

    fn status_inputs<'a>(&'a self, name: &'a Name, record: &'a DeviceRecord) -> StatusInputs<'a> {
        let not_held = self.available(name, record).into_iter().filter(|each| each.place.is_none());
        let held_by_another = |candidate: &Name| {
            let peer = self.peers.get(candidate).filter(|peer| peer.object.is_ready())?;
            let holder = peer.holder.as_ref().filter(|holder| *holder != name)?;
            Some((&*peer.object, &**holder))
        };
        StatusInputs {
            dns_name: self.zone.qualify(name),
            held: record.held.iter().filter_map(|peer| self.peer(peer)).collect(),
            rivals: not_held.map(|each| each.object).filter(|object| object.is_ready()).collect(),
            taken: record.candidates.keys().find_map(held_by_another),
            is_too_broad: record.is_full(),
        }
    }

    fn plan_labels(&self, name: &Name) -> Option<Write> {
        // Without its status, a peer has no site yet, and so nobody knows what it matches.
        let peer = self.peers.get(name).filter(|peer| peer.object.status.is_some())?;
        let device = peer.holder.as_ref().and_then(|holder| self.devices.get(holder));
        labels::write(&peer.object, device.map(|record| &*record.object))
    }

    fn peer(&self, name: &Name) -> Option<&PeerNode> {
        self.peers.get(name).map(|peer| &*peer.object)
    }
}
