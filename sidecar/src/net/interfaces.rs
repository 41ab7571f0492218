//! Which interfaces to use, and when they change.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use ipnet::Ipv4Net;
use nix::libc::{RTMGRP_IPV4_IFADDR, RTMGRP_LINK};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType};
use tokio::net::UnixDatagram;

use super::interface::Interface;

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
    "ovn",
    "podman",
    "tailscale",
    "tun",
    "virbr",
    "vxlan",
    "weave",
    "wg",
];

/// The most interfaces that are used in one subnet.
const MAX_PORTS: usize = 32;

/// One IPv4 address of one interface.
#[derive(Clone, Debug)]
struct Candidate {
    interface: String,
    index: u32,
    flags: InterfaceFlags,
    address: Ipv4Net,
    /// Whether it is a /32 inside a larger subnet, whose prefix length it has been given.
    is_floating: bool,
}

/// Each subnet that the `wanted` interfaces are on, and the interface to use for it. The `known` subnets are those that
/// this host has been on before.
pub fn list(wanted: &[String], known: &[Ipv4Net]) -> io::Result<BTreeMap<Ipv4Net, Interface>> {
    let candidate = |entry: nix::ifaddrs::InterfaceAddress| {
        let address = entry.address?.as_sockaddr_in()?.ip();
        let mask = entry.netmask?.as_sockaddr_in()?.ip();
        // An address may be listed under an alias, such as eth0:1.
        let interface = entry.interface_name.split(':').next()?.to_owned();
        let index = if_nametoindex(interface.as_str()).ok()?;
        let address = Ipv4Net::with_netmask(address, mask).ok()?;
        Some(Candidate { interface, index, flags: entry.flags, address, is_floating: false })
    };
    let mut candidates: Vec<Candidate> = nix::ifaddrs::getifaddrs()?.filter_map(candidate).collect();
    widen_floating_addresses(&mut candidates, known);

    // The kernel finds an interface by an alternative name too, but lists it under its main one.
    let indexes: Vec<u32> = wanted.iter().filter_map(|name| if_nametoindex(name.as_str()).ok()).collect();
    let named = candidates.iter().filter(|candidate| indexes.contains(&candidate.index));
    let main_names: Vec<String> = named.map(|candidate| candidate.interface.clone()).collect();
    Ok(choose(candidates, &[wanted, &main_names].concat()))
}

/// The value of the sysctl `rp_filter` that holds for an interface: 0 for off, 1 for strict and 2 for loose.
pub fn reverse_path_filter(interface: &str) -> u8 {
    let read = |name: &str| {
        let text = std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter")).ok()?;
        text.trim().parse::<u8>().ok()
    };
    read("all").max(read(interface)).unwrap_or_default()
}

/// A /32 inside a subnet of this host's is a floating service address on that network, and no network of its own.
fn widen_floating_addresses(candidates: &mut [Candidate], known: &[Ipv4Net]) {
    let current = candidates.iter().filter(|candidate| !candidate.flags.contains(InterfaceFlags::IFF_LOOPBACK));
    let mut subnets: Vec<Ipv4Net> = current.map(|candidate| candidate.address.trunc()).collect();
    subnets.extend(known);
    subnets.retain(|subnet| subnet.prefix_len() < 32);
    for candidate in candidates.iter_mut().filter(|candidate| candidate.address.prefix_len() == 32) {
        let address = candidate.address.addr();
        let narrowest = subnets.iter().filter(|subnet| subnet.contains(&address)).map(Ipv4Net::prefix_len).max();
        if let Some(Ok(widened)) = narrowest.map(|prefix_len| Ipv4Net::new(address, prefix_len)) {
            candidate.address = widened;
            candidate.is_floating = true;
        }
    }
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

    // An interface that has only a floating address is most often a macvlan beside the real port, and so comes last.
    let mut by_interface: Vec<&[Candidate]> = candidates.chunk_by(|a, b| a.index == b.index).collect();
    let is_floating = |addresses: &[Candidate]| addresses.iter().all(|candidate| candidate.is_floating);
    by_interface.sort_by_key(|addresses| is_floating(addresses));
    let mut chosen: BTreeMap<Ipv4Net, Interface> = BTreeMap::new();
    for addresses in by_interface {
        for interface in on_each_subnet(addresses) {
            match chosen.get_mut(&interface.subnet()) {
                Some(first) if is_floating(addresses) || first.other_ports.len() + 1 >= MAX_PORTS => {}
                Some(first) => first.other_ports.push(interface),
                None => {
                    chosen.insert(interface.subnet(), interface);
                }
            }
        }
    }
    chosen
}

/// One interface with these `addresses`, as each of its networks sees it.
fn on_each_subnet(addresses: &[Candidate]) -> Vec<Interface> {
    let mut addresses = addresses.to_vec();
    // Beside a real subnet, a /32 from elsewhere is a service address too.
    prefer(&mut addresses, |candidate| candidate.address.prefix_len() < 32);
    addresses.sort_by_key(|candidate| candidate.is_floating);
    let mut interfaces: Vec<Interface> = Vec::new();
    for Candidate { interface: name, index, address, .. } in addresses {
        match interfaces.iter_mut().find(|interface| interface.subnet() == address.trunc()) {
            Some(interface) => interface.addresses.push(address.addr()),
            None => {
                let addresses = vec![address.addr()];
                interfaces.push(Interface { name, index, address, addresses, ..Interface::default() });
            }
        }
    }
    let subnets: Vec<Ipv4Net> = interfaces.iter().map(Interface::subnet).collect();
    for interface in &mut interfaces {
        interface.subnets = subnets.clone();
    }
    interfaces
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
            is_floating: false,
        };
        let wanted: Vec<String> = wanted.iter().map(|name| name.to_string()).collect();
        let mut candidates: Vec<Candidate> = host.iter().map(candidate).collect();
        widen_floating_addresses(&mut candidates, &["10.9.0.0/24".parse().unwrap()]);
        choose(candidates, &wanted).into_values().collect()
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

    /// Each network's ports, as `name=address`.
    fn ports(host: &[(&str, &str)], wanted: &[&str]) -> Vec<String> {
        let shown = |port: &Interface| format!("{}={}", port.name, port.address);
        chosen(host, wanted).iter().map(|first| first.ports().map(shown).collect::<Vec<_>>().join(" ")).collect()
    }

    #[test]
    fn a_floating_address_is_on_the_network_that_holds_it() {
        let host = [("shim", "10.1.0.223/32"), ("eth0", "10.1.0.200/32"), ("eth0", "10.1.0.1/24")];
        assert_eq!(ports(&host, &[]), ["eth0=10.1.0.1/24"]);
        assert_eq!(ports(&host, &["shim"]), ["shim=10.1.0.223/24"]);
        assert_eq!(ports(&[("eth0", "10.9.0.200/32")], &[]), ["eth0=10.9.0.200/24"], "its own address is not back yet");
        assert_eq!(ports(&[("eth0", "10.8.0.1/32")], &[]), ["eth0=10.8.0.1/32"]);
    }

    #[test]
    fn ports_in_one_subnet_are_one_network() {
        let host = [("eth0", "169.254.1.1/16"), ("eth1", "169.254.2.1/16"), ("eth1", "10.1.0.1/24")];
        assert_eq!(ports(&host, &[]), ["eth1=10.1.0.1/24", "eth0=169.254.1.1/16 eth1=169.254.2.1/16"]);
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
