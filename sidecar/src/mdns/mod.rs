//! The mDNS drivers, and the sockets that each has.

mod advertiser;
mod browser;

use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};
use std::time::Instant;

pub use advertiser::advertiser;
pub use browser::browser;
use lanyard_discovery::mdns::{Dropped, GROUP_V4, GROUP_V6, PORT};
use socket2::Domain;
use tokio::net::UdpSocket;

use crate::attachment;
use crate::driver::Sockets;
use crate::interfaces::Link;
use crate::reception::Reception;

/// A socket for each IP version. They send too, because only a message from port 5353 counts as mDNS.
fn open(link: &Link) -> anyhow::Result<Sockets> {
    let group = SocketAddrV4::new(GROUP_V4, PORT);
    let socket = attachment::join(group, link)?;
    socket.set_multicast_if_v4(&link.address.addr())?;
    socket.set_multicast_ttl_v4(255)?;
    let mut sockets = vec![(UdpSocket::from_std(socket.into())?, group.into())];
    // With several IPv4 subnets on the interface, nothing says which network an IPv6 packet belongs to.
    if link.subnets.iter().all(|subnet| *subnet == link.address.trunc()) {
        sockets.extend(open_v6(link).inspect_err(|error| tracing::debug!(%error, "browsing without IPv6")).ok());
    }
    Ok(sockets)
}

fn open_v6(link: &Link) -> std::io::Result<(UdpSocket, SocketAddr)> {
    let (socket, group) =
        (attachment::shared_udp(Domain::IPV6, link)?, SocketAddrV6::new(GROUP_V6, PORT, 0, link.index));
    socket.set_only_v6(true)?;
    socket.bind(&group.into())?;
    socket.join_multicast_v6(&GROUP_V6, link.index)?;
    socket.set_multicast_hops_v6(255)?;
    Ok((UdpSocket::from_std(socket.into())?, group.into()))
}

fn account(reception: &mut Reception, now: Instant, from: SocketAddr, result: Result<(), Dropped>) {
    // This host's own IPv6 echo cannot be told from a neighbour's packet, so only IPv4 shows that others are heard.
    reception.received(now, from, from.is_ipv4());
    reception.judged(now, from, result);
}
