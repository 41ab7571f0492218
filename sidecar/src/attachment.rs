//! What every driver has on a link: sockets that may not open at first, and an account of what they hear.

use std::io;
use std::net::SocketAddrV4;
use std::time::Instant;

use anyhow::Context;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::driver::Sockets;
use crate::interfaces::Link;
use crate::networks::Outputs;
use crate::reception::Reception;

/// Enough for a whole plant to announce at once. The kernel grants at most `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;

pub struct Attachment {
    pub link: Link,
    pub reception: Reception,
    /// `None` while they cannot be opened.
    pub sockets: Option<Sockets>,
    protocol: &'static str,
}

impl Attachment {
    pub fn new(outputs: &Outputs, protocol: &'static str, link: Link) -> Self {
        Self {
            reception: Reception::new(&outputs.reports, &outputs.metrics, protocol, &link),
            link,
            sockets: None,
            protocol,
        }
    }

    /// Looks for silence, or tries to open the sockets. Says whether they have just been opened.
    pub fn review(&mut self, open: impl FnOnce(&Link) -> anyhow::Result<Sockets>) -> bool {
        if self.sockets.is_some() {
            self.reception.review(Instant::now());
            return false;
        }
        self.sockets =
            open(&self.link).inspect_err(|error| self.reception.set_problem(Some(format!("{error:#}")))).ok();
        if self.sockets.is_some() {
            tracing::info!(interface = self.link.interface, address = %self.link.address, protocol = self.protocol, "joined a network");
        }
        self.sockets.is_some()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        tracing::info!(interface = self.link.interface, address = %self.link.address, protocol = self.protocol, "left a network");
    }
}

pub fn udp(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(socket)
}

/// A socket, not yet bound, that can share its port and hears only `link`.
pub fn shared_udp(domain: Domain, link: &Link) -> io::Result<Socket> {
    let socket = udp(domain)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    // Newer kernels hand a datagram that suits one socket to any socket that shares its address and port, whatever
    // that one joined. A device of its own prevents it. Those too old to allow this without root do not need it.
    let _ = socket.bind_device(Some(link.interface.as_bytes()));
    Ok(socket)
}

/// Joins a group on one link. A unicast datagram to a shared port reaches only one of its sockets, so this one is
/// bound to the group's address, where it can never take one that was meant for Avahi.
pub fn join(group: SocketAddrV4, link: &Link) -> anyhow::Result<Socket> {
    let socket = shared_udp(Domain::IPV4, link)?;
    // Otherwise Linux delivers the group from every interface that any socket has joined it on.
    socket.set_multicast_all_v4(false)?;
    let bound = socket.bind(&group.into());
    bound.with_context(|| {
        format!("cannot bind UDP port {}; another program holds it without sharing it", group.port())
    })?;
    let joined = socket.join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(link.index));
    joined.context("cannot join the multicast group; check the sysctl net.ipv4.igmp_max_memberships")?;
    Ok(socket)
}
