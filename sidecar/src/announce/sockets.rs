//! The announce protocol's two sockets on one link.
//!
//! A unicast datagram to a shared port reaches only one of its sockets. The listening socket is therefore bound to
//! the group's address, where it can never take one that was meant for Avahi. Sending uses a port of its own, which
//! is where replies come back.

use std::io;
use std::net::{SocketAddr, SocketAddrV4};

use anyhow::Context;
use lanyard_discovery::announce::{GROUP, Transmit, Via};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use crate::interfaces::Link;

/// Enough for a whole plant to announce at once. The kernel grants at most `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;

pub struct Sockets {
    group: UdpSocket,
    own: UdpSocket,
}

impl Sockets {
    pub fn open(link: &Link) -> anyhow::Result<Self> {
        let group = udp()?;
        group.set_reuse_address(true)?;
        group.set_reuse_port(true)?;
        // Otherwise Linux delivers the group from every interface that any socket has joined it on.
        group.set_multicast_all_v4(false)?;
        // Newer kernels hand a datagram that suits one socket to any socket that shares its address and port, whatever
        // that one joined. A device of its own prevents it. Those too old to allow this without root do not need it.
        let _ = group.bind_device(Some(link.interface.as_bytes()));
        group.bind(&GROUP.into()).context("cannot bind UDP port 5353; another program holds it without sharing it")?;
        group
            .join_multicast_v4_n(GROUP.ip(), &InterfaceIndexOrAddress::Index(link.index))
            .context("cannot join the multicast group; check the sysctl net.ipv4.igmp_max_memberships")?;

        let (own, address) = (udp()?, link.address.addr());
        own.bind(&SocketAddrV4::new(address, 0).into()).with_context(|| format!("cannot bind {address}"))?;
        own.set_multicast_if_v4(&address)?;
        own.set_multicast_loop_v4(true)?;
        Ok(Self { group: UdpSocket::from_std(group.into())?, own: UdpSocket::from_std(own.into())? })
    }

    pub async fn readable(&self) {
        tokio::select! {
            _ = self.group.readable() => {}
            _ = self.own.readable() => {}
        }
    }

    /// The next waiting datagram, if there is one.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(&'a [u8], SocketAddrV4, Via)> {
        for (socket, via) in [(&self.own, Via::Unicast), (&self.group, Via::Multicast)] {
            if let Ok((len, SocketAddr::V4(from))) = socket.try_recv_from(buffer) {
                return Some((&buffer[..len], from, via));
            }
        }
        None
    }

    /// Never waits: a full send buffer loses the datagram, as the network might have.
    pub fn send(&self, transmit: &Transmit) -> io::Result<()> {
        SockRef::from(&self.own).send_to(&transmit.bytes, &transmit.to.into()).map(drop)
    }
}

fn udp() -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(socket)
}
