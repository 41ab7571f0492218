//! The mDNS driver: it joins one network's browser to sockets and to the clock.

use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};
use std::time::Instant;

use futures::future::select_all;
use ipnet::Ipv4Net;
use lanyard_discovery::mdns::{Config, Dropped, Engine, GROUP_V4, GROUP_V6, MAX_DATAGRAM, PORT, PROTOCOL};
use socket2::{Domain, SockRef};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::attachment::{self, Attachment, MAX_BATCH};
use crate::interfaces::Link;
use crate::networks::Outputs;

/// A socket for each IP version, and its group. Queries leave from the same socket, because only one from port 5353
/// is answered by multicast.
type Sockets = Vec<(UdpSocket, SocketAddr)>;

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

pub struct Driver {
    engine: Engine,
    subnet: Ipv4Net,
    attachment: Option<Attachment<Sockets>>,
    outputs: Outputs,
    buffer: Vec<u8>,
}

impl Driver {
    pub fn new(config: Config, subnet: Ipv4Net, outputs: Outputs) -> Self {
        let engine = Engine::new(config, Instant::now(), fastrand::u64(..));
        // One byte more than a message may have, so that a longer one is seen to be so.
        Self { engine, subnet, attachment: None, outputs, buffer: vec![0; MAX_DATAGRAM + 1] }
    }

    pub async fn run(mut self, mut links: watch::Receiver<Option<Link>>, stop: CancellationToken) {
        links.mark_changed();
        let mut reviews = attachment::reviews();
        loop {
            let sockets = self.attachment.as_ref().and_then(|attachment| attachment.sockets.as_ref());
            let readable = sockets
                .map(|sockets| async { _ = select_all(sockets.iter().map(|(s, _)| Box::pin(s.readable()))).await });
            tokio::select! {
                biased;
                () = stop.cancelled() => return,
                Ok(()) = links.changed() => {
                    self.attachment = None;
                    self.attachment = links.borrow_and_update().clone().map(|link| Attachment::new(&self.outputs, PROTOCOL, link));
                    self.review();
                }
                _ = reviews.tick() => self.review(),
                () = attachment::work_arrives(readable, self.engine.deadline()) => {}
            }
            for _ in 0..MAX_BATCH {
                if !self.receive() {
                    break;
                }
                tokio::task::coop::consume_budget().await;
            }
            self.engine.handle_timeout(Instant::now());
            self.flush();
        }
    }

    fn review(&mut self) {
        if self.attachment.as_mut().is_some_and(|attachment| attachment.review(open)) {
            self.engine.restart(Instant::now());
        }
    }

    /// Handles one datagram from each socket that has one, and says whether any had.
    fn receive(&mut self) -> bool {
        let Some(Attachment { link, reception, sockets: Some(sockets), .. }) = &mut self.attachment else {
            return false;
        };
        let mut had_any = false;
        for (socket, _) in sockets {
            let Ok((len, from)) = socket.try_recv_from(&mut self.buffer) else { continue };
            had_any = true;
            if matches!(from, SocketAddr::V4(from) if !link.owns(*from.ip())) {
                continue;
            }
            let now = Instant::now();
            // This host's own IPv6 echo cannot be told from a neighbour's packet, so only IPv4 shows that others are heard.
            reception.received(now, from, from.is_ipv4());
            match self.engine.handle_datagram(now, from, &self.buffer[..len]) {
                Ok(()) => {}
                Err(reason @ Dropped::Announce) => reception.dropped(reason.label()),
                Err(reason) => reception.refused(now, from, reason.label(), reason),
            }
        }
        had_any
    }

    fn flush(&mut self) {
        while let Some(query) = self.engine.poll_transmit() {
            let Some(Attachment { reception, sockets: Some(sockets), .. }) = &mut self.attachment else { continue };
            for (socket, group) in sockets.iter() {
                let result = SockRef::from(socket).send_to(&query, &(*group).into()).map(drop);
                // Many links have no IPv6 address, and that is no fault.
                if result.is_ok() || group.is_ipv4() {
                    reception.sent(Instant::now(), result);
                }
            }
        }
        while let Some(event) = self.engine.poll_event() {
            self.outputs.table.publish(self.subnet, PROTOCOL, event);
        }
    }
}
