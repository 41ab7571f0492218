//! One driver's sockets on one network, which may have several ports.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use lanyard_discovery::engine::{Socket, Transmit};

use super::interface::Interface;
use super::reception::Reception;
use super::sockets::{self, OpenSocket};

/// Two ports may be on one LAN, and then both hear each multicast. The port that heard a source first keeps it until
/// it has been silent there for this long.
const PORT_KEPT: Duration = Duration::from_secs(2);
const MAX_SOURCES: usize = 4096;

/// What a driver has on its network's interface.
pub struct Attachment {
    pub protocol: &'static str,
    pub interface: Interface,
    pub reception: Reception,
    /// It is empty while they cannot be opened.
    pub sockets: Vec<OpenSocket>,
    /// The port that each source was last heard on, and when. It is empty where there is only one port.
    ports: HashMap<IpAddr, (usize, Instant)>,
}

impl Attachment {
    pub fn new(protocol: &'static str, interface: Interface, reception: Reception) -> Self {
        Self { protocol, interface, reception, sockets: Vec::new(), ports: HashMap::new() }
    }

    /// Whether a datagram is a copy of one that another port has heard.
    pub fn is_copy(&mut self, now: Instant, socket: Socket, port: usize, from: SocketAddr) -> bool {
        let is_multicast = matches!(socket, Socket::Multicast { .. } | Socket::MulticastV6 { .. });
        if self.interface.other_ports.is_empty() || !is_multicast {
            return false;
        }
        if self.ports.len() >= MAX_SOURCES {
            self.ports.clear();
        }
        let (first, heard) = self.ports.entry(from.ip()).or_insert((port, now));
        if *first != port && now < *heard + PORT_KEPT {
            return true;
        }
        *first = port;
        *heard = now;
        false
    }

    /// Sends a datagram out of the first port, and says whether the kernel took it. If it `is_for_every_port`, a
    /// multicast or a broadcast goes out of the others too.
    pub fn send(&mut self, transmit: &Transmit, is_for_every_port: bool) -> bool {
        let to = transmit.to.ip();
        let is_for_all = to.is_multicast() || to == Ipv4Addr::BROADCAST || to == self.interface.address.broadcast();
        if is_for_all && is_for_every_port {
            for port in 1..=self.interface.other_ports.len() {
                self.send_on(port, transmit);
            }
        }
        self.send_on(0, transmit)
    }

    fn send_on(&mut self, port: usize, transmit: &Transmit) -> bool {
        let serves_port = |socket: &OpenSocket| socket.port == port || sockets::serves_every_port(socket.description);
        let socket = self.sockets.iter().find(|socket| socket.description == transmit.socket && serves_port(socket));
        let Some((socket, on_port)) = socket.zip(self.interface.ports().nth(port)) else { return false };
        let result = socket.send(&transmit.bytes, transmit.to, on_port);
        match &result {
            Ok(_) => self.reception.count_sent(),
            Err(_) if sockets::is_optional(transmit.socket) => {}
            Err(error) => self.reception.count_send_failure(Instant::now(), error),
        }
        result.is_ok()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let Interface { name, address, .. } = &self.interface;
        tracing::info!(interface = name, %address, protocol = self.protocol, "left a network");
    }
}
