//! What a protocol adds around its engine, on one network.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Instant, SystemTime};

use lanyard_discovery::engine::{Engine, Socket, Transmit};
use lanyard_discovery::{Now, PeerEvent};

use super::interface::Interface;

/// Reads both clocks.
pub fn now() -> Now {
    Now::new(Instant::now(), SystemTime::now())
}

/// An engine, and whatever its protocol does besides exchanging datagrams. The UDP loop does the rest.
///
/// A protocol that does nothing besides uses [`BasicDriver`].
pub trait Driver: Send + 'static {
    type Engine: Engine;

    /// The protocol's name in metrics and reports.
    fn name(&self) -> &'static str;

    fn engine(&mut self) -> &mut Self::Engine;

    /// Takes a change in the engine's peer table.
    fn publish(&mut self, event: PeerEvent);

    /// Which of an interface's addresses to speak from. It is asked again after each other input.
    fn own_address(&self, interface: &Interface) -> Ipv4Addr {
        interface.address.addr()
    }

    /// Whether a multicast or a broadcast goes out by every port in the subnet, or only by the first. One that speaks
    /// for this host must not, because with two addresses the host would look like two.
    fn is_for_every_port(_transmit: &Transmit) -> bool {
        true
    }

    /// The network's interface has changed, or gone. Its sockets are not open yet.
    fn interface_changed(&mut self, _interface: Option<&Interface>) {}

    /// The sockets have opened, for the first time or on a changed interface.
    fn start(&mut self, now: Now, interface: &Interface) {
        self.engine().start(now, interface.address);
    }

    /// Whether a datagram is for this network's engine. One that is not is neither read nor counted.
    fn accepts(interface: &Interface, socket: Socket, from: SocketAddr) -> bool {
        interface.owns(socket, from)
    }

    /// A datagram could not be sent, by a socket that should have worked.
    fn send_failed(&mut self, _transmit: &Transmit) {}

    /// The engine's output has all been taken. This is the time to act on anything else that the engine asks for.
    fn after_output(&mut self) {}

    /// Waits for any input but a datagram, and takes it in. It must be safe to cancel.
    fn other_input(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// The sidecar is stopping. The engine's output is taken once more, for a goodbye.
    fn stop(&mut self, _now: Now) {}

    /// Whether a goodbye that takes longer than that is unfinished.
    fn is_leaving(&self, _now: Instant) -> bool {
        false
    }
}

/// The driver of an engine that needs nothing but its sockets.
pub struct BasicDriver<E, F> {
    pub name: &'static str,
    pub engine: E,
    /// Takes each change in the engine's peer table.
    pub publish: F,
}

impl<E, F> Driver for BasicDriver<E, F>
where
    E: Engine + Send + 'static,
    F: FnMut(PeerEvent) + Send + 'static,
{
    type Engine = E;

    fn name(&self) -> &'static str {
        self.name
    }

    fn engine(&mut self) -> &mut E {
        &mut self.engine
    }

    fn publish(&mut self, event: PeerEvent) {
        (self.publish)(event);
    }
}
