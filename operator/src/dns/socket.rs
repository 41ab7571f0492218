//! A UDP socket that replies from the address that it was asked at. A client discards a reply from any other, and on a
//! host with several addresses, the kernel would choose by its routes.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};

pub struct ReplySocket {
    socket: UdpSocket,
    bound: IpAddr,
    /// Room for the kernel's note of where a datagram was sent to.
    control: Vec<u8>,
}

/// Where a question came from, and where it was sent to.
pub struct Asker {
    address: SockaddrStorage,
    destination: Destination,
}

enum Destination {
    /// The socket has only this address, so the kernel needs no telling.
    Bound(IpAddr),
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl ReplySocket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = lanyard_telemetry::listen::udp(address)?;
        let address = socket.local_addr()?;
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
            _ => {}
        }
        Ok(Self { socket, bound: address.ip(), control: nix::cmsg_space!(in6_pktinfo) })
    }

    /// Waits for a datagram, and returns its length.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, Asker)> {
        if !self.bound.is_unspecified() {
            let (len, from) = self.socket.recv_from(buffer)?;
            return Ok((len, Asker { address: from.into(), destination: Destination::Bound(self.bound) }));
        }
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg(self.socket.as_raw_fd(), &mut parts, Some(&mut self.control), MsgFlags::empty())?;
        // The interface is left to the routes, because the way back may be another.
        let destination = match message.cmsgs()?.next() {
            Some(ControlMessageOwned::Ipv4PacketInfo(info)) => Destination::V4(in_pktinfo { ipi_ifindex: 0, ..info }),
            Some(ControlMessageOwned::Ipv6PacketInfo(mut info)) => {
                if !Ipv6Addr::from(info.ipi6_addr.s6_addr).is_unicast_link_local() {
                    info.ipi6_ifindex = 0;
                }
                Destination::V6(info)
            }
            _ => Destination::Bound(self.bound),
        };
        let address = message.address.ok_or(io::ErrorKind::InvalidData)?;
        Ok((message.bytes, Asker { address, destination }))
    }

    pub fn reply(&self, asker: &Asker, bytes: &[u8]) -> io::Result<()> {
        let source = match &asker.destination {
            Destination::Bound(_) => None,
            Destination::V4(info) => Some(ControlMessage::Ipv4PacketInfo(info)),
            Destination::V6(info) => Some(ControlMessage::Ipv6PacketInfo(info)),
        };
        let parts = [IoSlice::new(bytes)];
        sendmsg(self.socket.as_raw_fd(), &parts, source.as_slice(), MsgFlags::empty(), Some(&asker.address))?;
        Ok(())
    }
}

impl Asker {
    /// This host's address that the question was sent to.
    pub fn asked_at(&self) -> IpAddr {
        match self.destination {
            Destination::Bound(address) => address,
            Destination::V4(info) => info.ipi_spec_dst.s_addr.to_ne_bytes().into(),
            Destination::V6(info) => Ipv6Addr::from(info.ipi6_addr.s6_addr).to_canonical(),
        }
    }
}
