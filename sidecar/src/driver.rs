//! The loop that joins one network's engine to UDP sockets and to the clock.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use futures::FutureExt;
use ipnet::Ipv4Net;
use lanyard_discovery::Now;
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::time::{MissedTickBehavior, Sleep};

use crate::attachment::Attachment;
use crate::interfaces::Link;
use crate::networks::{Network, Outputs, Starter};
use crate::reception::Reception;

/// Waiting datagrams are read before any timeout is judged, but a flood must not put timers off for ever.
const MAX_BATCH: usize = 20_000;
/// How often silence is judged, or sockets that would not open are tried again.
const REVIEW: Duration = Duration::from_secs(2);
/// How often a driver that is leaving is asked whether it has finished.
const LEAVING_STEP: Duration = Duration::from_millis(25);

/// Each socket, and the group or broadcast address that it sends to. One that has neither is known by its own.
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

    /// The link has changed, or gone. Its sockets are not open yet.
    fn moved(&mut self, _link: Option<&Link>) {}

    /// The sockets have opened, for the first time or on a changed link.
    fn joined(&mut self, now: Instant, link: &Link);

    fn receive(&mut self, now: Instant, link: &Link, datagram: Datagram<'_>, reception: &mut Reception);

    fn handle_timeout(&mut self, now: Instant);

    /// Empties the engine's queues.
    fn flush(&mut self, now: Instant, outlet: &mut Outlet<'_>);

    fn deadline(&self) -> Option<Instant>;

    /// Waits for any input but a datagram, and takes it in. It must be safe to cancel.
    fn other_input(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// One more flush follows, for a goodbye.
    fn stop(&mut self, _now: Instant) {}

    /// Whether a goodbye that takes longer than that is unfinished.
    fn is_leaving(&self, _now: Instant) -> bool {
        false
    }
}

/// Sends on whichever sockets are open.
pub struct Outlet<'a>(Option<&'a mut Attachment>);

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

/// The time, for an engine that needs the date too.
pub fn with_wall_clock(now: Instant) -> Now {
    Now::new(now, SystemTime::now())
}

/// Runs a driver from `new` on each subnet. `new` is given this host's address there.
pub fn on_each_network<D: Driver>(outputs: &Outputs, new: impl Fn(Ipv4Net) -> D + 'static) -> Starter {
    let outputs = outputs.clone();
    Box::new(move |network| run(new(network.address), network, outputs.clone()).boxed())
}

async fn run<D: Driver>(driver: D, Network { mut links, stop, .. }: Network, outputs: Outputs) {
    links.mark_changed();
    // One byte more than a datagram may have, so that a longer one is seen to be so.
    let mut running = Running { driver, attachment: None, buffer: vec![0; D::MAX_DATAGRAM + 1] };
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    let mut reviews = tokio::time::interval(REVIEW);
    reviews.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        let Running { driver, attachment, .. } = &mut running;
        let work = work_arrives(attachment.as_ref(), timer.as_mut(), driver.deadline());
        let is_review = tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Ok(()) = links.changed() => {
                // The old one must withdraw its report before the new one makes its own.
                drop(attachment.take());
                let link = links.borrow_and_update().clone();
                driver.moved(link.as_ref());
                *attachment = link.map(|link| Attachment::new(&outputs, driver.name(), link));
                true
            }
            _ = reviews.tick() => true,
            () = driver.other_input() => false,
            () = work => false,
        };
        if let Some(attachment) = attachment.as_mut().filter(|_| is_review)
            && attachment.review(D::open)
        {
            driver.joined(Instant::now(), &attachment.link);
        }
        running.work().await;
    }

    running.driver.stop(Instant::now());
    running.run_timers();
    while running.driver.is_leaving(Instant::now()) {
        let work = work_arrives(running.attachment.as_ref(), timer.as_mut(), running.driver.deadline());
        let _ = tokio::time::timeout(LEAVING_STEP, work).await;
        running.work().await;
    }
}

struct Running<D> {
    driver: D,
    attachment: Option<Attachment>,
    buffer: Vec<u8>,
}

impl<D: Driver> Running<D> {
    async fn work(&mut self) {
        for _ in 0..MAX_BATCH {
            if !self.receive() {
                break;
            }
            self.flush();
            tokio::task::coop::consume_budget().await;
        }
        self.run_timers();
    }

    fn run_timers(&mut self) {
        self.driver.handle_timeout(Instant::now());
        self.flush();
    }

    fn flush(&mut self) {
        self.driver.flush(Instant::now(), &mut Outlet(self.attachment.as_mut()));
    }

    /// Handles one datagram from each socket that has one, and says whether any had.
    fn receive(&mut self) -> bool {
        let Some(Attachment { link, reception, sockets, .. }) = &mut self.attachment else { return false };
        let mut had_any = false;
        for (socket, group) in sockets.iter().flatten() {
            let Ok((len, from)) = socket.try_recv_from(&mut self.buffer) else { continue };
            had_any = true;
            let datagram = Datagram { from, group: *group, bytes: &self.buffer[..len] };
            self.driver.receive(Instant::now(), link, datagram, reception);
        }
        had_any
    }
}

/// Waits for a socket to be readable, if there is one, or for an engine's deadline, if it has one. Most datagrams leave
/// the deadline as it was, so one timer is kept throughout.
async fn work_arrives(attachment: Option<&Attachment>, mut timer: Pin<&mut Sleep>, deadline: Option<Instant>) {
    if let Some(new) = deadline.filter(|&deadline| timer.deadline() != deadline.into()) {
        timer.as_mut().reset(new.into());
    }
    let has_work = |context: &mut Context<'_>| {
        let mut sockets = attachment.iter().flat_map(|attachment| attachment.sockets.iter().flatten());
        let is_readable = sockets.any(|(socket, _)| socket.poll_recv_ready(context).is_ready());
        match deadline {
            _ if is_readable => Poll::Ready(()),
            Some(_) => timer.as_mut().poll(context),
            None => Poll::Pending,
        }
    };
    poll_fn(has_work).await
}
