//! What the drivers and the link share.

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
use crate::imports::{Door, Imports};
use crate::mailbox::{Mailbox, lock};
use crate::metrics::Metrics;
use crate::routing::{self, Filter, Refusal, Sites};

/// Each kind of trouble is logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct Settings {
    /// This gateway's name, for the other end's messages.
    pub name: String,
    pub sites: Sites,
    pub filter: Filter,
    /// The ports that remote peers are offered on.
    pub ports: RangeInclusive<u16>,
}

/// How the link is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The other gateway's name, while the link is up.
    pub remote: Option<String>,
    pub imported: usize,
    pub exported: usize,
    /// It stays after the link has recovered.
    pub last_error: Option<String>,
}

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

    pub fn status(&self) -> Status {
        let (imported, exported) = (lock(&self.imports).len(), lock(&self.exports).len());
        Status { imported, exported, ..lock(&self.status).clone() }
    }

    /// Says where this host is on a network, if it is on it.
    pub fn set_address(&self, subnet: Ipv4Net, address: Option<Ipv4Addr>) {
        match address {
            Some(address) => lock(&self.addresses).insert(subnet, address),
            None => lock(&self.addresses).remove(&subnet),
        };
    }

    /// Takes in a change in a peer on one of this site's networks: where it speaks from and what it says, or `None`.
    pub fn heard(&self, subnet: Ipv4Net, id: &PeerId, source: Option<(Ipv4Addr, &Announcement)>) {
        let offer = |(address, heard): (Ipv4Addr, &Announcement)| {
            let announcement = routing::outbound(heard, self.settings.sites, &self.settings.filter)?.into();
            // Otherwise one forged source address could point the other site at anything that this host can route to.
            let target = subnet.contains(&address).then_some(SocketAddrV4::new(address, heard.port));
            Ok(Offer { announcement, target: target.ok_or(Refusal::OffLink)? })
        };
        let offer = source.map(offer).and_then(|offer| offer.inspect_err(|&refusal| self.refused(id, refusal)).ok());
        let mut exports = lock(&self.exports);
        exports.set((subnet, id.clone()), offer);
        self.metrics.peers.get_or_create(&[("direction", "exported")]).set(exports.len() as i64);
    }

    /// The remote peers to announce, and each change in them.
    pub fn follow_imports(&self) -> Arc<Mailbox> {
        lock(&self.imports).follow()
    }

    pub(crate) fn follow_exports(&self) -> Arc<Mailbox> {
        lock(&self.exports).follow()
    }

    pub(crate) fn targets(&self, id: &PeerId) -> Vec<SocketAddrV4> {
        lock(&self.exports).targets(id)
    }

    pub(crate) fn is_announced_at(&self, address: Ipv4Addr) -> bool {
        lock(&self.addresses).values().any(|&own| own == address)
    }

    pub(crate) fn import(&self, announcement: Announcement) -> Option<Door> {
        let id = announcement.peer_id();
        let checked = routing::inbound(&announcement, self.settings.sites)
            .inspect_err(|_| _ = self.metrics.protocol_errors.inc());
        let result = checked.and_then(|()| self.edit_imports(|imports| imports.set(announcement)));
        result.inspect_err(|&refusal| self.refused(&id, refusal)).ok().flatten()
    }

    pub(crate) fn withdraw(&self, id: &PeerId) {
        self.edit_imports(|imports| imports.remove(id));
    }

    pub(crate) fn link_up(&self, remote: String) {
        tracing::info!(remote, site = self.settings.sites.remote, "the link is up");
        lock(&self.status).remote = Some(remote);
        lock(&self.log_throttle).reset();
        self.metrics.connected.set(1);
    }

    pub(crate) fn link_down(&self) {
        lock(&self.status).remote = None;
        self.metrics.connected.set(0);
        self.edit_imports(Imports::clear);
    }

    pub(crate) fn failed(&self, error: &LinkError) {
        self.metrics.link_failures.get_or_create(&[("reason", error.label())]).inc();
        self.complain(error.label(), error.to_string());
    }

    fn refused(&self, id: &PeerId, refusal: Refusal) {
        self.metrics.peers_refused.get_or_create(&[("reason", refusal.label())]).inc();
        if !matches!(refusal, Refusal::Filtered | Refusal::Loop) {
            self.complain(refusal.label(), format!("the peer {id} does not cross the link: {refusal}"));
        }
    }

    fn complain(&self, topic: &'static str, message: String) {
        let mut log_throttle = lock(&self.log_throttle);
        if log_throttle.allows(Instant::now(), topic) {
            tracing::warn!("{message}");
        }
        lock(&self.status).last_error = Some(message);
    }

    fn edit_imports<T>(&self, edit: impl FnOnce(&mut Imports) -> T) -> T {
        let mut imports = lock(&self.imports);
        let result = edit(&mut imports);
        self.metrics.peers.get_or_create(&[("direction", "imported")]).set(imports.len() as i64);
        result
    }
}
