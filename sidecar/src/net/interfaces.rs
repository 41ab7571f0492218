//! Which interfaces to use, and when they change.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use ipnet::Ipv4Net;
use lanyard_discovery::engine::Socket;
use nix::libc::{RTMGRP_IPV4_IFADDR, RTMGRP_LINK};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType};
use tokio::net::UnixDatagram;

/// The names of the interfaces of container networks and tunnels start with these. Devices are never behind them.
const VIRTUAL_PREFIXES: &[&str] = &[
    "antrea",
    "azv",
    "cali",
    "cbr",
    "cilium",
    "cni",
    "docker",
    "flannel",
    "genev",
    "gke",
    "kube-",
    "lxc",
    "nodelocaldns",
    "ovn-k8s",
    "podman",
    "tailscale",
    "tun",
    "virbr",
    "vxlan",
    "weave",
    "wg",
];

/// An interface, as one network sees it. An interface with several subnets is on several networks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// This host's address on the network, with the subnet's prefix length.
    pub address: Ipv4Net,
    /// Every subnet on the interface, the primary one first.
    pub subnets: Vec<Ipv4Net>,
}

impl Interface {
    /// The network's subnet.
    pub fn subnet(&self) -> Ipv4Net {
        self.address.trunc()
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
    fn owns_multicast_from(&self, source: Ipv4Addr) -> bool {
        let holding = self.subnets.iter().filter(|subnet| subnet.contains(&source));
        let owner = holding.max_by_key(|subnet| subnet.prefix_len()).or(self.subnets.first());
        owner == Some(&self.subnet())
    }
}

/// One IPv4 address of one interface.
#[derive(Clone, Debug)]
struct Candidate {
    interface: String,
    index: u32,
    flags: InterfaceFlags,
    address: Ipv4Net,
}

/// Each subnet that the `wanted` interfaces are on, and the interface to use for it.
pub fn list(wanted: &[String]) -> io::Result<BTreeMap<Ipv4Net, Interface>> {
    let candidate = |entry: nix::ifaddrs::InterfaceAddress| {
        let address = entry.address?.as_sockaddr_in()?.ip();
        let mask = entry.netmask?.as_sockaddr_in()?.ip();
        // An address may be listed under an alias, such as eth0:1.
        let interface = entry.interface_name.split(':').next()?.to_owned();
        let index = if_nametoindex(interface.as_str()).ok()?;
        Some(Candidate { interface, index, flags: entry.flags, address: Ipv4Net::with_netmask(address, mask).ok()? })
    };
    Ok(choose(nix::ifaddrs::getifaddrs()?.filter_map(candidate).collect(), wanted))
}

/// The name and the MAC address of the interface that has `address`.
pub fn hardware(address: IpAddr) -> Option<(String, [u8; 6])> {
    let entries = nix::ifaddrs::getifaddrs().ok()?;
    let entries: Vec<_> = entries.filter_map(|entry| Some((entry.interface_name, entry.address?))).collect();
    let (name, _) = entries.iter().find(|(_, own)| own.as_sockaddr_in().is_some_and(|own| own.ip() == address))?;
    let name = name.split(':').next()?;
    let mac = entries.iter().filter(|(other, _)| other == name).find_map(|(_, own)| own.as_link_addr()?.addr());
    Some((name.to_owned(), mac.unwrap_or_default()))
}

/// Picks the interface for each subnet. If nothing is `wanted` by name, it picks among those that may reach devices.
fn choose(mut candidates: Vec<Candidate>, wanted: &[String]) -> BTreeMap<Ipv4Net, Interface> {
    candidates.retain(|candidate| candidate.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING));
    if wanted.is_empty() {
        candidates.retain(Candidate::may_reach_devices);
        // On a node, veths lead to pods. Inside a pod or a namespace, one may be the only interface.
        prefer(&mut candidates, |candidate| !candidate.interface.starts_with("veth"));
    } else {
        let matches = |name: &str, pattern: &str| match pattern.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => name == pattern,
        };
        candidates.retain(|candidate| wanted.iter().any(|pattern| matches(&candidate.interface, pattern)));
    }
    candidates.sort_by_key(|candidate| candidate.index);

    let mut chosen = BTreeMap::new();
    for addresses in candidates.chunk_by(|a, b| a.index == b.index) {
        let mut addresses = addresses.to_vec();
        // Beside a real subnet, a /32 is a floating service address.
        prefer(&mut addresses, |candidate| candidate.address.prefix_len() < 32);
        let subnets: Vec<Ipv4Net> = addresses.iter().map(|candidate| candidate.address.trunc()).collect();
        for Candidate { interface, index, address, .. } in addresses {
            chosen.entry(address.trunc()).or_insert(Interface {
                name: interface,
                index,
                address,
                subnets: subnets.clone(),
            });
        }
    }
    chosen
}

/// Keeps the candidates that pass, unless none does.
fn prefer(candidates: &mut Vec<Candidate>, passes: impl Fn(&Candidate) -> bool) {
    if candidates.iter().any(&passes) {
        candidates.retain(passes);
    }
}

impl Candidate {
    fn may_reach_devices(&self) -> bool {
        let is_docker_bridge = self
            .interface
            .strip_prefix("br-")
            .is_some_and(|id| id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_hexdigit()));
        self.flags.contains(InterfaceFlags::IFF_MULTICAST)
            && !self.flags.intersects(InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT)
            && !VIRTUAL_PREFIXES.iter().any(|prefix| self.interface.starts_with(prefix))
            && !is_docker_bridge
    }
}

/// The kernel's notices of changes to interfaces and addresses. tokio has no type for a netlink socket, but any of its
/// datagram types can read one.
pub struct Notices(UnixDatagram);

impl Notices {
    pub fn subscribe() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let netlink = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        socket::bind(netlink.as_raw_fd(), &NetlinkAddr::new(0, (RTMGRP_LINK | RTMGRP_IPV4_IFADDR) as u32))?;
        UnixDatagram::from_std(netlink.into()).map(Self)
    }

    /// Waits for a change. What changed is not read, and an overflow is no error, because the caller lists the
    /// interfaces again.
    pub async fn next(&self) {
        let _ = self.0.recv(&mut [0]).await;
        while self.0.try_recv(&mut [0]).is_ok() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(host: &[(&str, &str)], wanted: &[&str]) -> Vec<Interface> {
        let flags = InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING | InterfaceFlags::IFF_MULTICAST;
        let candidate = |&(name, address): &(&str, &str)| Candidate {
            interface: name.to_owned(),
            index: host.iter().position(|(other, _)| *other == name).unwrap() as u32,
            flags,
            address: address.parse().unwrap(),
        };
        let wanted: Vec<String> = wanted.iter().map(|name| name.to_string()).collect();
        choose(host.iter().map(candidate).collect(), &wanted).into_values().collect()
    }

    fn names(interfaces: Vec<Interface>) -> Vec<String> {
        interfaces.into_iter().map(|interface| interface.name).collect()
    }

    #[test]
    fn container_interfaces_are_skipped_unless_named_or_alone() {
        let host = [
            ("cni0", "10.1.0.1/24"),
            ("veth12", "10.2.0.1/24"),
            ("br-0123456789ab", "10.3.0.1/24"),
            ("br-lan", "10.4.0.1/24"),
            ("eth1", "10.5.0.1/24"),
        ];
        assert_eq!(names(chosen(&host, &[])), ["br-lan", "eth1"]);
        assert_eq!(names(chosen(&host, &["cni0", "eth*"])), ["cni0", "eth1"]);
        assert_eq!(names(chosen(&host[..3], &[])), ["veth12"]);
    }

    #[test]
    fn each_source_belongs_to_exactly_one_subnet_of_an_interface() {
        let interfaces = chosen(&[("eth0", "10.1.0.1/24"), ("eth0", "10.2.0.1/24"), ("eth0", "10.1.0.99/32")], &[]);
        let owners = |source: &str| {
            interfaces
                .iter()
                .map(|interface| interface.owns_multicast_from(source.parse().unwrap()))
                .collect::<Vec<_>>()
        };
        assert_eq!(owners("10.2.0.7"), [false, true]);
        assert_eq!(owners("169.254.1.1"), [true, false]);
    }
}
