//! Runs one driver for each protocol on each network, as interfaces come and go.
//!
//! A driver outlives its link. Its peers then time out in the ordinary way, so a cable that flaps or an address that
//! changes loses none of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::BoxFuture;
use ipnet::Ipv4Net;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::cli::Lan;
use crate::interfaces::{self, Link, Notices};
use crate::metrics::Metrics;
use crate::reception::Reports;
use crate::table::Table;

const MAX_NETWORKS: usize = 256;
/// Links are listed at least this often, in case a notice was lost.
const RELIST: Duration = Duration::from_secs(30);
/// A network is forgotten once its link has been gone for longer than any peer's timeout.
const RETIRE: Duration = Duration::from_secs(2 * 3600);

/// Each network, and its link, if it has one now.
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
    pub links: watch::Receiver<Option<Link>>,
    pub stop: CancellationToken,
}

/// Where drivers put what they learn.
#[derive(Clone, Debug)]
pub struct Outputs {
    pub table: Arc<Table>,
    pub reports: Reports,
    pub metrics: Metrics,
}

impl Outputs {
    pub fn new(options: &Lan, metrics: Metrics) -> Self {
        Self { table: Table::new(options.network.clone(), metrics.clone()), reports: Reports::default(), metrics }
    }
}

struct Running {
    link: watch::Sender<Option<Link>>,
    changed: Instant,
    stop: CancellationToken,
}

pub struct Networks {
    wanted: Vec<String>,
    starters: Vec<Starter>,
    notices: Notices,
    networks: BTreeMap<Ipv4Net, Running>,
    drivers: JoinSet<()>,
    attached: watch::Sender<Attached>,
}

impl Networks {
    /// Starts on the links that are up now. Having none is no error: they may come later.
    pub fn start(options: &Lan, starters: Vec<Starter>) -> anyhow::Result<Self> {
        let mut networks = Self {
            wanted: options.interface.iter().filter(|name| !name.is_empty()).cloned().collect(),
            starters,
            notices: Notices::subscribe().context("cannot follow the network interfaces")?,
            networks: BTreeMap::new(),
            drivers: JoinSet::new(),
            attached: watch::Sender::default(),
        };
        networks.refresh();
        networks.report_missing();
        Ok(networks)
    }

    pub fn attached(&self) -> watch::Receiver<Attached> {
        self.attached.subscribe()
    }

    /// Runs until `shutdown`, then lets every driver say goodbye.
    pub async fn run(mut self, shutdown: CancellationToken) -> anyhow::Result<()> {
        loop {
            tokio::select! {
                () = shutdown.cancelled() => break,
                () = tokio::time::sleep(RELIST) => {}
                () = self.notices.next() => {}
                Some(ended) = self.drivers.join_next() => ended.context("a driver failed")?,
            }
            self.refresh();
        }
        self.networks.values().for_each(|network| network.stop.cancel());
        self.drivers.join_all().await;
        Ok(())
    }

    fn refresh(&mut self) {
        let mut links = match interfaces::links(&self.wanted) {
            Ok(links) => links,
            Err(error) => return tracing::warn!(%error, "cannot list the network interfaces"),
        };
        let now = Instant::now();
        self.networks.retain(|subnet, network| {
            let link = links.remove(subnet);
            if *network.link.borrow() != link {
                network.changed = now;
                network.link.send_replace(link);
            } else if link.is_none() && now > network.changed + RETIRE {
                network.stop.cancel();
            }
            !network.stop.is_cancelled()
        });
        for (subnet, link) in links {
            if self.networks.len() >= MAX_NETWORKS {
                tracing::warn!(%subnet, "ignoring networks past the first {MAX_NETWORKS}; choose with --interface");
                break;
            }
            let network = self.open(link, now);
            self.networks.insert(subnet, network);
        }
        let up = |network: &Running| {
            network.link.borrow().as_ref().map(|link| Up { since: network.changed, address: link.address })
        };
        self.attached.send_replace(self.networks.iter().map(|(subnet, network)| (*subnet, up(network))).collect());
    }

    fn open(&mut self, link: Link, now: Instant) -> Running {
        let address = link.address;
        let network = Running { link: watch::Sender::new(Some(link)), changed: now, stop: CancellationToken::new() };
        for start in &self.starters {
            self.drivers.spawn(start(Network { address, links: network.link.subscribe(), stop: network.stop.clone() }));
        }
        network
    }

    fn report_missing(&self) {
        if self.wanted.is_empty() && self.networks.is_empty() {
            tracing::warn!("no LAN interface is up with an IPv4 address yet; name one with --interface");
        }
        for name in &self.wanted {
            if interfaces::links(std::slice::from_ref(name)).is_ok_and(|links| links.is_empty()) {
                tracing::warn!(interface = name, "this interface is missing, down or without an IPv4 address so far");
            }
        }
    }
}
