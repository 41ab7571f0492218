//! Advertises on one network, with the address that this host has there.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use lanyard_discovery::engine::{Socket, Transmit};
use lanyard_discovery::mdns::{Advertisement, PORT, Responder};
use lanyard_discovery::{Now, PeerEvent};
use tokio::sync::watch;

use crate::net::{self, Driver, Interface, Starter, Traffic};

/// A probe that could not be sent has proved nothing, so the responder starts again after this long.
const RETRY: Duration = Duration::from_secs(2);

struct Advertiser<T, F> {
    responder: Responder,
    subject: watch::Receiver<T>,
    describe: Arc<F>,
    address: Option<Ipv4Net>,
    restart_at: Option<Instant>,
    /// The instance name that was last logged as won.
    logged: Option<String>,
}

/// Advertises what `describe` makes of `subject` and of this host's address on each network.
pub fn advertiser<T, F>(subject: watch::Receiver<T>, traffic: &Traffic, describe: F) -> Starter
where
    T: Send + Sync + 'static,
    F: Fn(&T, Ipv4Net) -> Option<Advertisement> + Send + Sync + 'static,
{
    let describe = Arc::new(describe);
    net::on_each_network(traffic, move |_| Advertiser {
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
    type Engine = Responder;

    fn name(&self) -> &'static str {
        "mdns-responder"
    }

    fn engine(&mut self) -> &mut Responder {
        &mut self.responder
    }

    /// A responder finds no peers.
    fn publish(&mut self, _: PeerEvent) {}

    fn start(&mut self, now: Now, interface: &Interface) {
        self.address = Some(interface.address);
        self.refresh(now.instant);
        self.responder.restart(now.instant);
    }

    /// Names belong to the whole interface, so a conflict from another of its subnets counts too.
    fn accepts(interface: &Interface, _: Socket, from: SocketAddr) -> bool {
        let is_neighbour = match from {
            SocketAddr::V4(from) => interface.address.contains(from.ip()),
            SocketAddr::V6(from) => from.ip().is_unicast_link_local(),
        };
        // A plain resolver is answered by unicast, which must not be sent beyond the LAN.
        is_neighbour || from.port() == PORT
    }

    fn is_for_every_port(_: &Transmit) -> bool {
        false
    }

    fn send_failed(&mut self, transmit: &Transmit) {
        if transmit.to.ip().is_multicast() {
            self.restart_at.get_or_insert(Instant::now() + RETRY);
        }
    }

    fn after_output(&mut self) {
        let name = if self.restart_at.is_none() { self.responder.name() } else { None };
        if name != self.logged
            && let (Some(instance), Some(address)) = (&name, self.address)
        {
            tracing::info!(instance, network = %address.trunc(), "advertising by mDNS");
        }
        self.logged = name;
    }

    async fn other_input(&mut self) {
        let restart_is_due = async {
            tokio::time::sleep_until(self.restart_at?.into()).await;
            Some(())
        };
        tokio::select! {
            Ok(()) = self.subject.changed() => self.refresh(Instant::now()),
            Some(()) = restart_is_due => {
                self.restart_at = None;
                self.responder.restart(Instant::now());
            }
            else => std::future::pending().await,
        }
    }

    fn stop(&mut self, now: Now) {
        self.responder.advertise(now.instant, None);
    }
}
