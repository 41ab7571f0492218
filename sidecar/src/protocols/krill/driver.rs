//! The Krill driver: it tries the ports of silent servers, and gives the engine its PINs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ipnet::Ipv4Net;
use lanyard_discovery::engine::Engine as _;
use lanyard_discovery::krill::{Config, Engine, PROTOCOL, Pins};
use lanyard_discovery::{Now, PeerEvent, PeerId};
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::servers::Servers;
use crate::net::{self, Driver, Interface, Starter};
use crate::protocols::context::Context;

const CHECK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_CHECKS: usize = 64;

struct KrillDriver {
    engine: Engine,
    subnet: Ipv4Net,
    servers: Arc<Servers>,
    pins: watch::Receiver<Pins>,
    /// The connections that are being tried. Each says whether its server's port is open.
    checks: FuturesUnordered<BoxFuture<'static, (PeerId, bool)>>,
}

/// Returns what starts a Krill driver on each network.
pub fn driver(servers: Arc<Servers>, context: &Context) -> Starter {
    let config = Config::new(context.settings.peer_timeout, context.settings.max_peers);
    net::on_each_network(&context.traffic, move |address| KrillDriver {
        engine: Engine::new(config.clone(), fastrand::u64(..)),
        subnet: address.trunc(),
        servers: servers.clone(),
        pins: servers.pins(),
        checks: FuturesUnordered::new(),
    })
}

impl KrillDriver {
    fn update_pins(&mut self, now: Instant) {
        self.engine.set_pins(now, self.pins.borrow_and_update().clone());
    }
}

impl Driver for KrillDriver {
    type Engine = Engine;

    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }

    fn publish(&mut self, event: PeerEvent) {
        self.servers.hear(self.subnet, event);
    }

    fn start(&mut self, now: Now, interface: &Interface) {
        self.update_pins(now.instant);
        self.engine.start(now, interface.address);
    }

    fn after_output(&mut self) {
        while self.checks.len() < MAX_CHECKS
            && let Some((id, address)) = self.engine.poll_check()
        {
            let connected = tokio::time::timeout(CHECK_TIMEOUT, TcpStream::connect(address));
            self.checks.push(connected.map(|result| (id, matches!(result, Ok(Ok(_))))).boxed());
        }
    }

    async fn other_input(&mut self) {
        tokio::select! {
            Some((id, is_open)) = self.checks.next() => self.engine.handle_check(Instant::now(), &id, is_open),
            Ok(()) = self.pins.changed() => self.update_pins(Instant::now()),
            else => std::future::pending().await,
        }
    }
}
