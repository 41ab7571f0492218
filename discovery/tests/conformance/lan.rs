//! One engine on a LAN of simulated devices, on virtual time. It is driven only through the `Engine` trait.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use lanyard_discovery::engine::{Datagram, Engine, Output, Socket};
use lanyard_discovery::{DropReason, Now, PeerEvent};

/// The engine's own address. Device `n` is at 10.0.0.`n`.
pub const OWN_ADDRESS: &str = "10.0.0.200/24";
/// The timeout to configure, for a protocol that takes one.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(15);

/// One protocol, as the suite needs to know it.
pub trait Protocol {
    type Engine: Engine;

    /// The port that devices send from.
    const PORT: u16;

    fn engine(now: Now, max_peers: usize) -> Self::Engine;

    /// The datagram by which a device shows that it is there. It is enough to make a peer.
    fn hello(device: u8) -> Vec<u8>;

    /// The datagram by which a device leaves, if the protocol has one.
    fn goodbye(device: u8) -> Option<Vec<u8>>;

    /// The socket that those datagrams arrive by.
    fn socket() -> Socket {
        Self::Engine::SOCKETS[0]
    }

    /// Does what the protocol's driver does beyond datagrams, on a LAN where no connection succeeds.
    fn drive(_engine: &mut Self::Engine, _now: Now) {}
}

pub struct Lan<P: Protocol> {
    pub engine: P::Engine,
    pub now: Now,
    events: Vec<PeerEvent>,
}

pub fn address(device: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, device)
}

impl<P: Protocol> Lan<P> {
    pub fn new(max_peers: usize) -> Self {
        let now = Now { instant: Instant::now(), unix_ms: 1_700_000_000_000 };
        let mut engine = P::engine(now, max_peers);
        engine.start(now, OWN_ADDRESS.parse().unwrap());
        Self { engine, now, events: Vec::new() }
    }

    /// Delivers a datagram from a device. An error is the label of the reason for which it was dropped.
    pub fn send(&mut self, device: u8, bytes: &[u8]) -> Result<(), &'static str> {
        self.deliver(Datagram { socket: P::socket(), from: SocketAddr::from((address(device), P::PORT)), bytes })
    }

    pub fn deliver(&mut self, datagram: Datagram<'_>) -> Result<(), &'static str> {
        let result = self.engine.receive(self.now, datagram);
        self.take_output();
        result.map_err(DropReason::label)
    }

    /// Moves the clock from deadline to deadline, and returns the events since the last call.
    pub fn wait(&mut self, time: Duration) -> Vec<PeerEvent> {
        let end = self.now + time;
        while let Some(deadline) = self.engine.next_deadline().filter(|&deadline| deadline <= end.instant) {
            self.now = self.now + deadline.saturating_duration_since(self.now.instant);
            self.engine.advance(self.now);
            self.take_output();
            let next = self.engine.next_deadline();
            assert!(next.is_none_or(|next| next > self.now.instant), "a driver would spin on this deadline");
        }
        self.now = end;
        std::mem::take(&mut self.events)
    }

    fn take_output(&mut self) {
        P::drive(&mut self.engine, self.now);
        while let Some(output) = self.engine.poll_output() {
            match output {
                Output::Event(event) => self.events.push(event),
                Output::Transmit(transmit) => {
                    assert!(P::Engine::SOCKETS.contains(&transmit.socket), "it has no {:?}", transmit.socket);
                    assert!(transmit.bytes.len() <= P::Engine::MAX_DATAGRAM);
                }
            }
        }
    }
}
