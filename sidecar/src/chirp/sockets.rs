//! The three ways in which a beacon arrives.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use anyhow::Context;
use lanyard_discovery::chirp::{GROUP, Medium, PORT};
use nix::net::if_::if_nametoindex;
use socket2::Domain;
use tokio::net::UdpSocket;

use crate::attachment;
use crate::driver::Sockets;
use crate::interfaces::Link;

/// As Constellation has it, so that a routed group works.
const TTL: u32 = 8;
/// What the loopback socket is known by. Nothing is sent there.
const LOOPBACK: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, PORT);

pub fn open(link: &Link) -> anyhow::Result<Sockets> {
    let group = SocketAddrV4::new(GROUP, PORT);
    let multicast = attachment::join(group, link)?;
    multicast.set_multicast_if_v4(&link.address.addr())?;
    multicast.set_multicast_ttl_v4(TTL)?;

    // It has no device and no address of its own, so that it hears either broadcast address, and so that a satellite
    // on this host that binds the port later gets any unicast before it does.
    let broadcast = attachment::udp(Domain::IPV4)?;
    broadcast.set_reuse_address(true)?;
    broadcast.set_broadcast(true)?;
    broadcast.set_multicast_all_v4(false)?;
    let bound = broadcast.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, PORT).into());
    bound.with_context(|| format!("cannot bind UDP port {PORT}; another program holds it without sharing it"))?;
    let mut sockets = vec![(multicast, group), (broadcast, SocketAddrV4::new(link.address.broadcast(), PORT))];

    // A 1.0 satellite's multicast reaches its own host by loopback alone.
    let loopback = if_nametoindex("lo").ok().filter(|&index| index != link.index);
    let loopback = loopback.map(|index| Link { interface: "lo".to_owned(), index, ..link.clone() });
    sockets
        .extend(loopback.and_then(|loopback| attachment::join(group, &loopback).ok()).map(|socket| (socket, LOOPBACK)));
    sockets.into_iter().map(|(socket, to)| Ok((UdpSocket::from_std(socket.into())?, to.into()))).collect()
}

/// The sender's address on this network, and how its beacon came. `None` if the beacon is another network's.
pub fn origin(link: &Link, from: SocketAddr, group: SocketAddr) -> Option<(Ipv4Addr, Medium)> {
    let SocketAddr::V4(from) = from else { return None };
    match *from.ip() {
        _ if group == LOOPBACK.into() => Some((link.address.addr(), Medium::Multicast)),
        source if group.ip() == GROUP => link.owns(source).then_some((source, Medium::Multicast)),
        source => link.address.contains(&source).then_some((source, Medium::Broadcast)),
    }
}
