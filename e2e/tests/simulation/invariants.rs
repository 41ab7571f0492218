//! The invariants of ARCHITECTURE.md, by their numbers there.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use kube::ResourceExt;
use lanyard_crds::{PeerNode, Phase, Presence};
use lanyard_discovery::Peer;
use lanyard_sidecar::internals::{Action, Write};

use crate::operator::{Operator, PERIODS};
use crate::sidecar::Sidecar;
use crate::time::SECOND;
use crate::world::{DEVICES, MAX_SKEW, World};

/// The number of the device with these addresses. A device that moves keeps the last two digits of its address.
pub fn device_at(addresses: &[IpAddr]) -> usize {
    let IpAddr::V4(address) = addresses[0] else { unreachable!() };
    usize::from(address.octets()[3] % 100 - 40)
}

fn phase(object: &PeerNode) -> Option<Phase> {
    object.status.as_ref()?.phase
}

impl World {
    /// Whether a device has run unchanged for `period`, and some sidecar has heard it and been in touch throughout.
    fn is_steadily_heard(&self, n: usize, period: Duration) -> bool {
        let device = &self.devices[n];
        let is_old = |at| at + period <= self.now;
        if n >= DEVICES || device.engine.is_none() || !is_old(device.changed) {
            return false;
        }
        // After a refusal, a write is tried again within 30 s.
        if device.refused_until.is_some_and(|until| !is_old(until + 30 * SECOND)) {
            return false;
        }
        let hears_it = |sidecar: &Sidecar| {
            // After a freeze, a table still has peers that have not been heard within their timeouts.
            let is_heard = |peer: &Peer| peer.last_heard.get().is_some_and(|liveness| self.now < liveness.expires());
            // A freeze also lengthens those timeouts, so such a table may have a peer that was out of reach meanwhile.
            if !sidecar.time_frozen.is_zero() && !is_old(device.troubled) {
                return false;
            }
            let mut peers = sidecar.table.values();
            peers.any(|(peer, since)| peer.addresses == [device.address] && is_old(*since) && is_heard(peer))
        };
        // A new sidecar waits for any namesake, before it gives an orphan to a device at another address.
        let mut running = self.sidecars.iter().flatten().filter(|sidecar| is_old(sidecar.started + 11 * SECOND));
        // A sidecar that stands by, or waits for its Lease, has left the device to another.
        let has_reflected = |sidecar: &Sidecar| {
            let held_since = sidecar.reflector.as_ref().and_then(|reflector| reflector.held_since);
            held_since.is_some_and(is_old) && sidecar.connection.healthy_for(self.now) >= period
        };
        running.any(|sidecar| has_reflected(sidecar) && hears_it(sidecar))
    }

    /// Checks that a sidecar reports a device as gone only for a cause.
    pub fn check_sidecar_write(&self, node: usize, write: &Write) {
        if !matches!(write.action, Action::Mark(_)) {
            return;
        }
        let Some(object) = self.peers.objects.get(&*write.name) else { return };
        if phase(object) == Some(Phase::Offline) {
            return;
        }
        let n = device_at(&object.spec.addresses);
        let device = &self.devices[n];
        let sidecar = self.sidecars[node].as_ref().unwrap();
        // A table that is full of invented peers takes no newcomer, real or not.
        let invented = &self.devices[DEVICES];
        let last_arrival = sidecar.started.max(device.changed).max(device.troubled);
        let was_crowded_out = invented.changed + 20 * SECOND > last_arrival && invented.changed > invented.troubled;
        let timeout = 25 * SECOND + sidecar.time_frozen;
        let has_cause = device.engine.is_none() || device.changed.max(device.troubled) + timeout > self.now;
        assert!(
            has_cause || was_crowded_out || n >= DEVICES,
            "4, 5: {} reports device {n} gone for no cause",
            sidecar.run
        );
    }

    /// Checks a write before it is stored. `operator` names the writer, and is `None` if a sidecar wrote. `new` is
    /// `None` for a deletion.
    pub fn check_change(&mut self, operator: Option<&str>, name: &str, new: Option<&PeerNode>) {
        let Some(old) = self.peers.objects.get(name) else { return };
        let n = device_at(&old.spec.addresses);
        let truly_in_phase = self.phase_since.get(name).map_or(Duration::ZERO, |since| self.now - *since);
        // An operator measures that time on its own clock, so the check allows for the skew and for a little delay.
        let in_phase = truly_in_phase + MAX_SKEW + 3 * SECOND;
        let writer = self.operators.iter().flatten().find(|each| Some(&*each.name) == operator);
        let has_settled = writer.is_none_or(|writer| writer.in_touch_for(self.now) >= 13 * SECOND);
        let Some(new) = new else {
            assert!(
                phase(old) == Some(Phase::Offline) && in_phase >= PERIODS.retention && has_settled,
                "4: deleted early"
            );
            return;
        };

        let user_metadata = |object: &PeerNode| {
            (object.labels().get("rack").cloned(), object.annotations().get("note").cloned(), object.uid())
        };
        assert!(
            user_metadata(old) == user_metadata(new) && new.finalizers().is_empty(),
            "6: a user's metadata changed"
        );
        assert_eq!(device_at(&new.spec.addresses), n, "1, 5: one device took another's object");
        if old.spec.presence == Presence::Departed && new.spec.presence == Presence::Present {
            let is_last_goodbye = |at| self.departed_since.get(name).is_some_and(|&since| since >= at);
            assert!(
                !self.devices[n].said_goodbye.is_some_and(is_last_goodbye),
                "2: device {n} is back from its goodbye"
            );
        } else if old.spec.presence != Presence::Departed && new.spec.presence == Presence::Departed {
            self.departed_since.insert(name.to_owned(), self.now);
        }
        if old.is_ready() && !new.is_ready() {
            assert!(
                !self.is_steadily_heard(n, 5 * SECOND) || new.spec.presence == Presence::Departed,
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

    /// Checks a write that has changed nothing. One may be repeated after a lost answer, or after a new list.
    pub fn check_write_in_vain(&mut self, writer: &str, object: &PeerNode) {
        if self.now >= self.flaky_until {
            let count = self.writes_in_vain.entry((writer.to_owned(), object.resource_version())).or_default();
            *count += 1;
            assert!(*count <= 6, "8: {writer} keeps repeating a write that changes nothing");
        }
    }

    /// Checks what must hold at all times. It is called once for each simulated second.
    pub fn check_state(&mut self) {
        let mut objects = vec![Vec::new(); self.devices.len()];
        for object in self.peers.objects.values() {
            objects[device_at(&object.spec.addresses)].push(object);
        }
        assert!(objects.iter().all(|objects| objects.len() <= 1), "1: a device has two objects");

        let reflectors = self.sidecars.iter().flatten().filter_map(|sidecar| sidecar.reflector.as_ref());
        let mut names = BTreeSet::new();
        for reflector in reflectors.filter(|reflector| reflector.holds_lease(self.now)) {
            assert!(names.insert(&reflector.caller.observer.name), "two processes write under one name");
        }

        let is_healthy = |operator: &Operator| operator.connection.healthy_for(self.now) >= 45 * SECOND;
        let are_all_healthy = self.operators.iter().all(|each| each.as_ref().is_some_and(is_healthy));
        for n in (0..DEVICES).filter(|&n| are_all_healthy && self.is_steadily_heard(n, 45 * SECOND)) {
            for operator in self.operators.iter().flatten() {
                let answer = objects[n].first().map(|object| operator.resolve(object)).unwrap_or_default();
                assert!(!answer.is_empty(), "2: {} does not serve device {n}", operator.name);
            }
        }
        for operator in self.operators.iter_mut().flatten() {
            if operator.connection.is_up(self.now) {
                operator.zone_when_cut = None;
                continue;
            }
            let serial = operator.zone.serial;
            let (kept, cut_at) = operator.zone_when_cut.get_or_insert((serial, self.now));
            // Early in an outage, the zone may still change as a deleted object's grace period runs out.
            if self.now < *cut_at + 4 * SECOND {
                *kept = serial;
            }
            assert!(*kept == serial, "4: the zone changed while the API server was out of reach");
        }
        for sidecar in self.sidecars.iter_mut().flatten() {
            assert!(sidecar.table.len() <= self.max_peers, "5: a table is over its limit");
            // A quiet peer may be asked for three records, each in a packet of its own.
            assert!(sidecar.packets_sent <= 12 + 3 * self.max_peers as u32, "7: {} floods the LAN", sidecar.run);
            sidecar.packets_sent = 0;
        }
    }

    /// Once every fault is long over, exactly the live devices have objects, and each is served where it is.
    pub fn check_recovery(&self) {
        let running = self.devices.iter().filter(|device| device.engine.is_some());
        let mut live: Vec<_> = running.map(|device| vec![IpAddr::from(device.address)]).collect();
        live.sort();
        for operator in self.operators.iter().flatten() {
            let mut served: Vec<_> = self.peers.objects.values().map(|object| operator.resolve(object)).collect();
            served.sort();
            assert_eq!(served, live, "what {} serves is not what is there", operator.name);
        }
        assert!(self.peers.objects.values().all(|object| phase(object) == Some(Phase::Online)));
    }
}
