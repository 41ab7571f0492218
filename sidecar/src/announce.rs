//! The announce protocol's driver.

use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use ipnet::Ipv4Net;
use lanyard_discovery::announce::{Announcement, Config, Engine, GROUP, PROTOCOL, Via};
use lanyard_discovery::mdns;
use lanyard_gateway::{Bridge, Mailbox};
use socket2::Domain;
use tokio::net::UdpSocket;
use tokio::sync::watch;

use crate::attachment;
use crate::driver::{self, Datagram, Driver, Outlet, Sockets, with_wall_clock};
use crate::interfaces::Link;
use crate::listening::Listeners;
use crate::networks::{Outputs, Starter};
use crate::reception::Reception;
use crate::table::Table;

/// Time for the last goodbye to loop back into this sidecar's own table.
const LINGER: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Settings {
    pub engine: Config,
    pub program: Option<Program>,
    /// A gateway's: it is told of every peer, and says which remote ones to announce.
    pub bridge: Option<Arc<Bridge>>,
}

/// What to announce, and where it is listening.
#[derive(Clone, Debug)]
pub struct Program {
    pub announcement: Announcement,
    pub listeners: watch::Receiver<Listeners>,
}

struct Announce {
    engine: Engine,
    subnet: Ipv4Net,
    /// While the sockets are open.
    address: Option<Ipv4Net>,
    program: Option<Program>,
    is_announced: bool,
    bridge: Option<Arc<Bridge>>,
    imports: Option<Arc<Mailbox>>,
    lingers_until: Option<Instant>,
    table: Arc<Table>,
}

pub fn starter(settings: Settings, outputs: &Outputs) -> Starter {
    let table = outputs.table.clone();
    driver::on_each_network(outputs, move |address| {
        let Settings { engine, program, bridge } = settings.clone();
        Announce {
            engine: Engine::new(engine, address, fastrand::u64(..)),
            subnet: address.trunc(),
            address: None,
            program,
            is_announced: false,
            imports: bridge.as_ref().map(|bridge| bridge.follow_imports()),
            bridge,
            lingers_until: None,
            table: table.clone(),
        }
    })
}

impl Announce {
    /// Announces the program while it can be reached at this link's address.
    fn follow_program(&mut self, now: Instant) {
        let Some((program, address)) = self.program.as_mut().zip(self.address) else { return };
        let is_reachable = program.listeners.borrow_and_update().accept_at(address.addr());
        match (std::mem::replace(&mut self.is_announced, is_reachable), is_reachable) {
            (false, true) => self.engine.announce(with_wall_clock(now), program.announcement.clone()),
            (true, false) => self.engine.withdraw(with_wall_clock(now)),
            _ => {}
        }
    }
}

impl Driver for Announce {
    /// So that an mDNS message can be told from an oversized announcement.
    const MAX_DATAGRAM: usize = mdns::MAX_DATAGRAM;

    fn name(&self) -> &'static str {
        PROTOCOL
    }

    /// One socket listens to the group. Sending uses a port of its own, which is where replies come back.
    fn open(link: &Link) -> anyhow::Result<Sockets> {
        let group = attachment::join(GROUP, link)?;
        let (own, address) = (attachment::udp(Domain::IPV4)?, SocketAddrV4::new(link.address.addr(), 0));
        own.bind(&address.into()).with_context(|| format!("cannot bind {}", address.ip()))?;
        own.set_multicast_if_v4(address.ip())?;
        own.set_multicast_loop_v4(true)?;
        Ok(vec![(UdpSocket::from_std(own.into())?, address.into()), (UdpSocket::from_std(group.into())?, GROUP.into())])
    }

    fn moved(&mut self, link: Option<&Link>) {
        self.address = None;
        if let Some(bridge) = &self.bridge {
            bridge.set_address(self.subnet, link.map(|link| link.address.addr()));
        }
    }

    fn joined(&mut self, now: Instant, link: &Link) {
        let was_announced = self.is_announced;
        self.address = Some(link.address);
        self.engine.set_address(link.address.addr());
        self.follow_program(now);
        // A new boot draws replies by itself.
        if was_announced || !self.is_announced {
            self.engine.solicit(with_wall_clock(now));
        }
    }

    fn receive(
        &mut self,
        now: Instant,
        link: &Link,
        Datagram { from, group, bytes }: Datagram<'_>,
        reception: &mut Reception,
    ) {
        let SocketAddr::V4(source) = from else { return };
        let via = if group == GROUP.into() { Via::Multicast } else { Via::Unicast };
        if via == Via::Unicast || link.owns(*source.ip()) {
            reception.received(now, from, via == Via::Multicast);
            reception.judged(now, from, self.engine.handle_datagram(with_wall_clock(now), source, via, bytes));
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.engine.handle_timeout(with_wall_clock(now));
    }

    fn flush(&mut self, _: Instant, outlet: &mut Outlet<'_>) {
        while let Some(transmit) = self.engine.poll_transmit() {
            outlet.send_to(&transmit.bytes, transmit.to.into(), |group| group != GROUP.into());
        }
        while let Some(event) = self.engine.poll_event() {
            if let Some(bridge) = &self.bridge {
                bridge.heard(self.subnet, event.id(), self.engine.source(event.id()));
            }
            self.table.publish(self.subnet, PROTOCOL, event);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.engine.deadline()
    }

    async fn other_input(&mut self) {
        tokio::select! {
            Some(()) = async { self.program.as_mut()?.listeners.changed().await.ok() } => self.follow_program(Instant::now()),
            Some(changes) = async { Some(self.imports.as_ref()?.take().await) } => {
                let now = with_wall_clock(Instant::now());
                for (id, news) in changes {
                    match news {
                        Some(announcement) => self.engine.relay(now, Arc::unwrap_or_clone(announcement)),
                        None => self.engine.stop_relaying(now, &id),
                    }
                }
            }
            else => std::future::pending().await,
        }
    }

    fn stop(&mut self, now: Instant) {
        if self.engine.is_speaking() {
            self.engine.withdraw(with_wall_clock(now));
            self.engine.stop_relaying_all(with_wall_clock(now));
            self.lingers_until = Some(now + LINGER);
        }
    }

    fn is_leaving(&self, now: Instant) -> bool {
        self.lingers_until.is_some_and(|end| now < end || self.engine.is_speaking())
    }
}
