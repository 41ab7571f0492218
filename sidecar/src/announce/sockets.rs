//! The announce protocol's two sockets on one link.
//!
//! One listens to the group. Sending uses a port of its own, which is where replies come back.

use std::io;
use std::net::{SocketAddr, SocketAddrV4};

use anyhow::Context;
use lanyard_discovery::announce::{GROUP, Transmit, Via};
use socket2::{Domain, SockRef};
use tokio::net::UdpSocket;

use crate::attachment;
use crate::interfaces::Link;

pub struct Sockets {
    group: UdpSocket,
    own: UdpSocket,
}

impl Sockets {
    pub fn open(link: &Link) -> anyhow::Result<Self> {
        let group = attachment::join(GROUP, link)?;
        let (own, address) = (attachment::udp(Domain::IPV4)?, link.address.addr());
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
