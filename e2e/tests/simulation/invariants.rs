//! The invariants of ARCHITECTURE.md, by their numbers there.

use std::net::IpAddr;
use std::time::Duration;

use kube::ResourceExt;
use lanyard_crds::{PeerNode, Phase, Presence};
use lanyard_sidecar::internals::{Action, Write};

use crate::SECOND;
use crate::engine::MAX_PEERS;
use crate::operator::PERIODS;
use crate::world::{DEVICES, MAX_SKEW, World};

/// A device keeps the last two digits of its address.
fn device_at(addresses: &[IpAddr]) -> usize {
    let IpAddr::V4(address) = addresses[0] else { unreachable!() };
    usize::from(address.octets()[3] % 100 - 40)
}

fn phase(object: &PeerNode) -> Option<Phase> {
    object.status.as_ref()?.phase
}

impl World {
    /// Whether a device has run unchanged for `period`, and some sidecar has heard it and been in touch throughout.
    fn is_witnessed(&self, n: usize, period: Duration) -> bool {
        let (device, is_old) = (&self.devices[n], |at| at + period <= self.now);
        let mut sound = self.sidecars.iter().flatten().filter(|each| each.connection.sound_for(self.now) >= period);
        n < DEVICES
            && device.engine.is_some()
            && is_old(device.changed)
            && sound.any(|each| {
                each.table.values().any(|(peer, since)| peer.addresses == [device.address] && is_old(*since))
            })
    }

    pub fn check_sidecar_write(&self, node: usize, write: &Write) {
        let Some(object) = self.peers.objects.get(&*write.name).filter(|_| matches!(write.action, Action::Mark(_)))
        else {
            return;
        };
        let n = device_at(&object.spec.addresses);
        let (device, sidecar) = (&self.devices[n], self.sidecars[node].as_ref().unwrap());
        // A table that is full of invented peers takes no newcomer, real or not.
        let was_crowded_out = self.devices[DEVICES].changed + 20 * SECOND
            > sidecar.started.max(device.changed).max(device.troubled)
            && self.devices[DEVICES].changed > self.devices[DEVICES].troubled;
        let has_cause = device.engine.is_none() || device.changed.max(device.troubled) + 25 * SECOND > self.now;
        assert!(
            has_cause || was_crowded_out || n >= DEVICES,
            "4, 5: {} reports device {n} gone for no cause",
            sidecar.me.name
        );
    }

    /// `operator` is the writer, unless a sidecar is.
    pub fn check_change(&mut self, operator: Option<&str>, name: &str, new: Option<&PeerNode>) {
        let Some(old) = self.peers.objects.get(name) else { return };
        let n = device_at(&old.spec.addresses);
        let in_phase =
            self.phase_since.get(name).map_or(Duration::ZERO, |since| self.now - *since) + MAX_SKEW + 3 * SECOND;
        let writer = self.operators.iter().flatten().find(|each| Some(&*each.name) == operator);
        let has_settled = writer.is_none_or(|writer| writer.in_touch_for(self.now) >= 13 * SECOND);
        let Some(new) = new else {
            return assert!(
                phase(old) == Some(Phase::Offline) && in_phase >= PERIODS.retention && has_settled,
                "4: deleted early"
            );
        };

        let own =
            |object: &PeerNode| (object.labels().get("rack").cloned(), object.annotations().clone(), object.uid());
        assert!(own(old) == own(new) && new.finalizers().is_empty(), "6: a user's metadata changed");
        assert_eq!(device_at(&new.spec.addresses), n, "1, 5: one device took another's object");
        if old.is_ready() && !new.is_ready() {
            assert!(
                !self.is_witnessed(n, 5 * SECOND) || new.spec.presence == Presence::Departed,
                "2: device {n} is out, though it is heard"
            );
            assert!(
                has_settled || new.spec.presence == Presence::Departed,
                "4: Offline before the operator could know"
            );
            let is_unclaimed = phase(old) == Some(Phase::Unknown) && in_phase >= PERIODS.unknown;
            assert!(new.spec.presence != Presence::Present || is_unclaimed, "4: Offline for want of a sidecar alone");
        }
        if phase(old) != phase(new) {
            self.phase_since.insert(name.to_owned(), self.now);
        }
    }

    /// Called each second.
    pub fn check_state(&mut self) {
        let mut objects = vec![Vec::new(); self.devices.len()];
        self.peers.objects.values().for_each(|object| objects[device_at(&object.spec.addresses)].push(object));
        assert!(objects.iter().all(|objects| objects.len() <= 1), "1: a device has two objects");

        let is_sound = |period| {
            self.operators
                .iter()
                .all(|each| each.as_ref().is_some_and(|each| each.connection.sound_for(self.now) >= period))
        };
        for n in (0..DEVICES).filter(|&n| is_sound(45 * SECOND) && self.is_witnessed(n, 45 * SECOND)) {
            for operator in self.operators.iter().flatten() {
                let answer = objects[n].first().map(|object| operator.resolve(object)).unwrap_or_default();
                assert!(!answer.is_empty(), "2: {} does not serve device {n}", operator.name);
            }
        }
        for operator in self.operators.iter_mut().flatten() {
            let (serial, is_cut) = (operator.zone.serial, !operator.connection.is_up(self.now));
            operator.zone_when_cut = operator.zone_when_cut.or(Some((serial, self.now))).filter(|_| is_cut);
            // A deleted object's grace may still run out.
            operator
                .zone_when_cut
                .iter_mut()
                .filter(|(_, at)| self.now < *at + 4 * SECOND)
                .for_each(|(kept, _)| *kept = serial);
            assert!(operator.zone_when_cut.is_none_or(|(kept, _)| kept == serial), "4: the zone changed with no news");
        }
        for sidecar in self.sidecars.iter_mut().flatten() {
            assert!(sidecar.table.len() <= MAX_PEERS, "5: a table is over its limit");
            assert!(std::mem::take(&mut sidecar.packets_sent) <= 20, "7: {} floods the LAN", sidecar.me.name);
        }
    }

    /// Once every fault is long over, exactly the live devices have objects, and each is served where it is.
    pub fn check_recovery(&self) {
        let mut live: Vec<_> = self
            .devices
            .iter()
            .filter(|device| device.engine.is_some())
            .map(|device| vec![IpAddr::from(device.address)])
            .collect();
        live.sort();
        for operator in self.operators.iter().flatten() {
            let mut served: Vec<_> = self.peers.objects.values().map(|object| operator.resolve(object)).collect();
            served.sort();
            assert_eq!(served, live, "what {} serves is not what is there", operator.name);
        }
        assert!(self.peers.objects.values().all(|object| phase(object) == Some(Phase::Online)));
    }
}
