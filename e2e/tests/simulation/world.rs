//! The clock, the LAN, and requests on their way.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_crds::{Observer, PeerNode};
use lanyard_discovery::Now;
use lanyard_operator::internals as operator;
use lanyard_sidecar::internals::{self as sidecar, Outcome};
use serde_json::json;

use crate::SECOND;
use crate::engine::{Engine, Packet, Protocol};
use crate::operator::Operator;
use crate::sidecar::Sidecar;
use crate::store::Store;

/// Devices past these are invented.
pub const DEVICES: usize = 3;
/// No two clocks differ by more.
pub const MAX_SKEW: Duration = Duration::from_secs(16);

pub struct Device {
    pub engine: Option<Engine>,
    pub address: Ipv4Addr,
    /// When it last started, stopped or moved.
    pub changed: Instant,
    /// When its packets last had trouble getting through, or will stop having it.
    pub troubled: Instant,
}

pub enum Event {
    Packet(Ipv4Addr, Packet),
    SidecarRequest(Observer, sidecar::Write),
    SidecarReply(Observer, sidecar::Write, Outcome),
    OperatorRequest(String, operator::Write),
    OperatorFailure(String, operator::Write),
    Later(Box<dyn FnOnce(&mut World)>),
}

#[derive(Default)]
pub struct Tally {
    pub writes: u64,
    pub joins: u64,
    pub join_writes: u64,
    pub conflicts: u64,
    pub handovers: u64,
}

pub struct World {
    pub now: Instant,
    pub rng: Rng,
    pub protocol: Protocol,
    pub devices: Vec<Device>,
    /// Each Node's, while it runs.
    pub sidecars: Vec<Option<Sidecar>>,
    pub operators: Vec<Option<Operator>>,
    pub peers: Store<PeerNode>,
    pub leases: Store<Lease>,
    /// Until when each packet from one address to another is lost.
    pub partitions: BTreeMap<(Ipv4Addr, Ipv4Addr), Instant>,
    /// Until when packets are lost, repeated and reordered.
    pub noisy_until: Instant,
    /// Until when requests fail, before or after they take effect, or meet another writer.
    pub flaky_until: Instant,
    pub api_down_until: Instant,
    /// When each PeerNode entered its phase, by the one true clock.
    pub phase_since: BTreeMap<String, Instant>,
    pub tally: Tally,
    pub story: Vec<String>,
    start: Instant,
    skews: Vec<Duration>,
    events: BTreeMap<(Instant, u64), Event>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        fastrand::seed(seed);
        let (now, mut rng) = (Instant::now(), Rng::with_seed(seed));
        let protocols =
            [Protocol::Announce { is_signed: rng.bool() }, Protocol::Mdns, Protocol::Chirp, Protocol::Krill];
        let device =
            |n: u8| Device { engine: None, address: Ipv4Addr::new(10, 0, 0, 40 + n), changed: now, troubled: now };
        Self {
            now,
            protocol: protocols[rng.usize(..4)],
            devices: (0..15).map(device).collect(),
            sidecars: (0..rng.u8(1..=4)).map(|_| None).collect(),
            operators: (0..rng.u8(1..=2)).map(|_| None).collect(),
            peers: Store::new(),
            leases: Store::new(),
            partitions: BTreeMap::new(),
            noisy_until: now,
            flaky_until: now,
            api_down_until: now,
            phase_since: BTreeMap::new(),
            tally: Tally::default(),
            story: Vec::new(),
            start: now,
            skews: (0..16).map(|_| MAX_SKEW.mul_f64(rng.f64())).collect(),
            events: BTreeMap::new(),
            rng,
        }
    }

    pub fn tell(&mut self, what: impl Display) {
        self.story.push(format!("{:8.3} {what}", (self.now - self.start).as_secs_f64()));
    }

    /// The time on one of the hosts.
    pub fn clock(&self, host: usize) -> Now {
        let wall = 1_800_000_000 * SECOND + (self.now - self.start) + self.skews[host % self.skews.len()];
        Now { instant: self.now, unix_ms: wall.as_millis() as u64 }
    }

    pub fn step_clock(&mut self, host: usize) {
        self.skews[host] = MAX_SKEW.mul_f64(self.rng.f64());
    }

    pub fn after(&mut self, delay: Duration, event: Event) {
        self.events.insert((self.now + delay, self.rng.u64(..)), event);
    }

    pub fn milliseconds(&mut self, most: u64) -> Duration {
        Duration::from_micros(self.rng.u64(100..most * 1000))
    }

    pub fn run_for(&mut self, period: Duration) {
        let end = self.now + period;
        for _ in 0..100_000 {
            let now = self.now;
            let devices = self.devices.iter().map(|device| device.engine.as_ref()?.deadline());
            let sidecars = self.sidecars.iter().map(|each| Some(each.as_ref()?.deadline(now, &self.peers)));
            let operators =
                self.operators.iter().map(|each| Some(each.as_ref()?.deadline(now, &self.peers, &self.leases)));
            let event = self.events.keys().next().map(|(at, _)| *at);
            let all = devices.chain(sidecars).chain(operators).chain([event]);
            let Some((at, n)) = all.zip(0..).filter_map(|(at, n)| Some((at?, n))).min().filter(|(at, _)| *at <= end)
            else {
                return self.now = end;
            };
            self.now = at.max(now);
            let (first_sidecar, first_operator) = (self.devices.len(), self.devices.len() + self.sidecars.len());
            if n < first_sidecar {
                self.step_device(n);
            } else if n < first_operator {
                self.step_sidecar(n - first_sidecar);
            } else if n < first_operator + self.operators.len() {
                self.step_operator(n - first_operator);
            } else if let Some((_, event)) = self.events.pop_first() {
                self.handle(event);
            }
        }
        panic!("something is spinning");
    }

    pub fn step_device(&mut self, n: usize) {
        let (now, Device { engine, address, .. }) = (self.clock(n), &mut self.devices[n]);
        let packets = engine.as_mut().map(|engine| engine.step(now, *address, |_| false));
        for packet in packets.into_iter().flatten() {
            (1..=self.sidecars.len()).for_each(|node| self.send(Ipv4Addr::new(10, 0, 0, node as u8), &packet));
        }
    }

    pub fn step_sidecar(&mut self, n: usize) {
        let (now, Some(sidecar)) = (self.clock(8 + n), &mut self.sidecars[n]) else { return };
        let is_open = |address| {
            self.partitions.get(&(address, sidecar.address)).is_none_or(|&until| until <= self.now)
                && self.devices.iter().any(|device| device.address == address && device.engine.is_some())
        };
        let packets = sidecar.engine.step(now, sidecar.address, is_open);
        sidecar.packets_sent += packets.len() as u32;
        let (writes, me, lag) =
            (sidecar.step(self.now, &self.peers, &mut self.leases), sidecar.me.clone(), sidecar.connection.lag);
        let devices = self.devices.iter().filter(|device| device.engine.is_some()).map(|device| device.address);
        for host in devices.chain(self.sidecars.iter().flatten().map(|each| each.address)).collect::<Vec<_>>() {
            packets.iter().for_each(|packet| self.send(host, packet));
        }
        for write in writes {
            self.check_sidecar_write(n, &write);
            self.after(lag, Event::SidecarRequest(me.clone(), write));
        }
    }

    fn step_operator(&mut self, n: usize) {
        let wall = Timestamp::from_millisecond(self.clock(12 + n).unix_ms as i64).unwrap();
        let Some(operator) = &mut self.operators[n] else { return };
        let writes = operator.step(operator::Now { instant: self.now, wall }, &self.peers, &mut self.leases);
        let (name, lag) = (operator.name.clone(), operator.connection.lag);
        writes.into_iter().for_each(|write| self.after(lag, Event::OperatorRequest(name.clone(), write)));
    }

    pub fn send(&mut self, host: Ipv4Addr, packet: &Packet) {
        let is_cut = [(packet.from, host), (host, packet.from)]
            .iter()
            .any(|way| self.partitions.get(way).is_some_and(|&until| until > self.now));
        if is_cut || packet.to.is_some_and(|to| to != host) {
            return;
        }
        let (copies, delay) = if self.now < self.noisy_until {
            ([0, 0, 0, 1, 1, 1, 1, 1, 2, 3][self.rng.usize(..10)], 400)
        } else {
            (1, 1)
        };
        for _ in 0..copies {
            let delay = self.milliseconds(delay);
            self.after(delay, Event::Packet(host, packet.clone()));
        }
    }

    fn handle(&mut self, event: Event) {
        let (now, is_flaky) = (self.now, self.now < self.flaky_until);
        let [is_refused, is_raced, is_unanswered] = [(); 3].map(|()| is_flaky && self.rng.u8(..4) == 0);
        match event {
            Event::Later(work) => work(self),
            Event::Packet(to, packet) => {
                if let Some(n) = self.devices.iter().position(|device| device.address == to) {
                    let now = self.clock(n);
                    self.devices[n].engine.iter_mut().for_each(|engine| engine.hear(now, &packet));
                    self.step_device(n);
                } else if let Some(n) =
                    self.sidecars.iter().position(|each| each.as_ref().is_some_and(|each| each.address == to))
                {
                    let now = self.clock(8 + n);
                    self.sidecars[n].iter_mut().for_each(|sidecar| sidecar.engine.hear(now, &packet));
                    self.step_sidecar(n);
                }
            }
            Event::SidecarRequest(me, write) => {
                let sidecar = self.sidecars.iter().flatten().find(|each| each.me == me);
                let (is_up, lag) =
                    sidecar.map_or((true, SECOND), |each| (each.connection.is_up(now), each.connection.lag));
                if is_raced {
                    self.label(&write.name);
                }
                let outcome =
                    (is_up && !is_refused).then(|| self.apply_sidecar_write(&me, &write)).filter(|_| !is_unanswered);
                let delay =
                    if outcome.is_none() && self.rng.bool() { 10 * SECOND } else { lag.mul_f32(2.0 * self.rng.f32()) };
                self.after(delay, Event::SidecarReply(me, write, outcome.unwrap_or(Outcome::Failed)));
            }
            Event::SidecarReply(me, write, outcome) => {
                let Some(sidecar) = self.sidecars.iter_mut().flatten().find(|each| each.me == me) else { return };
                if matches!(outcome, Outcome::Failed) {
                    sidecar.connection.troubled = sidecar.connection.troubled.max(now);
                }
                sidecar.finish(now, &write, outcome);
            }
            Event::OperatorRequest(name, write) => {
                let is_cut =
                    self.operators.iter().flatten().any(|each| each.name == name && !each.connection.is_up(now));
                if !is_cut && !is_refused {
                    self.apply_operator_write(&name, &write);
                }
                if is_cut || is_refused || is_unanswered {
                    let delay = self.milliseconds(3000);
                    self.after(delay, Event::OperatorFailure(name, write));
                }
            }
            Event::OperatorFailure(name, write) => {
                self.operators
                    .iter_mut()
                    .flatten()
                    .filter(|each| each.name == name)
                    .for_each(|each| each.fail(now, &write));
            }
        }
    }

    fn apply_sidecar_write(&mut self, me: &Observer, write: &sidecar::Write) -> Outcome {
        self.tally.writes += 1;
        let new = match (write.new_object(me, "local"), self.peers.objects.get(&*write.name)) {
            (Some(mut new), None) => {
                let created = Time(Timestamp::from_second((self.clock(15).unix_ms / 1000) as i64).unwrap());
                (new.metadata.uid, new.metadata.creation_timestamp) =
                    (Some(self.tally.writes.to_string()), Some(created));
                new.metadata.generation = Some(1);
                new
            }
            (None, Some(old)) if old.resource_version() == Some(write.version.to_string()) => {
                let (mut value, patch) =
                    (json!(old), serde_json::from_value::<json_patch::Patch>(write.patch(me, None)));
                json_patch::patch(&mut value, &patch.unwrap()).unwrap();
                let mut new: PeerNode = serde_json::from_value(value).unwrap();
                new.metadata.generation = old.metadata.generation.map(|count| count + i64::from(new.spec != old.spec));
                self.tally.handovers += u64::from(new.spec.observer != old.spec.observer);
                new
            }
            (_, other) => {
                self.tally.conflicts += 1;
                return Outcome::Raced(other.cloned().map(Box::new));
            }
        };
        self.tell(format!("{}: {:?} {} {:?}", me.name, write.action, new.spec.name, new.spec.addresses));
        self.check_change(None, &write.name, Some(&new));
        Outcome::Written(self.peers.put(self.now, new).into())
    }

    fn apply_operator_write(&mut self, writer: &str, write: &operator::Write) {
        use operator::Write::{DeletePeer, PeerLabels, PeerStatus};
        let (PeerStatus(seen, ..) | PeerLabels(seen, _) | DeletePeer(seen)) = write else { return };
        self.tally.writes += 1;
        let name = seen.name_any();
        let Some(mut new) =
            self.peers.objects.get(&name).filter(|now| now.resource_version() == seen.resource_version()).cloned()
        else {
            return self.tally.conflicts += 1;
        };
        match write {
            PeerStatus(_, status, _) => {
                self.tell(format!("{writer}: {} is {}", new.spec.name, status.conditions[0].reason));
                new.status = Some(*status.clone());
            }
            PeerLabels(_, changes) => changes.iter().for_each(|(key, value)| match value {
                Some(value) => _ = new.labels_mut().insert(key.clone(), value.clone()),
                None => _ = new.labels_mut().remove(key),
            }),
            _ => {
                self.tell(format!("{writer}: {} is deleted", new.spec.name));
                self.check_change(Some(writer), &name, None);
                return self.peers.delete(self.now, &name);
            }
        }
        self.check_change(Some(writer), &name, Some(&new));
        self.peers.put(self.now, new);
    }

    /// A user's edit.
    pub fn label(&mut self, name: &str) {
        let Some(mut object) = self.peers.objects.get(name).cloned() else { return };
        object.labels_mut().insert("rack".into(), self.rng.u16(..).to_string());
        object.annotations_mut().insert("note".into(), "mine".into());
        self.peers.put(self.now, object);
    }
}
