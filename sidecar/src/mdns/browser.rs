//! Browses one network.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::Ipv4Net;
use lanyard_discovery::PeerEvent;
use lanyard_discovery::mdns::{Config, Engine, MAX_DATAGRAM};

use crate::driver::{self, Datagram, Driver, Outlet, Sockets};
use crate::interfaces::Link;
use crate::networks::{Outputs, Starter};
use crate::reception::Reception;

struct Browser<F> {
    name: &'static str,
    engine: Engine,
    subnet: Ipv4Net,
    report: Arc<F>,
}

/// Browses every network, and passes what it finds to `report`.
pub fn browser(
    name: &'static str,
    config: Config,
    outputs: &Outputs,
    report: impl Fn(Ipv4Net, PeerEvent) + Send + Sync + 'static,
) -> Starter {
    let report = Arc::new(report);
    driver::on_each_network(outputs, move |address| {
        let engine = Engine::new(config.clone(), Instant::now(), fastrand::u64(..));
        Browser { name, engine, subnet: address.trunc(), report: report.clone() }
    })
}

impl<F: Fn(Ipv4Net, PeerEvent) + Send + Sync + 'static> Driver for Browser<F> {
    const MAX_DATAGRAM: usize = MAX_DATAGRAM;

    fn name(&self) -> &'static str {
        self.name
    }

    fn open(link: &Link) -> anyhow::Result<Sockets> {
        super::open(link)
    }

    fn joined(&mut self, now: Instant, _: &Link) {
        self.engine.restart(now);
    }

    fn receive(
        &mut self,
        now: Instant,
        link: &Link,
        Datagram { from, bytes, .. }: Datagram<'_>,
        reception: &mut Reception,
    ) {
        if !matches!(from, SocketAddr::V4(from) if !link.owns(*from.ip())) {
            super::account(reception, now, from, self.engine.handle_datagram(now, from, bytes));
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.engine.handle_timeout(now);
    }

    fn flush(&mut self, _: Instant, outlet: &mut Outlet<'_>) {
        while let Some(query) = self.engine.poll_transmit() {
            outlet.send(&query);
        }
        while let Some(event) = self.engine.poll_event() {
            (self.report)(self.subnet, event);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.engine.deadline()
    }
}
