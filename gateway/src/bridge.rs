//! The state that the sidecar's drivers and the link share: the exported peers, the imported peers, and the status.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use lanyard_discovery::PeerId;
use lanyard_discovery::announce::Announcement;
use lanyard_pacing::LogThrottle;
use prometheus_client::registry::Registry;

use crate::error::LinkError;
use crate::exports::{Exports, Offer};
use crate::imports::{Imports, PeerListener};
use crate::mailbox::{Mailbox, lock};
use crate::metrics::Metrics;
use crate::routing::{self, Filter, Refusal, Sites};

/// Each kind of trouble is logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(30);

/// How one gateway is configured.
#[derive(Clone, Debug)]
pub struct Settings {
    /// This gateway's name, which the other end shows in its logs and its status.
    pub name: String,
    /// The ids of this site and of the other.
    pub sites: Sites,
    /// Which peers are exported.
    pub filter: Filter,
    /// The ports that remote peers are offered on.
    pub ports: RangeInclusive<u16>,
}

/// How the link is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The other gateway's name, while the link is up.
    pub remote: Option<String>,
    /// How many remote peers this gateway announces here.
    pub imported: usize,
    /// How many peers it offers to the other site.
    pub exported: usize,
    /// The latest error. It stays after the link has recovered.
    pub last_error: Option<String>,
}

/// Passes peers between the sidecar's drivers and the link, in both directions.
#[derive(Debug)]
pub struct Bridge {
    pub(crate) settings: Settings,
    pub(crate) metrics: Metrics,
    exports: Mutex<Exports>,
    imports: Mutex<Imports>,
    /// This host's address on each network that remote peers are announced on.
    addresses: Mutex<HashMap<Ipv4Net, Ipv4Addr>>,
    status: Mutex<Status>,
    log_throttle: Mutex<LogThrottle>,
}

impl Bridge {
    /// A bridge that has no peers and no link yet. It adds its metrics to `registry`.
    pub fn new(settings: Settings, registry: &mut Registry) -> Arc<Self> {
        let imports = Imports::new(settings.ports.clone());
        Arc::new(Self {
            settings,
            metrics: Metrics::new(registry),
            exports: Mutex::default(),
            imports: Mutex::new(imports),
            addresses: Mutex::default(),
            status: Mutex::default(),
            log_throttle: Mutex::new(LogThrottle::new(LOG_INTERVAL)),
        })
    }

    /// How the link is doing at this moment.
    pub fn status(&self) -> Status {
        let imported = lock(&self.imports).len();
        let exported = lock(&self.exports).len();
        Status { imported, exported, ..lock(&self.status).clone() }
    }

    /// Sets this host's address on a network. `None` means that the host is not on that network.
    pub fn set_address(&self, subnet: Ipv4Net, address: Option<Ipv4Addr>) {
        let mut addresses = lock(&self.addresses);
        if let Some(address) = address {
            addresses.insert(subnet, address);
        } else {
            addresses.remove(&subnet);
        }
    }

    /// Records a change in a peer on one of this site's networks. `source` is the peer's address and its announcement,
    /// or `None` if the peer is gone.
    pub fn heard(&self, subnet: Ipv4Net, id: &PeerId, source: Option<(Ipv4Addr, &Announcement)>) {
        let offer = match source.map(|(address, announcement)| self.offer(subnet, address, announcement)) {
            Some(Ok(offer)) => Some(offer),
            Some(Err(refusal)) => {
                self.report_refusal(id, refusal);
                None
            }
            None => None,
        };
        let mut exports = lock(&self.exports);
        exports.set((subnet, id.clone()), offer);
        self.metrics.peers.get_or_create(&[("direction", "exported")]).set(exports.len() as i64);
    }

    /// The remote peers to announce, and each change in them.
    pub fn follow_imports(&self) -> Arc<Mailbox> {
        lock(&self.imports).follow()
    }

    /// The peers to offer the other site, and each change in them.
    pub(crate) fn follow_exports(&self) -> Arc<Mailbox> {
        lock(&self.exports).follow()
    }

    /// The addresses at which an exported peer can be reached, best first.
    pub(crate) fn targets(&self, id: &PeerId) -> Vec<SocketAddrV4> {
        lock(&self.exports).targets(id)
    }

    /// Whether `address` is one at which this host announces remote peers.
    pub(crate) fn is_announced_at(&self, address: Ipv4Addr) -> bool {
        lock(&self.addresses).values().any(|&own| own == address)
    }

    /// Adds or updates a remote peer. If that opens a port, the caller must accept connections on the returned
    /// listener.
    pub(crate) fn import(&self, announcement: Announcement) -> Option<PeerListener> {
        let id = announcement.peer_id();
        if let Err(refusal) = routing::inbound(&announcement, self.settings.sites) {
            self.metrics.protocol_errors.inc();
            self.report_refusal(&id, refusal);
            return None;
        }
        match self.edit_imports(|imports| imports.set(announcement)) {
            Ok(listener) => listener,
            Err(refusal) => {
                self.report_refusal(&id, refusal);
                None
            }
        }
    }

    /// Removes a remote peer, and closes its port.
    pub(crate) fn withdraw(&self, id: &PeerId) {
        self.edit_imports(|imports| imports.remove(id));
    }

    /// Records that the link is up to the gateway named `remote`.
    pub(crate) fn link_up(&self, remote: String) {
        tracing::info!(remote, site = self.settings.sites.remote, "the link is up");
        lock(&self.status).remote = Some(remote);
        lock(&self.log_throttle).reset();
        self.metrics.connected.set(1);
    }

    /// Records that the link has ended, and withdraws every remote peer.
    pub(crate) fn link_down(&self) {
        lock(&self.status).remote = None;
        self.metrics.connected.set(0);
        self.edit_imports(Imports::clear);
    }

    /// Counts and reports a link that did not come up, or that ended.
    pub(crate) fn failed(&self, error: &LinkError) {
        self.metrics.link_failures.get_or_create(&[("reason", error.label())]).inc();
        self.report_error(error.label(), error.to_string());
    }

    /// What to offer the other site for an announcement that came from `address` on `subnet`.
    fn offer(&self, subnet: Ipv4Net, address: Ipv4Addr, heard: &Announcement) -> Result<Offer, Refusal> {
        let announcement = routing::outbound(heard, self.settings.sites, &self.settings.filter)?;
        // Without this check, a forged source address could point the other site at anything that this host can reach.
        if !subnet.contains(&address) {
            return Err(Refusal::OutsideSubnet);
        }
        Ok(Offer { announcement: Arc::new(announcement), target: SocketAddrV4::new(address, heard.port) })
    }

    /// Counts a peer that does not cross the link. It is an error too, unless the refusal is routine.
    fn report_refusal(&self, id: &PeerId, refusal: Refusal) {
        self.metrics.peers_refused.get_or_create(&[("reason", refusal.label())]).inc();
        if !matches!(refusal, Refusal::Filtered | Refusal::Loop) {
            self.report_error(refusal.label(), format!("the peer {id} does not cross the link: {refusal}"));
        }
    }

    /// Keeps `message` as the last error, and logs it unless its topic was logged recently.
    fn report_error(&self, topic: &'static str, message: String) {
        let mut log_throttle = lock(&self.log_throttle);
        if log_throttle.allows(Instant::now(), topic) {
            tracing::warn!("{message}");
        }
        lock(&self.status).last_error = Some(message);
    }

    /// Changes the imported peers, and updates their gauge.
    fn edit_imports<T>(&self, edit: impl FnOnce(&mut Imports) -> T) -> T {
        let mut imports = lock(&self.imports);
        let result = edit(&mut imports);
        self.metrics.peers.get_or_create(&[("direction", "imported")]).set(imports.len() as i64);
        result
    }
}
