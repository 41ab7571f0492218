//! The loop that joins one network's engine to UDP sockets and to the clock.

use std::net::SocketAddr;
use std::time::Instant;

use futures::FutureExt;
use futures::future::select_all;
use ipnet::Ipv4Net;
use socket2::SockRef;
use tokio::net::UdpSocket;

use crate::attachment::{self, Attachment, MAX_BATCH};
use crate::interfaces::Link;
use crate::networks::{Network, Outputs, Starter};
use crate::reception::Reception;

/// Each socket, and the group or broadcast address that it sends to.
pub type Sockets = Vec<(UdpSocket, SocketAddr)>;

pub struct Datagram<'a> {
    pub from: SocketAddr,
    /// The group of the socket that it came by.
    pub group: SocketAddr,
    pub bytes: &'a [u8],
}

/// What differs between protocols.
pub trait Driver: Send + 'static {
    const MAX_DATAGRAM: usize;

    /// What its traffic is reported under.
    fn name(&self) -> &'static str;

    fn open(link: &Link) -> anyhow::Result<Sockets>;

    /// The sockets have opened, for the first time or on a changed link.
    fn joined(&mut self, now: Instant, link: &Link);

    fn receive(&mut self, now: Instant, link: &Link, datagram: Datagram<'_>, reception: &mut Reception);

    /// Runs the engine's timers, and empties its queues.
    fn step(&mut self, now: Instant, outlet: &mut Outlet<'_>);

    fn deadline(&self) -> Option<Instant>;

    /// Waits for any input but a datagram, and takes it in. It must be safe to cancel.
    fn other_input(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// One more step follows, for a goodbye.
    fn stop(&mut self, _now: Instant) {}
}

/// Sends on whichever sockets are open.
pub struct Outlet<'a>(Option<&'a mut Attachment<Sockets>>);

impl Outlet<'_> {
    /// Sends from each socket to its group, and says whether that worked over IPv4.
    pub fn send(&mut self, bytes: &[u8]) -> bool {
        self.send_where(bytes, Some)
    }

    /// Sends to one address, from the socket whose group `is_source` picks.
    pub fn send_to(&mut self, bytes: &[u8], to: SocketAddr, is_source: impl Fn(SocketAddr) -> bool) {
        self.send_where(bytes, |group| is_source(group).then_some(to));
    }

    fn send_where(&mut self, bytes: &[u8], destination: impl Fn(SocketAddr) -> Option<SocketAddr>) -> bool {
        let Some(Attachment { reception, sockets: Some(sockets), .. }) = &mut self.0 else { return false };
        let mut has_sent = false;
        for (socket, to) in sockets.iter().filter_map(|(socket, group)| Some((socket, destination(*group)?))) {
            let result = SockRef::from(socket).send_to(bytes, &to.into()).map(drop);
            has_sent |= result.is_ok() && to.is_ipv4();
            // Many links have no IPv6 address, and that is no fault.
            if result.is_ok() || to.is_ipv4() {
                reception.sent(Instant::now(), result);
            }
        }
        has_sent
    }
}

/// Runs a driver from `new` on each subnet.
pub fn on_each_network<D: Driver>(outputs: &Outputs, new: impl Fn(Ipv4Net) -> D + 'static) -> Starter {
    let outputs = outputs.clone();
    Box::new(move |network| run(new(network.address.trunc()), network, outputs.clone()).boxed())
}

async fn run<D: Driver>(mut driver: D, Network { mut links, stop, .. }: Network, outputs: Outputs) {
    links.mark_changed();
    let (mut reviews, mut attachment) = (attachment::reviews(), None::<Attachment<Sockets>>);
    // One byte more than a datagram may have, so that a longer one is seen to be so.
    let mut buffer = vec![0; D::MAX_DATAGRAM + 1];
    loop {
        let sockets = attachment.as_ref().and_then(|attachment| attachment.sockets.as_ref());
        let readable =
            sockets.map(|sockets| async { _ = select_all(sockets.iter().map(|(s, _)| Box::pin(s.readable()))).await });
        let work = attachment::work_arrives(readable, driver.deadline());
        let is_review = tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Ok(()) = links.changed() => {
                // The old one must withdraw its report before the new one makes its own.
                drop(attachment.take());
                attachment = links.borrow_and_update().clone().map(|link| Attachment::new(&outputs, driver.name(), link));
                true
            }
            _ = reviews.tick() => true,
            () = driver.other_input() => false,
            () = work => false,
        };
        if let Some(attachment) = &mut attachment {
            if is_review && attachment.review(D::open) {
                driver.joined(Instant::now(), &attachment.link);
            }
            for _ in 0..MAX_BATCH {
                if !receive(&mut driver, attachment, &mut buffer) {
                    break;
                }
                tokio::task::coop::consume_budget().await;
            }
        }
        driver.step(Instant::now(), &mut Outlet(attachment.as_mut()));
    }
    driver.stop(Instant::now());
    driver.step(Instant::now(), &mut Outlet(attachment.as_mut()));
}

/// Handles one datagram from each socket that has one, and says whether any had.
fn receive(driver: &mut impl Driver, attachment: &mut Attachment<Sockets>, buffer: &mut [u8]) -> bool {
    let Attachment { link, reception, sockets, .. } = attachment;
    let mut had_any = false;
    for (socket, group) in sockets.iter().flatten() {
        let Ok((len, from)) = socket.try_recv_from(buffer) else { continue };
        had_any = true;
        driver.receive(Instant::now(), link, Datagram { from, group: *group, bytes: &buffer[..len] }, reception);
    }
    had_any
}
