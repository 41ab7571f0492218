//! The script: a calm start, a spell of faults, time to recover, and a rest.

use std::net::Ipv4Addr;
use std::time::Duration;

use lanyard_discovery::chirp::Medium;

use crate::SECOND;
use crate::engine::Packet;
use crate::operator::Operator;
use crate::sidecar::Sidecar;
use crate::store::Connection;
use crate::world::{DEVICES, Event, World};

const LONGEST_FAULT: u64 = 45_000;

impl World {
    pub fn play(&mut self) {
        self.tell(format!("{:?}", self.protocol));
        (0..self.operators.len()).for_each(|n| self.start_operator(n));
        (0..self.sidecars.len()).for_each(|n| self.start_sidecar(n));
        for n in 0..DEVICES {
            self.start_device(n);
            self.watch_for(2);
        }
        (self.tally.joins, self.tally.join_writes) = (DEVICES as u64, self.tally.writes);

        for _ in 0..self.rng.u8(4..16) {
            self.break_something();
            let pause = self.milliseconds(1000);
            self.run_for(pause);
            let seconds = self.rng.u32(..10);
            self.watch_for(seconds);
        }
        self.tell("the last fault has begun");
        self.watch_for(200);
        self.check_recovery();
        let writes = self.tally.writes;
        self.watch_for(20);
        assert_eq!(self.tally.writes, writes, "3: no write at rest");
    }

    fn watch_for(&mut self, seconds: u32) {
        for _ in 0..seconds {
            self.run_for(SECOND);
            self.check_state();
        }
    }

    fn break_something(&mut self) {
        let [device, node, replica] =
            [DEVICES, self.sidecars.len(), self.operators.len()].map(|count| self.rng.usize(..count));
        let period = self.milliseconds(LONGEST_FAULT).mul_f32(self.rng.f32().sqrt());
        let (now, until) = (self.now, self.now + period);
        let object = self.rng.choice(self.peers.objects.keys().cloned()).unwrap_or_default();
        let what = match self.rng.u8(..16) {
            0 => {
                self.noisy_until = self.noisy_until.max(until);
                self.devices.iter_mut().for_each(|device| device.troubled = device.troubled.max(until));
                "packets are lost, repeated and reordered".into()
            }
            kind @ (1 | 2) => {
                let cut = self.devices[device].address;
                for node in (0..self.sidecars.len()).filter(|&each| kind == 1 || each == node) {
                    self.partitions.insert((cut, Ipv4Addr::new(10, 0, 0, 1 + node as u8)), until);
                }
                self.devices[device].troubled = self.devices[device].troubled.max(until);
                format!(
                    "device {device} is cut off from {}",
                    if kind == 1 { "all".into() } else { format!("node {node}") }
                )
            }
            kind @ (3 | 4) => {
                self.stop_device(device, kind == 3);
                if self.rng.u8(..4) > 0 {
                    let octet = 40 + device as u8 + 100 * self.rng.u8(..2);
                    self.later(period, move |world| {
                        world.devices[device].address = Ipv4Addr::new(10, 0, 0, octet);
                        world.start_device(device);
                    });
                }
                format!("device {device} {}", if kind == 3 { "says goodbye" } else { "crashes" })
            }
            kind @ (5 | 6) => {
                let stopped = self.sidecars[node].take().filter(|each| kind == 5 && each.connection.is_up(now));
                stopped.into_iter().for_each(|sidecar| self.leases.delete(now, &sidecar.me.name));
                self.later(period, move |world| world.start_sidecar(node));
                format!("node {node}'s sidecar {}", if kind == 5 { "stops" } else { "crashes" })
            }
            7 => {
                self.operators[replica] = None;
                self.later(period, move |world| world.start_operator(replica));
                format!("operator {replica} crashes")
            }
            kind @ (8..=10) => {
                let sidecars =
                    self.sidecars.iter_mut().enumerate().filter(|(n, _)| kind == 8 || (kind, *n) == (9, node));
                for sidecar in sidecars.flat_map(|(_, each)| each) {
                    sidecar.connection.up_from =
                        sidecar.connection.up_from.max(until + 3 * SECOND.mul_f32(self.rng.f32()));
                    sidecar.watch.0.take_if(|_| self.rng.bool());
                }
                let operators =
                    self.operators.iter_mut().enumerate().filter(|(n, _)| kind == 8 || (kind, *n) == (10, replica));
                for operator in operators.flat_map(|(_, each)| each) {
                    operator.connection.up_from = operator.connection.up_from.max(until);
                    operator.watches.iter_mut().for_each(|watch| _ = watch.0.take_if(|_| self.rng.bool()));
                }
                self.api_down_until = self.api_down_until.max(if kind == 8 { until } else { now });
                format!(
                    "the API is out of reach for {}",
                    ["all".into(), format!("node {node}"), format!("operator {replica}")][usize::from(kind - 8)]
                )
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
                self.devices.iter_mut().for_each(|device| device.changed = now);
                format!("a user deletes {object}")
            }
            14 => {
                self.step_clock(12 + replica);
                format!("operator {replica}'s clock is set")
            }
            _ => {
                self.flood(period / 4);
                "a host sends rubbish, and invents peers".into()
            }
        };
        self.tell(format!("FAULT for {period:.1?}: {what}"));
    }

    fn flood(&mut self, period: Duration) {
        for n in DEVICES..self.devices.len() {
            let bytes = (0..self.rng.u8(..)).map(|_| self.rng.u8(..)).collect();
            let rubbish = Packet { from: self.devices[n].address, to: None, medium: Medium::Multicast, bytes };
            (1..=self.sidecars.len()).for_each(|node| self.send(Ipv4Addr::new(10, 0, 0, node as u8), &rubbish));
            self.start_device(n);
            self.later(period, move |world| world.stop_device(n, false));
        }
    }

    fn later(&mut self, period: Duration, work: impl FnOnce(&mut Self) + 'static) {
        self.after(period, Event::Later(Box::new(work)));
    }

    fn set_lags(&mut self, most: u64, until: std::time::Instant) {
        let sidecars = self.sidecars.iter_mut().flatten().map(|each| &mut each.connection);
        for connection in sidecars.chain(self.operators.iter_mut().flatten().map(|each| &mut each.connection)) {
            (connection.lag, connection.troubled) =
                (Duration::from_millis(self.rng.u64(1..most)), connection.troubled.max(until));
        }
    }

    fn start_device(&mut self, n: usize) {
        let (now, seed, device) = (self.clock(n), self.rng.u64(..), &mut self.devices[n]);
        (device.engine, device.changed) =
            (Some(self.protocol.device(now, device.address, &format!("d{n}"), seed)), self.now);
        self.tell(format!("device {n} starts"));
        self.step_device(n);
    }

    fn stop_device(&mut self, n: usize, says_goodbye: bool) {
        let now = self.clock(n);
        self.devices[n].engine.iter_mut().filter(|_| says_goodbye).for_each(|engine| engine.say_goodbye(now));
        self.step_device(n);
        (self.devices[n].engine, self.devices[n].changed) = (None, self.now);
    }

    fn new_connection(&self) -> Connection {
        Connection {
            up_from: self.now.max(self.api_down_until),
            troubled: self.now.max(self.flaky_until),
            ..Connection::new(self.now)
        }
    }

    fn start_sidecar(&mut self, node: usize) {
        let mut sidecar = Sidecar::start(self.clock(8 + node), self.protocol, node, self.rng.u64(..));
        sidecar.connection = self.new_connection();
        self.tell(format!("{} starts", sidecar.me.name));
        self.sidecars[node] = Some(sidecar);
        self.step_sidecar(node);
    }

    fn start_operator(&mut self, replica: usize) {
        let mut operator = Operator::start(self.now, self.rng.u64(..));
        operator.connection = self.new_connection();
        self.tell(format!("{} starts", operator.name));
        self.operators[replica] = Some(operator);
    }
}
