//! The one interface by which every protocol's engine is driven.
//!
//! ```text
//!  datagrams, the time --> Engine --> datagrams, peer events, a deadline
//! ```

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use crate::{DropReason, Liveness, Now, PeerEvent, PeerId, Refusal};

/// One protocol on one network, without I/O.
///
/// A driver calls it in this order:
///
/// 1. It opens the [`SOCKETS`](Self::SOCKETS), and calls [`start`](Self::start). It does both again whenever the
///    network's interface or address changes. The engine keeps its peers meanwhile.
/// 2. It passes each datagram that arrives to [`receive`](Self::receive).
/// 3. It calls [`advance`](Self::advance) at the [`next_deadline`](Self::next_deadline). An earlier call does no harm.
/// 4. It calls [`resume`](Self::resume) first of all, whenever it has not been running or not been reading.
/// 5. After each of those calls, it takes from [`poll_output`](Self::poll_output) until nothing is left.
pub trait Engine {
    /// Why a datagram may have no effect.
    type Dropped: DropReason;

    /// The longest datagram that must be read whole. A longer one may be cut, one byte past this length.
    const MAX_DATAGRAM: usize;

    /// The sockets that the protocol needs on each network.
    const SOCKETS: &'static [Socket];

    /// Whether a network that has such devices is never long without their multicast, so that silence is a fault.
    const EXPECTS_MULTICAST: bool = true;

    /// Starts looking for peers. `address` is this host's address on the network, with the subnet's prefix length.
    fn start(&mut self, now: Now, address: Ipv4Net);

    /// Takes in one datagram. An error says why it had no effect, or only some.
    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Self::Dropped>;

    /// Runs every timer that is due.
    fn advance(&mut self, now: Now);

    /// Takes the last `pause` for no silence, because nothing could be heard in it. Each peer gets that much longer,
    /// and is asked before it is lost.
    fn resume(&mut self, now: Now, pause: Duration);

    /// When [`advance`](Self::advance) next has work.
    fn next_deadline(&self) -> Option<Instant>;

    /// The next thing for the driver to do.
    fn poll_output(&mut self) -> Option<Output>;

    /// Who speaks for a peer, and how long it may stay silent. `None` if the peer is not in the table.
    fn liveness(&self, id: &PeerId) -> Option<Liveness>;

    /// How many senders are held back, until it is known whether each is a peer that has moved or a second one.
    fn held_back(&self) -> usize;

    /// What was heard and is not listed, in the order in which it first came.
    fn refusals(&self) -> &[Refusal];
}

/// A UDP socket, as a description. The driver opens it on the network's interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Socket {
    /// Hears an IPv4 group, and sends from the group's port, which it shares with other programs. It gets no unicast.
    Multicast {
        /// The group and its port.
        group: SocketAddrV4,
        /// The time to live of the multicast that it sends.
        hops: u32,
    },
    /// The same for IPv6. Many interfaces have none, so the driver carries on if this socket does not work.
    MulticastV6 {
        /// The group.
        group: Ipv6Addr,
        /// Its port.
        port: u16,
        /// The hop limit of the multicast that it sends.
        hops: u32,
    },
    /// Hears what programs on this host send to a group through the loopback interface. Their datagrams seem to come
    /// from this host's address on the network. The driver carries on if this socket does not work.
    LoopbackMulticast {
        /// The group and its port.
        group: SocketAddrV4,
    },
    /// Hears the subnet's broadcasts to a port, and sends from that port, which it shares with other programs.
    Broadcast {
        /// The port.
        port: u16,
    },
    /// Has a free port to itself. It sends to peers and to groups, and gets the direct replies.
    Unicast {
        /// Whether it may also send to a broadcast address.
        broadcasts: bool,
    },
}

/// A datagram that has arrived.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The socket that it came by.
    pub socket: Socket,
    /// Its source.
    pub from: SocketAddr,
    /// The whole UDP payload.
    pub bytes: &'a [u8],
}

/// A datagram to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The socket to send it from.
    pub socket: Socket,
    /// Its destination.
    pub to: SocketAddr,
    /// The whole UDP payload.
    pub bytes: Vec<u8>,
}

/// What an engine asks of its driver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send this datagram.
    Transmit(Transmit),
    /// Publish this change in the peer table.
    Event(PeerEvent),
}
