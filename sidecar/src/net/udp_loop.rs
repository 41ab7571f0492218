//! The loop that joins one network's engine to UDP sockets and to the clock.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::FutureExt;
use ipnet::Ipv4Net;
use lanyard_discovery::Now;
use lanyard_discovery::engine::{Datagram, Engine, Output, Socket};
use tokio::time::{MissedTickBehavior, Sleep};

use super::attachment::Attachment;
use super::driver::{Driver, now};
use super::interface::Interface;
use super::networks::{Network, Starter};
use super::pause::PauseDetector;
use super::reception::{Reception, Traffic};
use super::report::Problem;
use super::sockets::{self, OpenSocket};

/// Waiting datagrams are read before any timeout is judged, but a flood must not put timers off for ever.
const MAX_BATCH: usize = 20_000;
/// How often silence is looked for, or sockets that would not open are tried again.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often a driver that is leaving is asked whether it has finished.
const LEAVING_STEP: Duration = Duration::from_millis(25);

/// Runs a driver from `new` on each network. `new` is given this host's address there.
pub fn on_each_network<D: Driver>(traffic: &Traffic, new: impl Fn(Ipv4Net) -> D + 'static) -> Starter {
    let traffic = traffic.clone();
    Box::new(move |network| UdpLoop::new(new(network.address), traffic.clone()).run(network).boxed())
}

struct UdpLoop<D> {
    driver: D,
    traffic: Traffic,
    /// The network's interface, with all its addresses. It is `None` while the network has none.
    interface: Option<Interface>,
    attachment: Option<Attachment>,
    pauses: PauseDetector,
    buffer: Vec<u8>,
}

/// A way to take a datagram from a socket.
type Receive = fn(&OpenSocket, &mut [u8]) -> Option<(usize, SocketAddr)>;

impl<D: Driver> UdpLoop<D> {
    fn new(driver: D, traffic: Traffic) -> Self {
        // It has one byte more than a datagram may have, so that a longer one is seen to be so.
        let buffer = vec![0; D::Engine::MAX_DATAGRAM + 1];
        Self { driver, traffic, interface: None, attachment: None, pauses: PauseDetector::new(Instant::now()), buffer }
    }

    async fn run(mut self, Network { mut interfaces, stop, .. }: Network) {
        interfaces.mark_changed();
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        let mut stopped = pin!(stop.cancelled());
        let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let deadline = self.driver.engine().next_deadline();
            let next_review = Instant::now() + REVIEW_INTERVAL;
            self.pauses.sleep_until(deadline.map_or(next_review, |deadline| deadline.min(next_review)));
            tokio::select! {
                biased;
                () = &mut stopped => break,
                Ok(()) = interfaces.changed() => {
                    self.interface = interfaces.borrow_and_update().clone();
                    self.follow_interface();
                }
                _ = reviews.tick() => {
                    // What has waited is read first, or a pause would look like silence.
                    self.work().await;
                    self.review();
                }
                () = self.driver.other_input() => self.follow_own_address(),
                () = work_arrives(self.attachment.as_ref(), timer.as_mut(), deadline) => {}
            }
            self.work().await;
        }

        self.driver.stop(now());
        self.run_timers();
        while self.driver.is_leaving(Instant::now()) {
            let work = work_arrives(self.attachment.as_ref(), timer.as_mut(), self.driver.engine().next_deadline());
            let _ = tokio::time::timeout(LEAVING_STEP, work).await;
            self.work().await;
        }
    }

    /// Opens the sockets anew if the driver now wants another of the interface's addresses.
    fn follow_own_address(&mut self) {
        let wanted = self.interface.as_ref().map(|interface| self.driver.own_address(interface));
        if wanted != self.attachment.as_ref().map(|attachment| attachment.interface.address.addr()) {
            // A goodbye must leave from the old address.
            self.take_output();
            self.follow_interface();
        }
    }

    /// Opens the sockets anew if the interface has changed in a way that concerns them.
    fn follow_interface(&mut self) {
        let wanted = self.interface.as_ref().map(|interface| interface.at(self.driver.own_address(interface)));
        if wanted.as_ref() == self.attachment.as_ref().map(|attachment| &attachment.interface) {
            return;
        }
        // The old attachment must withdraw its report before the new one makes its own.
        self.attachment = None;
        self.driver.interface_changed(wanted.as_ref());
        let Some(interface) = wanted else { return };
        let protocol = self.driver.name();
        let reception = Reception::new::<D::Engine>(&self.traffic, protocol, &interface);
        self.attachment = Some(Attachment::new(protocol, interface, reception));
        self.review();
    }

    /// Looks for silence if the sockets are open, and otherwise tries to open them.
    fn review(&mut self) {
        let Some(Attachment { protocol, interface, reception, sockets, .. }) = &mut self.attachment else { return };
        if !sockets.is_empty() {
            return reception.review(Instant::now());
        }
        match sockets::open_all(D::Engine::SOCKETS, interface) {
            Ok(opened) => {
                *sockets = opened;
                tracing::info!(interface = interface.name, address = %interface.address, protocol, "joined a network");
                self.driver.start(now(), interface);
            }
            Err(error) => reception.set_problem(Some(Problem::Socket(format!("{error:#}")))),
        }
    }

    /// Reads the datagrams that wait, and then runs the timers.
    async fn work(&mut self) {
        for _ in 0..MAX_BATCH {
            let now = self.read_clock();
            let has_received = self.receive(now, OpenSocket::receive_if_ready)
                || (self.is_due(now) && self.receive(now, OpenSocket::receive_from_kernel));
            if !has_received {
                break;
            }
            self.take_output();
            tokio::task::coop::consume_budget().await;
        }
        self.run_timers();
        if let Some(attachment) = &mut self.attachment {
            attachment.reception.copy_refusals(self.driver.engine().refusals());
            attachment.reception.set_held_back(self.driver.engine().held_back());
        }
    }

    /// Reads the clock, and tells the engine if this process has not been running.
    fn read_clock(&mut self) -> Now {
        let now = now();
        if let Some(pause) = self.pauses.check(now.instant) {
            tracing::debug!(protocol = self.driver.name(), ?pause, "this process was paused");
            self.driver.engine().resume(now, pause);
        }
        now
    }

    fn is_due(&mut self, now: Now) -> bool {
        self.driver.engine().next_deadline().is_some_and(|deadline| deadline <= now.instant)
    }

    fn run_timers(&mut self) {
        let now = self.read_clock();
        if self.is_due(now) {
            self.driver.engine().advance(now);
        }
        self.take_output();
    }

    /// Handles one datagram from each socket that has one, and says whether any had.
    fn receive(&mut self, now: Now, take: Receive) -> bool {
        let Some(attachment) = &mut self.attachment else { return false };
        let mut had_any = false;
        for place in 0..attachment.sockets.len() {
            let OpenSocket { description: socket, port, .. } = attachment.sockets[place];
            let Some((len, mut from)) = take(&attachment.sockets[place], &mut self.buffer) else { continue };
            had_any = true;
            if matches!(socket, Socket::LoopbackMulticast { .. }) {
                from = SocketAddr::new(attachment.interface.address.addr().into(), from.port());
            }
            let is_accepted = attachment.interface.ports().nth(port).is_some_and(|port| D::accepts(port, socket, from));
            if !is_accepted || attachment.is_copy(now.instant, socket, port, from) {
                continue;
            }
            attachment.reception.count_received(now.instant, socket, from);
            if let Err(reason) =
                self.driver.engine().receive(now, Datagram { socket, from, bytes: &self.buffer[..len] })
            {
                attachment.reception.count_dropped(now.instant, from, reason);
            }
        }
        had_any
    }

    fn take_output(&mut self) {
        while let Some(output) = self.driver.engine().poll_output() {
            match output {
                Output::Event(event) => {
                    if let Some(attachment) = &mut self.attachment {
                        attachment.reception.observe(&event);
                    }
                    self.driver.publish(event);
                }
                Output::Transmit(transmit) => {
                    let send =
                        |attachment: &mut Attachment| attachment.send(&transmit, D::is_for_every_port(&transmit));
                    let is_sent = self.attachment.as_mut().is_some_and(send);
                    if !is_sent && !sockets::is_optional(transmit.socket) {
                        self.driver.send_failed(&transmit);
                    }
                }
            }
        }
        self.driver.after_output();
    }
}

/// Waits for a socket to be readable, if there is one, or for an engine's deadline, if it has one. One timer is kept
/// throughout, because moving it costs less than making a new one for each datagram.
async fn work_arrives(attachment: Option<&Attachment>, mut timer: Pin<&mut Sleep>, deadline: Option<Instant>) {
    if let Some(deadline) = deadline
        && timer.deadline() != deadline.into()
    {
        timer.as_mut().reset(deadline.into());
    }
    let sockets = attachment.map_or(&[][..], |attachment| &attachment.sockets);
    let has_work = |context: &mut Context<'_>| {
        if sockets.iter().any(|socket| socket.udp.poll_recv_ready(context).is_ready()) {
            return Poll::Ready(());
        }
        if deadline.is_some() { timer.as_mut().poll(context) } else { Poll::Pending }
    };
    poll_fn(has_work).await
}
