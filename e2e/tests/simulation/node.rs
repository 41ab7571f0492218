//! What speaks on the simulated LAN: a real engine, or a device that is only a script.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::rc::Rc;
use std::time::{Duration, Instant};

use lanyard_discovery::engine::{Datagram, Engine, Output, Socket};
use lanyard_discovery::{Now, PeerEvent};

/// The port that an engine gets where it asks for a free one.
const OWN_PORT: u16 = 40_000;

/// A datagram on the simulated network.
#[derive(Clone)]
pub struct Packet {
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
    pub bytes: Rc<[u8]>,
}

impl Packet {
    pub fn is_for_all(&self) -> bool {
        self.to.ip().is_multicast() || self.to.ip().octets()[3] == 255
    }
}

/// Says whether a connection to an address would work.
pub type IsOpen<'a> = &'a dyn Fn(Ipv4Addr) -> bool;

/// The protocol logic of one sidecar or device.
pub trait Node {
    /// Takes in a packet. It may drop it, which is no fault of the simulation.
    fn hear(&mut self, now: Now, packet: &Packet);

    /// Runs its timers, and returns what it sends.
    fn step(&mut self, now: Now, is_open: IsOpen<'_>) -> Vec<Packet>;

    fn deadline(&self) -> Option<Instant>;

    fn say_goodbye(&mut self, _now: Now) {}

    fn resume(&mut self, _now: Now, _pause: Duration) {}

    fn poll_event(&mut self) -> Option<PeerEvent> {
        None
    }
}

/// A real engine, driven as the sidecar drives it.
pub struct Driven<E> {
    pub engine: E,
    /// Has the engine say goodbye.
    pub goodbye: fn(&mut E, Now),
    /// Makes the connections that the engine asks for.
    pub connect: fn(&mut E, Now, IsOpen<'_>),
    /// Says whether a datagram of the engine's is sent at all.
    pub is_sent: fn(&[u8]) -> bool,
    address: Ipv4Addr,
    events: VecDeque<PeerEvent>,
}

impl<E: Engine> Driven<E> {
    pub fn start(mut engine: E, now: Now, address: Ipv4Addr) -> Box<Self> {
        engine.start(now, format!("{address}/24").parse().unwrap());
        Box::new(Self {
            engine,
            goodbye: |_, _| {},
            connect: |_, _, _| {},
            is_sent: |_| true,
            address,
            events: VecDeque::new(),
        })
    }
}

/// The port of a socket, or `None` if the simulated LAN has nothing for it.
fn port_of(socket: Socket) -> Option<u16> {
    match socket {
        Socket::Multicast { group, .. } => Some(group.port()),
        Socket::Broadcast { port } => Some(port),
        Socket::Unicast { .. } => Some(OWN_PORT),
        _ => None,
    }
}

impl<E: Engine> Node for Driven<E> {
    fn hear(&mut self, now: Now, packet: &Packet) {
        let is_addressed = |socket: &&Socket| match socket {
            Socket::Multicast { group, .. } => *group == packet.to,
            _ => port_of(**socket) == Some(packet.to.port()) && !packet.to.ip().is_multicast(),
        };
        if let Some(&socket) = E::SOCKETS.iter().find(is_addressed) {
            let _ = self.engine.receive(now, Datagram { socket, from: packet.from.into(), bytes: &packet.bytes });
        }
    }

    fn step(&mut self, now: Now, is_open: IsOpen<'_>) -> Vec<Packet> {
        self.engine.advance(now);
        (self.connect)(&mut self.engine, now, is_open);
        let mut packets = Vec::new();
        while let Some(output) = self.engine.poll_output() {
            match output {
                Output::Event(event) => self.events.push_back(event),
                Output::Transmit(transmit) => {
                    if let (Some(port), SocketAddr::V4(to)) = (port_of(transmit.socket), transmit.to)
                        && (self.is_sent)(&transmit.bytes)
                    {
                        packets.push(Packet {
                            from: SocketAddrV4::new(self.address, port),
                            to,
                            bytes: transmit.bytes.into(),
                        });
                    }
                }
            }
        }
        packets
    }

    fn deadline(&self) -> Option<Instant> {
        self.engine.next_deadline()
    }

    fn say_goodbye(&mut self, now: Now) {
        (self.goodbye)(&mut self.engine, now);
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.engine.resume(now, pause);
    }

    fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }
}

/// Where a device sends its datagram in answer to a packet, if it answers.
pub type Answer = Box<dyn Fn(&Packet) -> Option<SocketAddrV4>>;

/// A device that has only one datagram to send.
pub struct Script {
    pub hello: Packet,
    /// When it next sends that unasked.
    pub due: Option<Instant>,
    /// How often it does so after the first time.
    pub interval: Option<Duration>,
    pub answer: Answer,
    pub outbox: Vec<Packet>,
}

impl Node for Script {
    fn hear(&mut self, _: Now, packet: &Packet) {
        self.outbox.extend((self.answer)(packet).map(|to| Packet { to, ..self.hello.clone() }));
    }

    fn step(&mut self, now: Now, _: IsOpen<'_>) -> Vec<Packet> {
        if self.due.is_some_and(|due| due <= now.instant) {
            self.due = self.interval.map(|interval| now.instant + interval);
            self.outbox.push(self.hello.clone());
        }
        std::mem::take(&mut self.outbox)
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }
}
