//! The clock, the LAN, and requests on their way.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;
use lanyard_cluster::Error;
use lanyard_crds::PeerNode;
use lanyard_discovery::Now;
use lanyard_operator::internals as operator;
use lanyard_sidecar::internals::{self as sidecar, Outcome};

use crate::node::{Node, Packet};
use crate::operator::Operator;
use crate::protocol::Protocol;
use crate::reflector::{Caller, LeaseCall, Reflector};
use crate::sidecar::{Setup, Sidecar};
use crate::store::Store;
use crate::time::SECOND;

/// How many real devices there are. The devices with higher numbers are those that a flood invents.
pub const DEVICES: usize = 3;
/// The most by which two hosts' wall clocks differ.
pub const MAX_SKEW: Duration = Duration::from_secs(16);

// The hosts' numbers for `World::clock`. A device has its own number.
pub const FIRST_SIDECAR_CLOCK: usize = 8;
pub const FIRST_OPERATOR_CLOCK: usize = 12;
pub const API_SERVER_CLOCK: usize = 15;

pub struct Device {
    /// Its engine, while it runs.
    pub engine: Option<Box<dyn Node>>,
    /// The number in its name. It is the device's own, unless the device is another's namesake.
    pub identity: u8,
    pub address: Ipv4Addr,
    /// When it said goodbye, if that is how it last stopped, and if no earlier packet can have arrived later.
    pub said_goodbye: Option<Instant>,
    /// When it last started, stopped or moved.
    pub changed: Instant,
    /// When its packets last had trouble getting through, or will stop having it.
    pub troubled: Instant,
    /// Until when a policy refuses its PeerNode, if one ever has.
    pub refused_until: Option<Instant>,
}

impl Device {
    /// Device number `n`, which does not run yet.
    pub fn new(n: u8, now: Instant) -> Self {
        let address = Ipv4Addr::new(10, 0, 0, 40 + n);
        Self {
            engine: None,
            identity: n,
            address,
            said_goodbye: None,
            changed: now,
            troubled: now,
            refused_until: None,
        }
    }
}

/// Something that is on its way, and arrives at a set time.
pub enum Event {
    /// A packet, and the host that receives it.
    Packet(Ipv4Addr, Packet),
    SidecarRequest(Caller, sidecar::Write),
    SidecarReply(Caller, sidecar::Write, Outcome),
    LeaseRequest(Caller, LeaseCall),
    LeaseReply(Caller, Box<Result<Option<Lease>, Error>>),
    OperatorRequest(String, operator::Job),
    OperatorReply(String, operator::Job, Result<Option<String>, Error>),
    /// Scheduled work, such as the end of a fault.
    Later(Box<dyn FnOnce(&mut World)>),
}

/// Counts of what happened in one schedule.
#[derive(Default)]
pub struct Tally {
    pub writes: u64,
    pub joins: u64,
    /// The writes that the joins before the first fault took.
    pub join_writes: u64,
    pub conflicts: u64,
    pub handovers: u64,
    pub refusals: u64,
    /// The writes that were stored under an outdated CRD.
    pub prunings: u64,
    /// The packets that sidecars have sent.
    pub queries: u64,
    /// How often any sidecar has stopped hearing a device.
    pub losses: u64,
}

pub struct World {
    pub now: Instant,
    pub rng: Rng,
    pub protocol: Protocol,
    /// The size of each sidecar's table.
    pub max_peers: usize,
    /// The share of the sidecars' packets that each device misses.
    pub query_loss: f32,
    pub devices: Vec<Device>,
    pub setups: Vec<Setup>,
    /// The sidecar of each setup, while it runs.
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
    /// Until when the store drops some fields.
    pub crd_outdated_until: Instant,
    /// How many writes have changed nothing, by their writer and the object's version.
    pub writes_in_vain: BTreeMap<(String, Option<String>), u32>,
    /// When each PeerNode entered its phase, in virtual time, without any host's skew.
    pub phase_since: BTreeMap<String, Instant>,
    /// When each PeerNode last came to say Departed.
    pub departed_since: BTreeMap<String, Instant>,
    pub tally: Tally,
    /// What has happened, one line for each event.
    pub log: Vec<String>,
    start: Instant,
    /// When the latest packet from one host to another arrives.
    last_arrivals: BTreeMap<(Ipv4Addr, Ipv4Addr), Instant>,
    /// How far each host's wall clock is ahead.
    skews: Vec<Duration>,
    /// The pending events, by their time. A random number orders those that have the same time.
    events: BTreeMap<(Instant, u64), Event>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        fastrand::seed(seed);
        let now = Instant::now();
        let mut rng = Rng::with_seed(seed);
        let setups = draw_setups(&mut rng);
        Self {
            now,
            protocol: Protocol::draw(&mut rng),
            max_peers: 8,
            query_loss: 0.0,
            devices: (0..15).map(|n| Device::new(n, now)).collect(),
            sidecars: setups.iter().map(|_| None).collect(),
            setups,
            operators: (0..rng.u8(1..=2)).map(|_| None).collect(),
            peers: Store::new(),
            leases: Store::new(),
            partitions: BTreeMap::new(),
            noisy_until: now,
            flaky_until: now,
            api_down_until: now,
            crd_outdated_until: now,
            writes_in_vain: BTreeMap::new(),
            phase_since: BTreeMap::new(),
            departed_since: BTreeMap::new(),
            tally: Tally::default(),
            log: Vec::new(),
            start: now,
            last_arrivals: BTreeMap::new(),
            skews: (0..16).map(|_| MAX_SKEW.mul_f64(rng.f64())).collect(),
            events: BTreeMap::new(),
            rng,
        }
    }

    /// Replaces the sidecars that were drawn. None of them may have started.
    pub fn set_up(&mut self, setups: Vec<Setup>) {
        self.sidecars = setups.iter().map(|_| None).collect();
        self.setups = setups;
    }

    /// Adds a line to the log.
    pub fn record(&mut self, what: impl Display) {
        self.log.push(format!("{:8.3} {what}", (self.now - self.start).as_secs_f64()));
    }

    /// The time on one of the hosts.
    pub fn clock(&self, host: usize) -> Now {
        let wall = 1_800_000_000 * SECOND + (self.now - self.start) + self.skews[host % self.skews.len()];
        Now { instant: self.now, unix_ms: wall.as_millis() as u64 }
    }

    /// Sets a host's wall clock to a new random skew.
    pub fn step_clock(&mut self, host: usize) {
        self.skews[host] = MAX_SKEW.mul_f64(self.rng.f64());
    }

    /// Schedules an event.
    pub fn after(&mut self, delay: Duration, event: Event) {
        self.events.insert((self.now + delay, self.rng.u64(..)), event);
    }

    /// A random period of less than `max_ms` milliseconds.
    pub fn milliseconds(&mut self, max_ms: u64) -> Duration {
        Duration::from_micros(self.rng.u64(100..max_ms * 1000))
    }

    /// Moves the clock from deadline to deadline, and runs whatever is due at each.
    pub fn run_for(&mut self, period: Duration) {
        let end = self.now + period;
        for _ in 0..100_000 {
            let now = self.now;
            let devices = self.devices.iter().map(|device| device.engine.as_ref()?.deadline());
            let sidecars = self.sidecars.iter().map(|each| each.as_ref()?.deadline(now, &self.peers, &self.leases));
            let operators =
                self.operators.iter().map(|each| Some(each.as_ref()?.deadline(now, &self.peers, &self.leases)));
            let event = self.events.keys().next().map(|(at, _)| *at);
            // The position in this sequence says whose deadline it is.
            let deadlines = devices.chain(sidecars).chain(operators).chain([event]);
            let earliest = deadlines.enumerate().filter_map(|(n, at)| Some((at?, n))).min();
            let Some((at, n)) = earliest.filter(|(at, _)| *at <= end) else {
                self.now = end;
                return;
            };
            self.now = at.max(now);
            let first_sidecar = self.devices.len();
            let first_operator = self.devices.len() + self.sidecars.len();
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

    /// Runs a device's timers, and sends its packets to every Node.
    pub fn step_device(&mut self, n: usize) {
        let now = self.clock(n);
        let Device { engine: Some(engine), .. } = &mut self.devices[n] else { return };
        for packet in engine.step(now, &|_| false) {
            for node in 1..=self.sidecars.len() {
                self.send(Ipv4Addr::new(10, 0, 0, node as u8), &packet);
            }
        }
    }

    /// Runs a sidecar's timers, sends its packets to every running host, and starts its writes.
    pub fn step_sidecar(&mut self, n: usize) {
        let now = self.clock(FIRST_SIDECAR_CLOCK + n);
        let Some(sidecar) = &mut self.sidecars[n] else { return };
        if !sidecar.wake(now) {
            return;
        }
        let is_open = |address| {
            self.partitions.get(&(address, sidecar.address)).is_none_or(|&until| until <= self.now)
                && self.devices.iter().any(|device| device.address == address && device.engine.is_some())
        };
        let packets = sidecar.engine.step(now, &is_open);
        self.tally.queries += packets.len() as u64;
        let heard_before = sidecar.table.len();
        sidecar.packets_sent += packets.len() as u32;
        let retired = sidecar.step(self.now, &self.peers, &self.leases);
        self.tally.losses += heard_before.saturating_sub(sidecar.table.len()) as u64;
        let devices = self.devices.iter().filter(|device| device.engine.is_some()).map(|device| device.address);
        let sidecars = self.sidecars.iter().flatten().map(|each| each.address);
        let hosts: Vec<Ipv4Addr> = devices.chain(sidecars).collect();
        for host in hosts {
            for packet in &packets {
                self.send(host, packet);
            }
        }
        if let Some(reflector) = retired {
            self.record(format!("{} stands by", reflector.caller.run));
            self.give_up_lease(n, reflector);
        }
        self.start_requests(n);
    }

    /// Starts the requests that a sidecar's reflector has to make now.
    fn start_requests(&mut self, n: usize) {
        let wall = self.wall_clock(FIRST_SIDECAR_CLOCK + n);
        let Some(sidecar) = &mut self.sidecars[n] else { return };
        let lag = sidecar.connection.lag;
        let coverage = sidecar.coverage(self.now);
        let Some(reflector) = &mut sidecar.reflector else { return };
        let caller = reflector.caller.clone();
        let call = reflector.call_for_lease(self.now, wall, &coverage);
        for write in reflector.start_writes(self.now) {
            self.check_sidecar_write(n, &write);
            self.after(lag, Event::SidecarRequest(caller.clone(), write));
        }
        if let Some(call) = call {
            self.after(lag, Event::LeaseRequest(caller, call));
        }
    }

    /// Makes the last requests of a reflector that was sidecar `n`'s.
    pub fn give_up_lease(&mut self, n: usize, mut reflector: Reflector) {
        let wall = self.wall_clock(FIRST_SIDECAR_CLOCK + n);
        reflector.holder.close(self.now);
        while let Some(due) = reflector.holder.deadline()
            && let Some(call) = reflector.call_for_lease(due, wall, &Default::default())
        {
            let answer = self.apply_lease_call(&reflector.caller, call);
            reflector.holder.finish(due, &answer);
        }
    }

    /// The sidecar that has made a request, while its reflector runs.
    fn sidecar_of(&mut self, caller: &Caller) -> Option<&mut Sidecar> {
        let has_called = |each: &&mut Sidecar| each.reflector.as_ref().is_some_and(|it| it.caller == *caller);
        self.sidecars.iter_mut().flatten().find(has_called)
    }

    /// Whether a sidecar's request gets through, and how long its answer takes.
    fn path_of(&mut self, caller: &Caller) -> (bool, Duration) {
        let now = self.now;
        self.sidecar_of(caller).map_or((true, SECOND), |each| (each.connection.is_up(now), each.connection.lag))
    }

    fn wall_clock(&self, host: usize) -> Timestamp {
        Timestamp::from_millisecond(self.clock(host).unix_ms as i64).unwrap()
    }

    fn step_operator(&mut self, n: usize) {
        let wall = self.wall_clock(FIRST_OPERATOR_CLOCK + n);
        let Some(operator) = &mut self.operators[n] else { return };
        let writes = operator.step(operator::Now { instant: self.now, wall }, &self.peers, &mut self.leases);
        let name = operator.name.clone();
        let lag = operator.connection.lag;
        for write in writes {
            self.after(lag, Event::OperatorRequest(name.clone(), write));
        }
    }

    /// Puts a packet on its way to `host`, unless it is addressed to another host or a partition lies between them.
    pub fn send(&mut self, host: Ipv4Addr, packet: &Packet) {
        let is_partitioned = |from, to| self.partitions.get(&(from, to)).is_some_and(|&until| until > self.now);
        let is_cut = is_partitioned(*packet.from.ip(), host) || is_partitioned(host, *packet.from.ip());
        if is_cut || !(packet.is_for_all() || *packet.to.ip() == host) {
            return;
        }
        if self.devices.iter().any(|device| device.address == host) && self.rng.f32() < self.query_loss {
            return;
        }
        let is_noisy = self.now < self.noisy_until;
        // A noisy LAN loses three packets in ten, and repeats two.
        let copies = if is_noisy { [0, 0, 0, 1, 1, 1, 1, 1, 2, 3][self.rng.usize(..10)] } else { 1 };
        let max_delay_ms = if is_noisy { 400 } else { 1 };
        for _ in 0..copies {
            let mut delay = self.milliseconds(max_delay_ms);
            if !is_noisy {
                // A quiet LAN keeps the packets from one host to another in order.
                let last = self.last_arrivals.entry((*packet.from.ip(), host)).or_insert(self.now);
                *last = (*last + Duration::from_micros(1)).max(self.now + delay);
                delay = *last - self.now;
            }
            self.after(delay, Event::Packet(host, packet.clone()));
        }
    }

    fn handle(&mut self, event: Event) {
        let now = self.now;
        let is_flaky = self.now < self.flaky_until;
        let is_refused = is_flaky && self.rng.u8(..4) == 0;
        let is_raced = is_flaky && self.rng.u8(..4) == 0;
        let is_unanswered = is_flaky && self.rng.u8(..4) == 0;
        match event {
            Event::Later(work) => work(self),
            Event::Packet(to, packet) => self.deliver(to, &packet),
            Event::SidecarRequest(me, write) => {
                let (is_up, lag) = self.path_of(&me);
                if is_raced {
                    self.label(&write.name);
                }
                let applied =
                    if is_up && !is_refused { Some(self.apply_sidecar_write(&me.observer, &write)) } else { None };
                // A write may take effect and still look like a failure to the sidecar.
                let outcome = if is_unanswered { None } else { applied };
                let delay =
                    if outcome.is_none() && self.rng.bool() { 10 * SECOND } else { lag.mul_f32(2.0 * self.rng.f32()) };
                self.after(delay, Event::SidecarReply(me, write, outcome.unwrap_or(Outcome::Failed(no_answer()))));
            }
            Event::SidecarReply(me, write, outcome) => {
                let Some(sidecar) = self.sidecar_of(&me) else { return };
                if matches!(&outcome, Outcome::Failed(error) if error.is_general()) {
                    sidecar.connection.troubled = sidecar.connection.troubled.max(now);
                }
                sidecar.reflector.as_mut().unwrap().finish(now, &write, outcome);
            }
            Event::LeaseRequest(me, call) => {
                let (is_up, lag) = self.path_of(&me);
                let applied = if is_up && !is_refused { Some(self.apply_lease_call(&me, call)) } else { None };
                let answer = if is_unanswered { None } else { applied };
                self.after(lag, Event::LeaseReply(me, answer.unwrap_or(Err(no_answer())).into()));
            }
            Event::LeaseReply(me, answer) => {
                let Some(sidecar) = self.sidecar_of(&me) else { return };
                if matches!(&*answer, Err(error) if error.is_general()) {
                    // It may wait for three seconds before it tries again.
                    sidecar.connection.troubled = sidecar.connection.troubled.max(now + 3 * SECOND);
                }
                sidecar.reflector.as_mut().unwrap().finish_lease_call(now, &answer);
            }
            Event::OperatorRequest(name, job) => {
                let operator = self.operators.iter().flatten().find(|each| each.name == name);
                let is_cut = operator.is_some_and(|each| !each.connection.is_up(now));
                let lag = operator.map_or(SECOND, |each| each.connection.lag);
                let applied = if is_cut || is_refused { None } else { Some(self.apply_operator_write(&name, &job)) };
                let (delay, result) = match applied {
                    Some(result) if !is_unanswered => (lag.mul_f32(2.0 * self.rng.f32()), result),
                    _ => (self.milliseconds(3000), Err(no_answer())),
                };
                self.after(delay, Event::OperatorReply(name, job, result));
            }
            Event::OperatorReply(name, job, result) => {
                if let Some(operator) = self.operators.iter_mut().flatten().find(|each| each.name == name) {
                    operator.finish(now, job, &result);
                }
            }
        }
    }

    /// Gives a packet to the device or the sidecar at `to`, if there is one.
    fn deliver(&mut self, to: Ipv4Addr, packet: &Packet) {
        let is_addressed = |sidecar: &Option<Sidecar>| sidecar.as_ref().is_some_and(|sidecar| sidecar.address == to);
        if let Some(n) = self.devices.iter().position(|device| device.address == to) {
            let now = self.clock(n);
            if let Some(engine) = &mut self.devices[n].engine {
                engine.hear(now, packet);
            }
            self.step_device(n);
        } else if let Some(n) = self.sidecars.iter().position(is_addressed) {
            let now = self.clock(FIRST_SIDECAR_CLOCK + n);
            if let Some(sidecar) = &mut self.sidecars[n] {
                sidecar.receive(now, packet);
            }
            self.step_sidecar(n);
        }
    }
}

/// One to four sidecars. Half of them have lasting names, and a quarter of them are on the first one's Node.
fn draw_setups(rng: &mut Rng) -> Vec<Setup> {
    let count = rng.usize(1..=4);
    (0..count).map(|n| Setup { node: if rng.u8(..4) == 0 { 0 } else { n }, is_lasting: rng.bool() }).collect()
}

fn no_answer() -> Error {
    Error::Unavailable("no answer".into())
}
