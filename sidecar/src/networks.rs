//! Runs one driver for each protocol on each network, as interfaces come and go.
//!
//! A driver outlives its link. Its peers then time out in the ordinary way, so a cable that flaps or an address that
//! changes loses none of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use ipnet::Ipv4Net;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::cli::{Discovery, Protocol};
use crate::interfaces::{self, Link, Notices};
use crate::metrics::Metrics;
use crate::reception::Reports;
use crate::table::Table;
use crate::{announce, mdns};

const MAX_NETWORKS: usize = 256;
/// Links are listed at least this often, in case a notice was lost.
const RELIST: Duration = Duration::from_secs(30);
/// A network is forgotten once its link has been gone for longer than any peer's timeout.
const RETIRE: Duration = Duration::from_secs(2 * 3600);

/// Each network, and since when it has had a link, if it has one now.
pub type Attached = BTreeMap<Ipv4Net, Option<Instant>>;

/// Where drivers put what they learn.
#[derive(Clone, Debug)]
pub struct Outputs {
    pub table: Arc<Table>,
    pub reports: Reports,
    pub metrics: Metrics,
}

impl Outputs {
    pub fn new(options: &Discovery, metrics: Metrics) -> Self {
        Self { table: Table::new(options.network.clone(), metrics.clone()), reports: Reports::default(), metrics }
    }
}

struct Network {
    link: watch::Sender<Option<Link>>,
    changed: Instant,
    stop: CancellationToken,
}

pub struct Networks {
    wanted: Vec<String>,
    protocols: Vec<Protocol>,
    announce: announce::Settings,
    mdns: lanyard_discovery::mdns::Config,
    outputs: Outputs,
    notices: Notices,
    networks: BTreeMap<Ipv4Net, Network>,
    drivers: JoinSet<()>,
    attached: watch::Sender<Attached>,
}

impl Networks {
    /// Starts on the links that are up now. Having none is no error: they may come later.
    pub fn start(options: &Discovery, announce: announce::Settings, outputs: Outputs) -> anyhow::Result<Self> {
        let mut networks = Self {
            wanted: options.interface.iter().filter(|name| !name.is_empty()).cloned().collect(),
            protocols: options.protocols.clone(),
            announce,
            mdns: lanyard_discovery::mdns::Config::new(options.mdns_types.clone(), options.max_peers),
            outputs,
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
        let since = |network: &Network| network.link.borrow().as_ref().map(|_| network.changed);
        self.attached.send_replace(self.networks.iter().map(|(subnet, network)| (*subnet, since(network))).collect());
    }

    fn open(&mut self, link: Link, now: Instant) -> Network {
        let address = link.address;
        let network = Network { link: watch::Sender::new(Some(link)), changed: now, stop: CancellationToken::new() };
        if self.protocols.contains(&Protocol::Announce) {
            let driver = announce::Driver::new(self.announce.clone(), address, self.outputs.clone());
            self.drivers.spawn(driver.run(network.link.subscribe(), network.stop.clone()));
        }
        if self.protocols.contains(&Protocol::Mdns) {
            let driver = mdns::Driver::new(self.mdns.clone(), address.trunc(), self.outputs.clone());
            self.drivers.spawn(driver.run(network.link.subscribe(), network.stop.clone()));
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
