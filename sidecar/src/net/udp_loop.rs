//! The loop that joins one network's engine to UDP sockets and to the clock.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::FutureExt;
use ipnet::Ipv4Net;
use lanyard_discovery::engine::{Datagram, Engine, Output, Socket, Transmit};
use socket2::SockRef;
use tokio::time::{MissedTickBehavior, Sleep};

use super::driver::{Driver, now};
use super::interfaces::Interface;
use super::networks::{Network, Starter};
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
    /// It is `None` while the network has no interface.
    attachment: Option<Attachment>,
    buffer: Vec<u8>,
}

/// What a driver has on its network's interface.
struct Attachment {
    protocol: &'static str,
    interface: Interface,
    reception: Reception,
    /// It is empty while they cannot be opened.
    sockets: Vec<OpenSocket>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let Interface { name, address, .. } = &self.interface;
        tracing::info!(interface = name, %address, protocol = self.protocol, "left a network");
    }
}

impl<D: Driver> UdpLoop<D> {
    fn new(driver: D, traffic: Traffic) -> Self {
        // It has one byte more than a datagram may have, so that a longer one is seen to be so.
        let buffer = vec![0; D::Engine::MAX_DATAGRAM + 1];
        Self { driver, traffic, attachment: None, buffer }
    }

    async fn run(mut self, Network { mut interfaces, stop, .. }: Network) {
        interfaces.mark_changed();
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        let mut stopped = pin!(stop.cancelled());
        let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let deadline = self.driver.engine().next_deadline();
            tokio::select! {
                biased;
                () = &mut stopped => break,
                Ok(()) = interfaces.changed() => {
                    let interface = interfaces.borrow_and_update().clone();
                    self.attach(interface);
                    self.review();
                }
                _ = reviews.tick() => self.review(),
                () = self.driver.other_input() => {}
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

    fn attach(&mut self, interface: Option<Interface>) {
        // The old attachment must withdraw its report before the new one makes its own.
        self.attachment = None;
        self.driver.interface_changed(interface.as_ref());
        let Some(interface) = interface else { return };
        let protocol = self.driver.name();
        let reception = Reception::new(&self.traffic, protocol, D::Engine::SOCKETS, &interface);
        self.attachment = Some(Attachment { protocol, interface, reception, sockets: Vec::new() });
    }

    /// Looks for silence if the sockets are open, and otherwise tries to open them.
    fn review(&mut self) {
        let Some(Attachment { protocol, interface, reception, sockets }) = &mut self.attachment else { return };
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
            if !self.receive() {
                break;
            }
            self.take_output();
            tokio::task::coop::consume_budget().await;
        }
        self.run_timers();
        if let Some(attachment) = &mut self.attachment {
            attachment.reception.copy_refusals(self.driver.engine().refusals());
        }
    }

    fn run_timers(&mut self) {
        let now = now();
        let engine = self.driver.engine();
        if engine.next_deadline().is_some_and(|deadline| deadline <= now.instant) {
            engine.advance(now);
        }
        self.take_output();
    }

    /// Handles one datagram from each socket that has one, and says whether any had.
    fn receive(&mut self) -> bool {
        let Some(Attachment { interface, reception, sockets, .. }) = &mut self.attachment else { return false };
        let mut had_any = false;
        for OpenSocket { description: socket, udp } in sockets {
            let Ok((len, mut from)) = udp.try_recv_from(&mut self.buffer) else { continue };
            had_any = true;
            if matches!(socket, Socket::LoopbackMulticast { .. }) {
                from = SocketAddr::new(interface.address.addr().into(), from.port());
            }
            if !D::accepts(interface, *socket, from) {
                continue;
            }
            let now = now();
            let engine = self.driver.engine();
            reception.count_received(now.instant, *socket, from);
            if let Err(reason) = engine.receive(now, Datagram { socket: *socket, from, bytes: &self.buffer[..len] }) {
                reception.count_dropped(now.instant, from, reason);
            }
        }
        had_any
    }

    fn take_output(&mut self) {
        while let Some(output) = self.driver.engine().poll_output() {
            match output {
                Output::Event(event) => self.driver.publish(event),
                Output::Transmit(transmit) => {
                    let is_sent = self.attachment.as_mut().is_some_and(|attachment| attachment.send(&transmit));
                    if !is_sent && !sockets::is_optional(transmit.socket) {
                        self.driver.send_failed(&transmit);
                    }
                }
            }
        }
        self.driver.after_output();
    }
}

impl Attachment {
    /// Says whether the kernel took the datagram.
    fn send(&mut self, transmit: &Transmit) -> bool {
        let Some(socket) = self.sockets.iter().find(|socket| socket.description == transmit.socket) else {
            return false;
        };
        let result = SockRef::from(&socket.udp).send_to(&transmit.bytes, &transmit.to.into());
        match &result {
            Ok(_) => self.reception.count_sent(),
            Err(_) if sockets::is_optional(transmit.socket) => {}
            Err(error) => self.reception.count_send_failure(Instant::now(), error),
        }
        result.is_ok()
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
