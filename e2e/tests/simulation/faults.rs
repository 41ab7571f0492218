//! A schedule: a start without faults, a period of random faults, time to recover, and a period at rest.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use crate::node::Packet;
use crate::operator::Operator;
use crate::sidecar::Sidecar;
use crate::store::Connection;
use crate::time::SECOND;
use crate::world::{DEVICES, Event, FIRST_OPERATOR_CLOCK, FIRST_SIDECAR_CLOCK, World};

const LONGEST_FAULT_MS: u64 = 45_000;
/// Where each protocol listens.
const GROUPS: [&str; 4] = ["224.0.0.251:5353", "239.192.7.123:7123", "239.255.0.69:45317", "10.0.0.255:40000"];

impl World {
    /// Runs the whole schedule, and panics if an invariant is broken.
    pub fn play(&mut self) {
        self.start_daemons();
        for n in 0..DEVICES {
            self.start_device(n);
            self.run_and_check(2);
        }
        self.tally.joins = DEVICES as u64;
        self.tally.join_writes = self.tally.writes;

        for _ in 0..self.rng.u8(4..16) {
            self.break_something();
            let pause = self.milliseconds(1000);
            self.run_for(pause);
            let seconds = self.rng.u32(..10);
            self.run_and_check(seconds);
        }
        self.record("the last fault has begun");
        self.run_and_check(200);
        self.check_recovery();
        let writes = self.tally.writes;
        self.run_and_check(20);
        assert_eq!(self.tally.writes, writes, "3: no write at rest");
    }

    /// Runs a schedule in which every invented device is refused and every write is altered. Each real device must be
    /// in DNS within a second of being heard all the same.
    pub fn play_bad_neighbours(&mut self) {
        self.max_peers = self.devices.len();
        self.start_daemons();
        self.outdate_crd(3600 * SECOND);
        for n in DEVICES..self.devices.len() {
            self.devices[n].refused_until = Some(self.now + 3600 * SECOND);
            self.start_device(n);
        }
        for n in 0..DEVICES {
            let seconds = self.rng.u32(3..20);
            self.run_and_check(seconds);
            self.start_device(n);
            let address = self.devices[n].address;
            let hears_it = |sidecar: &Sidecar| sidecar.table.values().any(|(peer, _)| peer.addresses == [address]);
            while !self.sidecars.iter().flatten().any(|sidecar| sidecar.holds_lease(self.now) && hears_it(sidecar)) {
                self.run_for(SECOND / 10);
            }
            self.run_for(SECOND);
            let operator = self.operators[0].as_ref().unwrap();
            let is_served = self.peers.objects.values().any(|object| operator.resolve(object) == [address]);
            assert!(is_served, "8: device {n} waits for its neighbours");
        }
        assert!(self.tally.refusals > 0 && self.tally.prunings > 0, "the faults must bite");
    }

    pub fn start_daemons(&mut self) {
        self.record(format!("{:?}", self.protocol));
        for n in 0..self.operators.len() {
            self.start_operator(n);
        }
        for n in 0..self.sidecars.len() {
            self.start_sidecar(n);
        }
    }

    /// Runs for this many seconds, and checks the invariants after each.
    pub fn run_and_check(&mut self, seconds: u32) {
        for _ in 0..seconds {
            self.run_for(SECOND);
            self.check_state();
        }
    }

    /// Starts one random fault, which lasts for a random period.
    fn break_something(&mut self) {
        let device = self.rng.usize(..DEVICES);
        let node = self.rng.usize(..self.sidecars.len());
        let replica = self.rng.usize(..self.operators.len());
        let period = self.milliseconds(LONGEST_FAULT_MS).mul_f32(self.rng.f32().sqrt());
        let now = self.now;
        let until = now + period;
        let object = self.rng.choice(self.peers.objects.keys().cloned()).unwrap_or_default();
        let what = match self.rng.u8(..19) {
            0 => {
                self.noisy_until = self.noisy_until.max(until);
                for device in &mut self.devices {
                    device.troubled = device.troubled.max(until);
                }
                "packets are lost, repeated and reordered".into()
            }
            1 => {
                for node in 0..self.sidecars.len() {
                    self.partition(device, node, until);
                }
                format!("device {device} is cut off from all")
            }
            2 => {
                self.partition(device, node, until);
                format!("device {device} is cut off from node {node}")
            }
            3 => {
                self.stop_device(device, true);
                self.maybe_restart_device(device, period);
                format!("device {device} says goodbye")
            }
            4 => {
                self.stop_device(device, false);
                self.maybe_restart_device(device, period);
                format!("device {device} crashes")
            }
            5 => {
                self.stop_sidecar(node);
                self.later(period, move |world| world.start_sidecar(node));
                format!("node {node}'s sidecar stops")
            }
            6 => {
                self.sidecars[node] = None;
                self.later(period, move |world| world.start_sidecar(node));
                format!("node {node}'s sidecar crashes")
            }
            7 => {
                self.operators[replica] = None;
                self.later(period, move |world| world.start_operator(replica));
                format!("operator {replica} crashes")
            }
            8 => {
                for node in 0..self.sidecars.len() {
                    self.disconnect_sidecar(node, until);
                }
                for replica in 0..self.operators.len() {
                    self.disconnect_operator(replica, until);
                }
                self.api_down_until = self.api_down_until.max(until);
                "the API is out of reach for all".into()
            }
            9 => {
                self.disconnect_sidecar(node, until);
                format!("the API is out of reach for node {node}")
            }
            10 => {
                self.disconnect_operator(replica, until);
                format!("the API is out of reach for operator {replica}")
            }
            11 => {
                self.flaky_until = self.flaky_until.max(until);
                self.set_lags(1500, until);
                self.later(period, move |world| world.set_lags(100, until));
                "requests are slow, fail and meet other writers".into()
            }
            12 => {
                self.label(&object);
                format!("a user labels {object}")
            }
            13 => {
                self.peers.delete(now, &object);
                for device in &mut self.devices {
                    device.changed = now;
                }
                format!("a user deletes {object}")
            }
            14 => {
                self.step_clock(FIRST_OPERATOR_CLOCK + replica);
                format!("operator {replica}'s clock is set")
            }
            15 => {
                self.freeze_sidecar(node, until);
                format!("node {node}'s sidecar is frozen")
            }
            16 => {
                for n in (DEVICES..self.devices.len()).chain([device]) {
                    self.devices[n].refused_until = self.devices[n].refused_until.max(Some(until));
                }
                format!("a policy refuses device {device}, and all that are invented")
            }
            17 => {
                self.outdate_crd(period);
                "the CRD is outdated".into()
            }
            _ => {
                self.flood(period / 4);
                "a host sends rubbish, and invents peers".into()
            }
        };
        self.record(format!("FAULT for {period:.1?}: {what}"));
    }

    /// Drops every packet between device `n` and one Node.
    pub fn partition(&mut self, n: usize, node: usize, until: Instant) {
        let device = &mut self.devices[n];
        self.partitions.insert((device.address, Ipv4Addr::new(10, 0, 0, 1 + node as u8)), until);
        device.troubled = device.troubled.max(until);
    }

    /// Three times in four, starts device `n` again after `period`, at either of its two addresses.
    fn maybe_restart_device(&mut self, n: usize, period: Duration) {
        if self.rng.u8(..4) == 0 {
            return;
        }
        let octet = 40 + n as u8 + 100 * self.rng.u8(..2);
        // In less time, its last packet could be overtaken by its first, and it would look like two devices.
        self.later(period.max(SECOND), move |world| {
            if world.devices[n].engine.is_some() {
                return;
            }
            world.devices[n].address = Ipv4Addr::new(10, 0, 0, octet);
            world.start_device(n);
        });
    }

    /// Cuts a sidecar off from the API server. It reconnects up to three seconds late, and its watch may have expired.
    fn disconnect_sidecar(&mut self, node: usize, until: Instant) {
        let Some(sidecar) = &mut self.sidecars[node] else { return };
        let reconnects_at = until + 3 * SECOND.mul_f32(self.rng.f32());
        sidecar.connection.up_from = sidecar.connection.up_from.max(reconnects_at);
        if self.rng.bool() {
            sidecar.expire_watch();
        }
    }

    /// Stops a sidecar's process, as SIGSTOP or a starved Node would.
    pub fn freeze_sidecar(&mut self, node: usize, until: Instant) {
        let Some(sidecar) = &mut self.sidecars[node] else { return };
        sidecar.frozen.get_or_insert((self.now, until, Vec::new()));
        sidecar.connection.up_from = sidecar.connection.up_from.max(until);
    }

    /// Cuts an operator off from the API server. Each of its watches may have expired when it reconnects.
    fn disconnect_operator(&mut self, replica: usize, until: Instant) {
        let Some(operator) = &mut self.operators[replica] else { return };
        operator.connection.up_from = operator.connection.up_from.max(until);
        for watch in &mut operator.watches {
            if watch.0.is_some() && self.rng.bool() {
                watch.0 = None;
            }
        }
    }

    /// Sends random bytes to every sidecar, and runs all the invented devices for `period`.
    fn flood(&mut self, period: Duration) {
        for n in DEVICES..self.devices.len() {
            let bytes = (0..self.rng.u8(..)).map(|_| self.rng.u8(..)).collect();
            let to = GROUPS[n % GROUPS.len()].parse().unwrap();
            let rubbish = Packet { from: SocketAddrV4::new(self.devices[n].address, 5353), to, bytes };
            for node in 1..=self.sidecars.len() {
                self.send(Ipv4Addr::new(10, 0, 0, node as u8), &rubbish);
            }
            self.start_device(n);
            self.later(period, move |world| world.stop_device(n, false));
        }
    }

    /// Has the store drop some fields for `period`. The CRD's upgrade then makes every watch list again.
    pub fn outdate_crd(&mut self, period: Duration) {
        self.crd_outdated_until = self.crd_outdated_until.max(self.now + period);
        self.later(period, |world| {
            for sidecar in world.sidecars.iter_mut().flatten() {
                sidecar.expire_watch();
            }
            for operator in world.operators.iter_mut().flatten() {
                operator.watches[0].0 = None;
            }
        });
    }

    /// Schedules `work` for when `period` has passed.
    fn later(&mut self, period: Duration, work: impl FnOnce(&mut Self) + 'static) {
        self.after(period, Event::Later(Box::new(work)));
    }

    /// Gives each daemon's connection a random lag of up to `max_ms`, and counts it as troubled until `until`.
    fn set_lags(&mut self, max_ms: u64, until: Instant) {
        let sidecars = self.sidecars.iter_mut().flatten().map(|each| &mut each.connection);
        for connection in sidecars.chain(self.operators.iter_mut().flatten().map(|each| &mut each.connection)) {
            connection.lag = Duration::from_millis(self.rng.u64(1..max_ms));
            connection.troubled = connection.troubled.max(until);
        }
    }

    pub fn start_device(&mut self, n: usize) {
        let now = self.clock(n);
        let seed = self.rng.u64(..);
        let device = &mut self.devices[n];
        device.engine = Some(self.protocol.device(now, device.address, device.identity, seed));
        device.said_goodbye = None;
        device.changed = self.now;
        self.record(format!("device {n} starts"));
        self.step_device(n);
    }

    pub fn stop_device(&mut self, n: usize, says_goodbye: bool) {
        let now = self.clock(n);
        if says_goodbye && let Some(engine) = &mut self.devices[n].engine {
            engine.say_goodbye(now);
            let is_in_order = self.now >= self.noisy_until + SECOND;
            self.devices[n].said_goodbye = is_in_order.then_some(self.now);
        }
        self.step_device(n);
        self.devices[n].engine = None;
        self.devices[n].changed = self.now;
    }

    /// The connection of a daemon that starts now. It shares any fault of the API server that is still going on.
    fn new_connection(&self) -> Connection {
        Connection {
            up_from: self.now.max(self.api_down_until),
            troubled: self.now.max(self.flaky_until),
            ..Connection::new(self.now)
        }
    }

    pub fn start_sidecar(&mut self, node: usize) {
        let now = self.clock(FIRST_SIDECAR_CLOCK + node);
        let mut sidecar = Sidecar::start(now, self.protocol, node, self.setups[node], self.max_peers, self.rng.u64(..));
        sidecar.connection = self.new_connection();
        self.record(format!("{} starts, as {:?}", sidecar.run, self.setups[node]));
        self.sidecars[node] = Some(sidecar);
        self.step_sidecar(node);
    }

    /// Stops a sidecar cleanly. It gives up its Lease, if it can reach the API server.
    pub fn stop_sidecar(&mut self, n: usize) {
        let Some(sidecar) = self.sidecars[n].take() else { return };
        self.record(format!("{} stops", sidecar.run));
        if let Some(reflector) = sidecar.reflector
            && sidecar.connection.is_up(self.now)
        {
            self.give_up_lease(n, reflector);
        }
    }

    pub fn start_operator(&mut self, replica: usize) {
        let mut operator = Operator::start(self.now, self.rng.u64(..));
        operator.connection = self.new_connection();
        self.record(format!("{} starts", operator.name));
        self.operators[replica] = Some(operator);
    }
}
