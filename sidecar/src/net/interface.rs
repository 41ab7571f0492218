//! An interface, as one network sees it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;
use lanyard_discovery::engine::Socket;

/// An interface, as one network sees it. An interface with several subnets is on several networks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// This host's address on the network, with the subnet's prefix length.
    pub address: Ipv4Net,
    /// Every subnet on the interface, the primary one first.
    pub subnets: Vec<Ipv4Net>,
    /// Every address that the interface has in the network's subnet, the primary one first.
    pub addresses: Vec<Ipv4Addr>,
    /// The host's other interfaces in the same subnet, as when each port has a link-local camera of its own.
    pub other_ports: Vec<Interface>,
}

impl Interface {
    /// The network's subnet.
    pub fn subnet(&self) -> Ipv4Net {
        self.address.trunc()
    }

    /// This interface, and then the other ports.
    pub fn ports(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.other_ports)
    }

    /// This interface, as seen by a driver that uses only `address`.
    pub fn at(&self, address: Ipv4Addr) -> Self {
        let mut interface = self.clone();
        interface.address = Ipv4Net::new(address, self.address.prefix_len()).unwrap_or(self.address);
        interface.addresses = vec![address];
        for port in &mut interface.other_ports {
            port.addresses.truncate(1);
        }
        interface
    }

    /// The first address that `is_wanted`. If there is none, it is the `current` one, for as long as that lasts.
    pub fn choose_address(&self, current: Option<Ipv4Addr>, is_wanted: impl Fn(Ipv4Addr) -> bool) -> Ipv4Addr {
        let wanted = self.addresses.iter().copied().find(|&address| is_wanted(address));
        let kept = current.filter(|current| self.addresses.contains(current));
        wanted.or(kept).unwrap_or(self.address.addr())
    }

    /// Whether a datagram that came by `socket` is this network's, and not that of another which also receives it.
    pub fn owns(&self, socket: Socket, from: SocketAddr) -> bool {
        let IpAddr::V4(source) = from.ip() else { return true };
        match socket {
            Socket::Multicast { .. } => self.owns_multicast_from(source),
            // This socket is not bound to the interface, so it hears every network's broadcasts.
            Socket::Broadcast { .. } => self.address.contains(&source),
            // A device in another of the interface's subnets answers this network's broadcasts too.
            Socket::Unicast { .. } => {
                self.address.contains(&source) || !self.subnets.iter().any(|subnet| subnet.contains(&source))
            }
            _ => true,
        }
    }

    /// An interface's networks all receive the same multicast. It belongs to the narrowest subnet that holds its
    /// source, or else to the primary one.
    pub(super) fn owns_multicast_from(&self, source: Ipv4Addr) -> bool {
        let holding = self.subnets.iter().filter(|subnet| subnet.contains(&source));
        let owner = holding.max_by_key(|subnet| subnet.prefix_len()).or(self.subnets.first());
        owner == Some(&self.subnet())
    }
}
