//! The Krill driver. Beacons come by each network; [`Servers`] then keeps one job for each server that is trusted.

pub mod api;
mod credentials;
mod job;
mod servers;
mod tls;

use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use credentials::Credentials;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ipnet::Ipv4Net;
use lanyard_discovery::PeerId;
use lanyard_discovery::krill::{Config, Engine, GROUP, MAX_DATAGRAM, PORT, PROTOCOL, Pins};
pub use servers::Servers;
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::watch;

use crate::attachment;
use crate::cli::Discovery;
use crate::driver::{self, Datagram, Driver, Outlet, Sockets};
use crate::interfaces::Link;
use crate::networks::{Outputs, Starter};
use crate::reception::Reception;

const CHECK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_CHECKS: usize = 64;

struct Krill {
    engine: Engine,
    subnet: Ipv4Net,
    servers: Arc<Servers>,
    pins: watch::Receiver<Pins>,
    checks: FuturesUnordered<BoxFuture<'static, (PeerId, bool)>>,
}

pub fn starter(options: &Discovery, servers: Arc<Servers>, outputs: &Outputs) -> Starter {
    let config = Config::new(options.peer_timeout, options.max_peers);
    driver::on_each_network(outputs, move |address| Krill {
        engine: Engine::new(config.clone(), fastrand::u64(..)),
        subnet: address.trunc(),
        servers: servers.clone(),
        pins: servers.pins(),
        checks: FuturesUnordered::new(),
    })
}

impl Driver for Krill {
    const MAX_DATAGRAM: usize = MAX_DATAGRAM;

    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn open(link: &Link) -> anyhow::Result<Sockets> {
        let group = SocketAddrV4::new(GROUP, PORT);
        let socket = attachment::join(group, link)?;
        socket.set_multicast_if_v4(&link.address.addr())?;
        Ok(vec![(UdpSocket::from_std(socket.into())?, group.into())])
    }

    fn joined(&mut self, now: Instant, _: &Link) {
        self.engine.set_pins(now, self.pins.borrow_and_update().clone());
        self.engine.probe(now);
    }

    fn receive(
        &mut self,
        now: Instant,
        link: &Link,
        Datagram { from, bytes, .. }: Datagram<'_>,
        reception: &mut Reception,
    ) {
        let SocketAddr::V4(source) = from else { return };
        if link.owns(*source.ip()) {
            reception.received(now, from, true);
            reception.judged(now, from, self.engine.handle_datagram(driver::with_wall_clock(now), *source.ip(), bytes));
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.engine.handle_timeout(driver::with_wall_clock(now));
    }

    fn flush(&mut self, _: Instant, outlet: &mut Outlet<'_>) {
        while let Some(probe) = self.engine.poll_transmit() {
            outlet.send(&probe);
        }
        while let Some(event) = self.engine.poll_event() {
            self.servers.hear(self.subnet, event);
        }
        while self.checks.len() < MAX_CHECKS
            && let Some((id, address)) = self.engine.poll_check()
        {
            let connected = tokio::time::timeout(CHECK_TIMEOUT, TcpStream::connect(address));
            self.checks.push(connected.map(|result| (id, matches!(result, Ok(Ok(_))))).boxed());
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.engine.deadline()
    }

    async fn other_input(&mut self) {
        tokio::select! {
            Some((id, is_open)) = self.checks.next() => self.engine.handle_check(Instant::now(), &id, is_open),
            Ok(()) = self.pins.changed() => self.engine.set_pins(Instant::now(), self.pins.borrow_and_update().clone()),
            else => std::future::pending().await,
        }
    }
}
