//! One engine on a LAN of simulated devices, on virtual time. It is driven only through the `Engine` trait.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_discovery::engine::{Datagram, Engine, Output, Socket, Transmit};
use lanyard_discovery::{DropReason, Now, Peer, PeerEvent, PeerId};

/// The engine's own address. Device `n` is at 10.0.0.`n`.
pub const OWN_ADDRESS: &str = "10.0.0.200/24";
/// The timeout to configure, for a protocol that takes one.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(15);

/// One protocol, as the suite needs to know it.
pub trait Protocol {
    type Engine: Engine;

    /// The port that devices send from.
    const PORT: u16;

    /// How often a device repeats its hello unasked, if it does.
    const BEAT: Option<Duration> = None;

    /// A device that has crashed is Lost within this.
    const LOST_WITHIN: Duration = Duration::from_secs(25);

    /// The same for a device that has been heard only once.
    const HEARD_ONCE_LOST_WITHIN: Duration = Duration::from_secs(50);

    fn engine(now: Now, max_peers: usize) -> Self::Engine;

    /// The datagram by which a device shows that it is there. It is enough to make a peer.
    fn hello(device: Device) -> Vec<u8>;

    /// The datagram by which a device leaves, if the protocol has one.
    fn goodbye(device: Device) -> Option<Vec<u8>>;

    /// How a device answers a datagram that has reached it: the engine's socket that the answer goes to, and its bytes.
    fn answer(device: Device, question: &Transmit) -> Option<(Socket, Vec<u8>)>;

    /// The socket that those datagrams arrive by.
    fn socket() -> Socket {
        Self::Engine::SOCKETS[0]
    }

    /// Does what the protocol's driver does beyond datagrams. `is_running` says whether a connection would succeed.
    fn drive(_engine: &mut Self::Engine, _now: Now, _is_running: &dyn Fn(Ipv4Addr) -> bool) {}
}

/// A device's identity, and where it is. Two devices may have one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Device {
    pub name: u8,
    pub host: u8,
}

impl Device {
    /// The device that has the same number as its host.
    pub fn number(number: u8) -> Self {
        Self { name: number, host: number }
    }
}

pub struct Lan<P: Protocol> {
    pub engine: P::Engine,
    pub now: Now,
    /// The share of the engine's datagrams that each device misses.
    pub loss: f32,
    /// The devices that repeat and answer by themselves, each with the time of its next beat.
    running: BTreeMap<Device, Option<Instant>>,
    /// Their answers, each with the time at which it arrives.
    answers: VecDeque<(Instant, Device, Socket, Vec<u8>)>,
    events: Vec<PeerEvent>,
    rng: fastrand::Rng,
}

/// How long an answer takes.
const LATENCY: Duration = Duration::from_millis(2);

pub fn address(device: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, device)
}

impl<P: Protocol> Lan<P> {
    pub fn new(max_peers: usize) -> Self {
        let now = Now { instant: Instant::now(), unix_ms: 1_700_000_000_000 };
        let mut engine = P::engine(now, max_peers);
        engine.start(now, OWN_ADDRESS.parse().unwrap());
        let rng = fastrand::Rng::with_seed(5);
        Self { engine, now, loss: 0.0, running: BTreeMap::new(), answers: VecDeque::new(), events: Vec::new(), rng }
    }

    /// Starts a device, which says hello, and from then on repeats and answers.
    pub fn start(&mut self, device: Device) {
        self.reconnect(device);
        self.send(device.host, &P::hello(device)).unwrap();
    }

    /// Plugs in a device that has been running all along, and so says nothing new.
    pub fn reconnect(&mut self, device: Device) {
        self.running.insert(device, P::BEAT.map(|beat| self.now.instant + beat));
    }

    /// Stops a device, without a word.
    pub fn stop(&mut self, device: Device) {
        self.running.remove(&device);
    }

    /// Lets time pass in which the engine does not run, and in which whatever is sent to it is lost.
    pub fn pause(&mut self, time: Duration) {
        self.now = self.now + time;
        self.answers.clear();
        for next_beat in self.running.values_mut() {
            *next_beat = P::BEAT.map(|beat| self.now.instant + beat);
        }
        self.engine.resume(self.now, time);
        self.take_output();
    }

    /// The address of each peer that these `events` leave present.
    pub fn present(events: &[PeerEvent]) -> BTreeMap<PeerId, String> {
        let mut table = BTreeMap::new();
        for event in events {
            match event {
                PeerEvent::Present(peer) => table.insert(peer.id.clone(), format!("{:?}", peer.addresses)),
                gone => table.remove(gone.id()),
            };
        }
        table
    }

    /// Delivers a datagram from a host. An error is the label of the reason for which it was dropped.
    pub fn send(&mut self, host: u8, bytes: &[u8]) -> Result<(), &'static str> {
        self.deliver(Datagram { socket: P::socket(), from: SocketAddr::from((address(host), P::PORT)), bytes })
    }

    /// Delivers a datagram that must make one peer or change one, and returns that peer.
    #[track_caller]
    pub fn peer_from(&mut self, host: u8, bytes: impl AsRef<[u8]>) -> Arc<Peer> {
        self.send(host, bytes.as_ref()).unwrap();
        match &self.wait(Duration::ZERO)[..] {
            [PeerEvent::Present(peer)] => peer.clone(),
            events => panic!("expected one present peer, got {events:?}"),
        }
    }

    pub fn deliver(&mut self, datagram: Datagram<'_>) -> Result<(), &'static str> {
        let result = self.engine.receive(self.now, datagram);
        self.take_output();
        result.map_err(DropReason::label)
    }

    /// Moves the clock from deadline to deadline, and returns the events since the last call.
    pub fn wait(&mut self, time: Duration) -> Vec<PeerEvent> {
        let end = self.now + time;
        while let Some(deadline) = self.next_deadline().filter(|&deadline| deadline <= end.instant) {
            self.now = self.now + deadline.saturating_duration_since(self.now.instant);
            self.run_devices();
            self.engine.advance(self.now);
            self.take_output();
            let next = self.engine.next_deadline();
            assert!(next.is_none_or(|next| next > self.now.instant), "a driver would spin on this deadline");
        }
        self.now = end;
        std::mem::take(&mut self.events)
    }

    fn next_deadline(&self) -> Option<Instant> {
        let answer = self.answers.front().map(|(arrives, ..)| *arrives);
        self.running.values().copied().chain([answer, self.engine.next_deadline()]).flatten().min()
    }

    /// Delivers the answers and the beats that are due.
    fn run_devices(&mut self) {
        let now = self.now.instant;
        while let Some((_, device, socket, bytes)) = self.answers.pop_front_if(|(arrives, ..)| *arrives <= now) {
            self.deliver(Datagram { socket, from: (address(device.host), P::PORT).into(), bytes: &bytes }).unwrap();
        }
        let due = self.running.iter().filter(|(_, next_beat)| next_beat.is_some_and(|at| at <= now));
        for device in due.map(|(device, _)| *device).collect::<Vec<_>>() {
            self.start(device);
        }
    }

    fn ask_devices(&mut self, question: &Transmit) {
        let SocketAddr::V4(to) = question.to else { return };
        let is_for_all = to.ip().is_multicast() || to.ip().octets()[3] == 255;
        for &device in self.running.keys().filter(|device| is_for_all || *to.ip() == address(device.host)) {
            if self.rng.f32() >= self.loss
                && let Some((socket, bytes)) = P::answer(device, question)
            {
                self.answers.push_back((self.now.instant + LATENCY, device, socket, bytes));
            }
        }
    }

    fn take_output(&mut self) {
        let is_running = |host| self.running.keys().any(|device| address(device.host) == host);
        P::drive(&mut self.engine, self.now, &is_running);
        while let Some(output) = self.engine.poll_output() {
            match output {
                Output::Event(event) => self.events.push(event),
                Output::Transmit(transmit) => {
                    assert!(P::Engine::SOCKETS.contains(&transmit.socket), "it has no {:?}", transmit.socket);
                    assert!(transmit.bytes.len() <= P::Engine::MAX_DATAGRAM);
                    self.ask_devices(&transmit);
                }
            }
        }
    }
}
