//! Advertises on one network, with the address that this host has there.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use lanyard_discovery::mdns::{Advertisement, MAX_DATAGRAM, PORT, Responder};
use tokio::sync::watch;

use crate::driver::{self, Datagram, Driver, Outlet, Sockets};
use crate::interfaces::Link;
use crate::networks::{Outputs, Starter};
use crate::reception::Reception;

/// A probe that could not be sent has proved nothing, so the responder starts again after this long.
const RETRY: Duration = Duration::from_secs(2);

struct Advertiser<T, F> {
    responder: Responder,
    subject: watch::Receiver<T>,
    describe: Arc<F>,
    address: Option<Ipv4Net>,
    restart_at: Option<Instant>,
    logged: Option<String>,
}

/// Advertises what `describe` makes of `subject` and of this host's address on each network.
pub fn advertiser<T, F>(subject: watch::Receiver<T>, outputs: &Outputs, describe: F) -> Starter
where
    T: Send + Sync + 'static,
    F: Fn(&T, Ipv4Net) -> Option<Advertisement> + Send + Sync + 'static,
{
    let describe = Arc::new(describe);
    driver::on_each_network(outputs, move |_| Advertiser {
        responder: Responder::new(fastrand::u64(..)),
        subject: subject.clone(),
        describe: describe.clone(),
        address: None,
        restart_at: None,
        logged: None,
    })
}

impl<T, F: Fn(&T, Ipv4Net) -> Option<Advertisement>> Advertiser<T, F> {
    fn refresh(&mut self, now: Instant) {
        let subject = self.subject.borrow_and_update();
        self.responder.advertise(now, self.address.and_then(|address| (self.describe)(&subject, address)));
    }
}

impl<T, F> Driver for Advertiser<T, F>
where
    T: Send + Sync + 'static,
    F: Fn(&T, Ipv4Net) -> Option<Advertisement> + Send + Sync + 'static,
{
    const MAX_DATAGRAM: usize = MAX_DATAGRAM;

    fn name(&self) -> &'static str {
        "mdns-responder"
    }

    fn open(link: &Link) -> anyhow::Result<Sockets> {
        super::open(link)
    }

    fn joined(&mut self, now: Instant, link: &Link) {
        self.address = Some(link.address);
        self.refresh(now);
        self.responder.restart(now);
    }

    /// Names belong to the whole link, so a conflict from another of its subnets counts too.
    fn receive(
        &mut self,
        now: Instant,
        link: &Link,
        Datagram { from, bytes, .. }: Datagram<'_>,
        reception: &mut Reception,
    ) {
        let is_neighbour = match from {
            SocketAddr::V4(from) => link.address.contains(from.ip()),
            SocketAddr::V6(from) => from.ip().is_unicast_link_local(),
        };
        // A plain resolver is answered by unicast, which must not be sent off the link.
        if is_neighbour || from.port() == PORT {
            super::account(reception, now, from, self.responder.handle_datagram(now, from, bytes));
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.restart_at.take_if(|at| now >= *at).is_some() {
            self.responder.restart(now);
        }
        self.responder.handle_timeout(now);
    }

    fn flush(&mut self, now: Instant, outlet: &mut Outlet<'_>) {
        while let Some((bytes, to)) = self.responder.poll_transmit() {
            match to {
                Some(to) => outlet.send_to(&bytes, to, |group| group.is_ipv4() == to.is_ipv4()),
                None if outlet.send(&bytes) => {}
                None => _ = self.restart_at.get_or_insert(now + RETRY),
            }
        }
        let name = self.responder.name().filter(|_| self.restart_at.is_none());
        if let Some((name, address)) = name.as_ref().filter(|_| name != self.logged).zip(self.address) {
            tracing::info!(instance = name, network = %address.trunc(), "advertising by mDNS");
        }
        self.logged = name;
    }

    fn deadline(&self) -> Option<Instant> {
        self.responder.deadline().into_iter().chain(self.restart_at).min()
    }

    async fn other_input(&mut self) {
        if self.subject.changed().await.is_err() {
            std::future::pending().await
        }
        self.refresh(Instant::now());
    }

    fn stop(&mut self, now: Instant) {
        self.responder.advertise(now, None);
    }
}
