//! Opens the sockets that engines describe.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::AsRawFd;

use anyhow::{Context, bail};
use lanyard_discovery::engine::Socket;
use nix::libc::{in_addr, in_pktinfo};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, SockaddrStorage, recvfrom, sendmsg};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Type};
use tokio::net::UdpSocket;

use super::interface::Interface;

/// Enough for a whole plant to announce at once. The kernel grants at most `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;
const LOOPBACK: &str = "lo";

pub struct OpenSocket {
    pub description: Socket,
    /// Which of the interface's [ports](Interface::ports) it is on.
    pub port: usize,
    pub udp: UdpSocket,
}

impl OpenSocket {
    /// Takes a datagram, if the runtime has seen that one waits.
    pub fn receive_if_ready(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        self.udp.try_recv_from(buffer).ok()
    }

    /// Takes a datagram if the kernel has one. After a pause, the runtime may run its timers before it has looked.
    pub fn receive_from_kernel(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        let (len, from) = recvfrom::<SockaddrStorage>(self.udp.as_raw_fd(), buffer).ok()?;
        let from = from?;
        let by_ipv4 = from.as_sockaddr_in().map(|&from| SocketAddrV4::from(from).into());
        Some((len, by_ipv4.or_else(|| from.as_sockaddr_in6().map(|&from| SocketAddrV6::from(from).into()))?))
    }

    /// Sends a datagram out of `port`.
    pub fn send(&self, bytes: &[u8], to: SocketAddr, port: &Interface) -> io::Result<usize> {
        let (Socket::Broadcast { .. }, SocketAddr::V4(to)) = (self.description, to) else {
            return SockRef::from(&self.udp).send_to(bytes, &to.into());
        };
        // This socket has no device and no address, so each datagram names both.
        let source = in_addr { s_addr: u32::from_ne_bytes(port.address.addr().octets()) };
        let info = in_pktinfo { ipi_ifindex: port.index as i32, ipi_spec_dst: source, ipi_addr: in_addr { s_addr: 0 } };
        let control = [ControlMessage::Ipv4PacketInfo(&info)];
        let to = SockaddrIn::from(to);
        Ok(sendmsg(self.udp.as_raw_fd(), &[IoSlice::new(bytes)], &control, MsgFlags::empty(), Some(&to))?)
    }
}

/// Opens each socket on each port of `interface`, and leaves out the optional ones that do not work there.
pub fn open_all(descriptions: &[Socket], interface: &Interface) -> anyhow::Result<Vec<OpenSocket>> {
    let mut sockets = Vec::new();
    for (port, on_port) in interface.ports().enumerate() {
        for &description in descriptions.iter().filter(|&&description| port == 0 || !serves_every_port(description)) {
            match open(description, on_port) {
                Ok(socket) => sockets.push(OpenSocket { description, port, udp: UdpSocket::from_std(socket.into())? }),
                Err(error) if is_optional(description) => {
                    tracing::debug!("going on without {description:?}: {error:#}");
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(sockets)
}

/// Whether one socket of this kind is enough, however many ports a network has.
pub fn serves_every_port(description: Socket) -> bool {
    matches!(description, Socket::Broadcast { .. } | Socket::LoopbackMulticast { .. })
}

/// Whether it is no fault if the socket cannot be opened, or cannot send.
pub fn is_optional(description: Socket) -> bool {
    matches!(description, Socket::MulticastV6 { .. } | Socket::LoopbackMulticast { .. })
}

fn open(description: Socket, interface: &Interface) -> anyhow::Result<socket2::Socket> {
    match description {
        Socket::Multicast { group, hops } => {
            let socket = join(group, &interface.name, interface.index)?;
            socket.set_multicast_if_v4(&interface.address.addr())?;
            socket.set_multicast_ttl_v4(hops)?;
            Ok(socket)
        }
        Socket::MulticastV6 { group, port, hops } => join_v6(group, port, hops, interface),
        Socket::LoopbackMulticast { group } => {
            let index = if_nametoindex(LOOPBACK)?;
            anyhow::ensure!(index != interface.index, "the interface is loopback itself");
            join(group, LOOPBACK, index)
        }
        Socket::Broadcast { port } => broadcast(port),
        Socket::Unicast { broadcasts } => unicast(interface.address.addr(), broadcasts),
        other => bail!("this sidecar cannot open {other:?}"),
    }
}

/// Joins a group on one interface. A unicast datagram to a shared port reaches only one of its sockets, so this one is
/// bound to the group's address, where it can never take one that was meant for Avahi.
fn join(group: SocketAddrV4, interface: &str, index: u32) -> anyhow::Result<socket2::Socket> {
    let socket = shared_udp(Domain::IPV4, interface)?;
    // Otherwise Linux delivers the group from every interface that any socket has joined it on.
    socket.set_multicast_all_v4(false)?;
    bind_shared(&socket, group)?;
    let joined = socket.join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(index));
    joined.context("cannot join the multicast group; check the sysctl net.ipv4.igmp_max_memberships")?;
    Ok(socket)
}

fn join_v6(group: Ipv6Addr, port: u16, hops: u32, interface: &Interface) -> anyhow::Result<socket2::Socket> {
    let has_one_subnet = interface.subnets.iter().all(|subnet| *subnet == interface.subnet());
    anyhow::ensure!(has_one_subnet, "with several IPv4 subnets, nothing says which one an IPv6 packet belongs to");
    let socket = shared_udp(Domain::IPV6, &interface.name)?;
    socket.set_only_v6(true)?;
    socket.bind(&SocketAddrV6::new(group, port, 0, interface.index).into())?;
    socket.join_multicast_v6(&group, interface.index)?;
    socket.set_multicast_hops_v6(hops)?;
    Ok(socket)
}

/// It has no device and no address of its own, so that it hears either broadcast address, and so that a program on
/// this host that binds the port later gets any unicast before it does.
fn broadcast(port: u16) -> anyhow::Result<socket2::Socket> {
    let socket = udp(Domain::IPV4)?;
    socket.set_reuse_address(true)?;
    socket.set_broadcast(true)?;
    socket.set_multicast_all_v4(false)?;
    bind_shared(&socket, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port))?;
    Ok(socket)
}

/// Linux sends to 255.255.255.255 by the interface that has the socket's address, so that needs no route.
fn unicast(address: Ipv4Addr, broadcasts: bool) -> anyhow::Result<socket2::Socket> {
    let socket = udp(Domain::IPV4)?;
    socket.bind(&SocketAddrV4::new(address, 0).into()).with_context(|| format!("cannot bind {address}"))?;
    socket.set_multicast_if_v4(&address)?;
    socket.set_multicast_loop_v4(true)?;
    socket.set_broadcast(broadcasts)?;
    Ok(socket)
}

fn bind_shared(socket: &socket2::Socket, address: SocketAddrV4) -> anyhow::Result<()> {
    let bound = socket.bind(&address.into());
    bound.with_context(|| {
        format!("cannot bind UDP port {}; another program holds it without sharing it", address.port())
    })
}

/// A socket, not yet bound, that can share its port and hears only one interface.
fn shared_udp(domain: Domain, interface: &str) -> io::Result<socket2::Socket> {
    let socket = udp(domain)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    // Newer kernels hand a datagram that suits one socket to any socket that shares its address and port, whatever
    // that one joined. A device of its own prevents it. Those too old to allow this without root do not need it.
    let _ = socket.bind_device(Some(interface.as_bytes()));
    Ok(socket)
}

fn udp(domain: Domain) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(domain, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(socket)
}
