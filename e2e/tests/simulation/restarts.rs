//! Schedules for lasting observers: restarts, a second process with one name, and sidecars that stand by.

use std::time::{Duration, Instant};

use lanyard_crds::{PeerNode, PeerNodeSpec, Phase};

use crate::invariants::device_at;
use crate::sidecar::Setup;
use crate::time::SECOND;
use crate::world::{DEVICES, World};

impl World {
    /// Every Node's sidecar is replaced in turn, and nothing is written. Then a device dies while its observer restarts.
    pub fn play_rollout(&mut self) {
        let nodes = self.rng.usize(1..=3);
        self.start_plant((0..nodes).map(|node| Setup { node, is_lasting: true }).collect());
        let writes = self.tally.writes;
        for n in 0..nodes {
            self.stop_sidecar(n);
            let gap = self.milliseconds(13_000);
            self.run_while_served(gap, 0..DEVICES);
            self.start_sidecar(n);
            let pause = self.milliseconds(20_000);
            self.run_while_served(pause, 0..DEVICES);
        }
        self.run_while_served(40 * SECOND, 0..DEVICES);
        assert_eq!(self.tally.writes, writes, "3: a rollout writes nothing");

        // With one Node, nobody listens during the gap, so the device's timeout starts when the gap ends.
        let gap = self.milliseconds(if nodes == 1 { 1500 } else { 13_000 });
        let observer = self.observer_of(0);
        self.stop_sidecar(observer);
        let before_death = gap.mul_f32(self.rng.f32());
        self.run_for(before_death);
        let says_goodbye = self.rng.bool();
        self.stop_device(0, says_goodbye);
        let died = self.now;
        self.run_for(gap - before_death);
        self.start_sidecar(observer);
        self.run_while_served(died + self.protocol.timeout() + 5 * SECOND - self.now, 1..DEVICES);
        assert_eq!(self.object_of(0).status.as_ref().unwrap().phase, Some(Phase::Offline), "a dead device lingers");
    }

    /// The only observer is away until the operator has given up on its peers. One that has died meanwhile stays out.
    pub fn play_long_absence(&mut self) {
        self.start_plant(vec![Setup { node: 0, is_lasting: true }]);
        self.stop_sidecar(0);
        self.stop_device(0, false);
        while self.peers.objects.values().any(PeerNode::is_ready) {
            self.run_and_check(1);
        }
        self.start_sidecar(0);
        for _ in 0..2500 {
            self.run_for(SECOND / 100);
            let is_back = |object: &PeerNode| object.is_ready() && device_at(&object.spec.addresses) == 0;
            assert!(!self.peers.objects.values().any(is_back), "a dead device is served again");
        }
        self.run_while_served(SECOND, 1..DEVICES);
    }

    /// Two processes have one name. [`World::check_state`] makes sure that only one may write.
    pub fn play_rivals(&mut self) {
        self.start_plant(vec![Setup { node: 0, is_lasting: true }; 2]);
        for _ in 0..3 {
            let now = self.now;
            let reflectors = self.sidecars.iter().flatten().map(|sidecar| sidecar.reflector.as_ref().unwrap());
            assert!(reflectors.clone().all(|it| it.holder.rival(now).is_some()), "each must know of the other");
            let holder = reflectors.clone().position(|it| it.holds_lease(now)).expect("one must hold the Lease");
            match self.rng.u8(..3) {
                0 => self.stop_sidecar(holder),
                1 => self.sidecars[holder] = None,
                _ => self.freeze_sidecar(holder, now + 20 * SECOND),
            }
            self.run_while_served(19 * SECOND, 0..DEVICES);
            assert!(self.is_reflecting(1 - holder), "the other must take over");
            if self.sidecars[holder].is_none() {
                self.start_sidecar(holder);
            }
            self.run_while_served(20 * SECOND, 0..DEVICES);
        }
    }

    /// Two sidecars stand by for their Node's observer, which then fails in one of three ways, and recovers.
    pub fn play_standby(&mut self) {
        let injected = Setup { node: 0, is_lasting: false };
        self.start_plant(vec![Setup { node: 0, is_lasting: true }, injected, injected]);
        let stand_by = |world: &Self| world.sidecars[1..].iter().flatten().all(|sidecar| sidecar.reflector.is_none());
        assert!(stand_by(self), "they must stand by");

        let newcomer = DEVICES;
        let recovers = self.now + 60 * SECOND;
        match self.rng.u8(..3) {
            0 => self.stop_sidecar(0),
            1 => self.sidecars[0] = None,
            _ => self.partition(newcomer, 0, recovers),
        }
        self.start_device(newcomer);
        self.run_while_served(30 * SECOND, 0..DEVICES);
        assert!(self.is_reflecting(1) && self.is_reflecting(2), "they must take over");
        self.run_while_served(recovers - self.now, 0..DEVICES + 1);

        if self.sidecars[0].is_none() {
            self.start_sidecar(0);
        }
        self.run_while_served(70 * SECOND, 0..DEVICES + 1);
        assert!(stand_by(self), "they must stand by again");
        assert!((0..=DEVICES).all(|n| self.observer_of(n) == 0));
        self.check_recovery();
    }

    /// Starts these sidecars and the real devices, and lets them settle.
    fn start_plant(&mut self, setups: Vec<Setup>) {
        self.set_up(setups);
        self.start_daemons();
        for n in 0..DEVICES {
            self.start_device(n);
            self.run_and_check(2);
        }
        self.run_and_check(40);
    }

    /// Runs for `period`. All the while, these devices must be in DNS, and their specs must say what they say now.
    fn run_while_served(&mut self, period: Duration, devices: std::ops::Range<usize>) {
        let end: Instant = self.now + period;
        let before: Vec<PeerNodeSpec> = devices.clone().map(|n| self.description_of(n)).collect();
        while self.now < end {
            self.run_for((end - self.now).min(SECOND / 4));
            self.check_state();
            for (n, before) in devices.clone().zip(&before) {
                let operator = self.operators[0].as_ref().unwrap();
                assert!(!operator.resolve(self.object_of(n)).is_empty(), "2: device {n} has left DNS");
                assert_eq!(self.description_of(n), *before, "the spec of device {n} has changed");
            }
        }
    }

    fn object_of(&self, n: usize) -> &PeerNode {
        let object = self.peers.objects.values().find(|object| device_at(&object.spec.addresses) == n);
        object.unwrap_or_else(|| panic!("device {n} has no object"))
    }

    /// A device's spec, without its observer.
    fn description_of(&self, n: usize) -> PeerNodeSpec {
        let mut spec = self.object_of(n).spec.clone();
        spec.observer = None;
        spec
    }

    /// The number of the sidecar that observes device `n`.
    fn observer_of(&self, n: usize) -> usize {
        let observer = self.object_of(n).spec.observer.as_ref();
        self.sidecars.iter().position(|each| each.as_ref().map(|each| &each.me.observer) == observer).unwrap()
    }

    fn is_reflecting(&self, n: usize) -> bool {
        self.sidecars[n].as_ref().is_some_and(|sidecar| sidecar.holds_lease(self.now))
    }
}
