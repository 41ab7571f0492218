//! Runs one driver for each protocol on each network, as interfaces come and go.
//!
//! A driver outlives its interface. Its peers then time out in the ordinary way, so a cable that flaps or an address
//! that changes loses none of them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::BoxFuture;
use ipnet::Ipv4Net;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::interface::Interface;
use super::interfaces::{self, Notices};

const MAX_NETWORKS: usize = 256;
/// Interfaces are listed at least this often, in case a notice was lost.
const RELIST_INTERVAL: Duration = Duration::from_secs(30);
/// A network is forgotten once its interface has been gone for this long, which is longer than any peer's timeout.
const FORGET_AFTER: Duration = Duration::from_secs(2 * 3600);

/// Each network, and how this host is attached to it, if it is now.
pub type Attached = BTreeMap<Ipv4Net, Option<Up>>;

#[derive(Clone, Copy, Debug)]
pub struct Up {
    pub since: Instant,
    /// This host's address, with the subnet's prefix length.
    pub address: Ipv4Net,
}

/// Makes one protocol's driver for a network.
pub type Starter = Box<dyn Fn(Network) -> BoxFuture<'static, ()>>;

/// What a driver is given.
pub struct Network {
    /// This host's first address there.
    pub address: Ipv4Net,
    /// The interface that the network is on, as it changes.
    pub interfaces: watch::Receiver<Option<Interface>>,
    pub stop: CancellationToken,
}

/// The other end of each [`Network`] of one subnet.
struct NetworkHandle {
    interface: watch::Sender<Option<Interface>>,
    changed: Instant,
    stop: CancellationToken,
}

impl NetworkHandle {
    fn up(&self) -> Option<Up> {
        let address = self.interface.borrow().as_ref()?.address;
        Some(Up { since: self.changed, address })
    }
}

pub struct Networks {
    wanted: Vec<String>,
    starters: Vec<Starter>,
    notices: Notices,
    networks: BTreeMap<Ipv4Net, NetworkHandle>,
    drivers: JoinSet<()>,
    attached: watch::Sender<Attached>,
}

impl Networks {
    /// Prepares to use the `wanted` interfaces, or the default ones if none is named.
    pub fn new(wanted: &[String]) -> anyhow::Result<Self> {
        Ok(Self {
            wanted: wanted.iter().filter(|name| !name.is_empty()).cloned().collect(),
            starters: Vec::new(),
            notices: Notices::subscribe().context("cannot follow the network interfaces")?,
            networks: BTreeMap::new(),
            drivers: JoinSet::new(),
            attached: watch::Sender::default(),
        })
    }

    pub fn attached(&self) -> watch::Receiver<Attached> {
        self.attached.subscribe()
    }

    /// Starts the drivers on the interfaces that are up now. Having none is no error: they may come later.
    ///
    /// The future that it returns follows the interfaces until `shutdown`, and then lets every driver say goodbye. If a
    /// driver fails, it cancels `shutdown` itself.
    pub fn start(
        mut self,
        starters: Vec<Starter>,
        shutdown: CancellationToken,
    ) -> impl Future<Output = anyhow::Result<()>> {
        self.starters = starters;
        self.refresh();
        self.report_missing();
        self.run(shutdown)
    }

    async fn run(mut self, shutdown: CancellationToken) -> anyhow::Result<()> {
        let _on_exit = shutdown.drop_guard_ref();
        loop {
            tokio::select! {
                () = shutdown.cancelled() => break,
                () = tokio::time::sleep(RELIST_INTERVAL) => {}
                () = self.notices.next() => {}
                Some(ended) = self.drivers.join_next() => ended.context("a driver failed")?,
            }
            self.refresh();
        }
        for network in self.networks.values() {
            network.stop.cancel();
        }
        self.drivers.join_all().await;
        Ok(())
    }

    fn refresh(&mut self) {
        let known: Vec<Ipv4Net> = self.networks.keys().copied().collect();
        let mut interfaces = match interfaces::list(&self.wanted, &known) {
            Ok(interfaces) => interfaces,
            Err(error) => return tracing::warn!(%error, "cannot list the network interfaces"),
        };
        let now = Instant::now();
        for (subnet, network) in &mut self.networks {
            let interface = interfaces.remove(subnet);
            if *network.interface.borrow() != interface {
                // A floating address that comes or goes is no gap in what the network has heard.
                let primary = |interface: &Option<Interface>| interface.as_ref().map(|up| (up.index, up.address));
                if primary(&network.interface.borrow()) != primary(&interface) {
                    network.changed = now;
                }
                network.interface.send_replace(interface);
            } else if interface.is_none() && now > network.changed + FORGET_AFTER {
                network.stop.cancel();
            }
        }
        self.networks.retain(|_, network| !network.stop.is_cancelled());
        for (subnet, interface) in interfaces {
            if self.networks.len() >= MAX_NETWORKS {
                tracing::warn!(%subnet, "ignoring networks past the first {MAX_NETWORKS}; choose with --interface");
                break;
            }
            let network = self.open(interface, now);
            self.networks.insert(subnet, network);
        }
        self.attached.send_replace(self.networks.iter().map(|(subnet, network)| (*subnet, network.up())).collect());
    }

    fn open(&mut self, interface: Interface, now: Instant) -> NetworkHandle {
        let address = interface.address;
        let interface = watch::Sender::new(Some(interface));
        let stop = CancellationToken::new();
        for start in &self.starters {
            self.drivers.spawn(start(Network { address, interfaces: interface.subscribe(), stop: stop.clone() }));
        }
        NetworkHandle { interface, changed: now, stop }
    }

    fn report_missing(&self) {
        if self.wanted.is_empty() && self.networks.is_empty() {
            tracing::warn!("no LAN interface is up with an IPv4 address yet; name one with --interface");
        }
        for name in &self.wanted {
            if interfaces::list(std::slice::from_ref(name), &[]).is_ok_and(|found| found.is_empty()) {
                tracing::warn!(interface = name, "this interface is missing, down or without an IPv4 address so far");
            }
        }
    }
}
