//! Every peer that this sidecar hears, on every network and by every protocol.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use ipnet::Ipv4Net;
use lanyard_cluster::{Change, Unlisted};
use lanyard_crds::{PeerNode, PeerNodeSpec};
use lanyard_discovery::{Peer, PeerEvent};
use lanyard_telemetry::metrics::{Gauge, Labelled, Registry, register};
use lanyard_telemetry::trace;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::TryRecvError;
use tokio_util::sync::CancellationToken;

use super::ignore::{IgnoreList, IgnoreRule};
use super::present::{PresentPeers, Sighting};
use super::spec;
use crate::net::{self, Report};

/// A follower that falls this many changes behind gets a new snapshot instead.
const BACKLOG: usize = 1024;

/// What a follower of the table is told.
#[derive(Debug)]
pub enum Update {
    /// Every present peer. It replaces whatever the follower knew.
    Snapshot(Vec<Sighting>),
    Change(Sighting),
}

/// The table that the protocols publish to, and that the local API and the reflector follow.
#[derive(Debug)]
pub struct Table {
    peers: Mutex<PresentPeers>,
    ignore_list: Mutex<IgnoreList>,
    changes: broadcast::Sender<Sighting>,
    /// From `--network`, or from the Node once the API server has answered.
    network_label: OnceLock<String>,
    /// It is cancelled once the label cannot change any more.
    label_settled: CancellationToken,
    /// How many peers each protocol has.
    counts: Labelled<Gauge, 1>,
}

impl Table {
    pub fn new(network_label: Option<String>, ignore: Vec<IgnoreRule>, registry: &mut Registry) -> Arc<Self> {
        Arc::new(Self {
            peers: Mutex::default(),
            ignore_list: Mutex::new(IgnoreList::new(ignore)),
            changes: broadcast::Sender::new(BACKLOG),
            network_label: network_label.map(OnceLock::from).unwrap_or_default(),
            label_settled: CancellationToken::new(),
            counts: register(registry, "peers_heard", "Peers in this sidecar's table"),
        })
    }

    /// Takes the label of this sidecar's Node, or `None` if it has none. One from `--network` goes before it.
    pub fn offer_network_label(&self, label: Option<&str>) {
        if let Some(label) = label {
            self.network_label.get_or_init(|| label.to_owned());
        }
        self.label_settled.cancel();
    }

    /// Whether the networks have their final names. In a cluster, they have once the Node has been read.
    pub fn is_network_label_settled(&self) -> bool {
        self.label_settled.is_cancelled()
    }

    /// Waits until the networks have their final names.
    pub async fn network_label_settled(&self) {
        self.label_settled.cancelled().await;
    }

    /// The value of `spec.network` for a subnet.
    pub fn network_name(&self, subnet: Ipv4Net) -> String {
        self.network_label.get().map_or_else(|| subnet.to_string(), |label| format!("{label}/{subnet}"))
    }

    pub fn spec(&self, sighting: &Sighting) -> PeerNodeSpec {
        let mut spec = spec::describe(&sighting.peer, &self.network_name(sighting.subnet));
        spec.presence = sighting.presence;
        spec
    }

    /// The specs of all present peers.
    pub fn specs(&self) -> Vec<PeerNodeSpec> {
        let sightings = self.lock().all();
        sightings.iter().map(|sighting| self.spec(sighting)).collect()
    }

    /// How many peers one protocol has on one subnet.
    pub fn count(&self, subnet: Ipv4Net, protocol: &'static str) -> usize {
        self.lock().count(subnet, protocol)
    }

    /// A hash by which two sidecars can tell that they ignore the same devices. It is `None` if there are no rules.
    pub fn hash_of_ignore_rules(&self) -> Option<String> {
        self.ignore_list().hash_of_rules()
    }

    /// Whether `--ignore` keeps a peer out. A protocol sends such a device no request and no credential.
    pub fn ignores(&self, peer: &Peer) -> bool {
        self.ignore_list().ignores(peer)
    }

    /// All that is heard and not listed: what the engines have refused, by their `reports`, and what is ignored.
    pub fn unlisted(&self, reports: &[Report]) -> Vec<Unlisted> {
        let mut all = net::unlisted(reports, Instant::now());
        all.extend(self.ignore_list().unlisted());
        all
    }

    /// Takes in an engine's event. This is where a trace begins.
    pub fn publish(&self, subnet: Ipv4Net, protocol: &'static str, event: PeerEvent) {
        let event = self.ignore_list().filter(subnet, protocol, event);
        let mut peers = self.lock();
        let old_len = peers.len();
        let changes = peers.hear(subnet, protocol, event);
        self.counts.get_or_create(&[("protocol", protocol)]).inc_by(peers.len() as i64 - old_len as i64);
        self.send(changes);
    }

    /// Takes in a change to a subnet's PeerNodes, which decide who keeps an id that several senders claim.
    pub fn observe(&self, subnet: Ipv4Net, change: &Change<PeerNode>) {
        let mut peers = self.lock();
        self.send(peers.observe(subnet, &self.network_name(subnet), change));
    }

    /// Forgets the PeerNodes of a subnet that is no longer watched.
    pub fn forget_stored(&self, subnet: Ipv4Net) {
        self.lock().forget_stored(subnet);
    }

    /// Tells the followers. The caller holds the lock, so that they get the changes in order.
    fn send(&self, changes: Vec<Sighting>) {
        for mut change in changes {
            let Sighting { subnet, ref peer, presence, .. } = change;
            let protocol = peer.protocol;
            let span =
                tracing::info_span!("discovery.packet", protocol, peer = peer.name, network = %subnet, ?presence);
            span.in_scope(|| tracing::debug!("a peer changed"));
            change.trace = trace::parent_of(&span);
            // Sending fails only when nobody follows the table.
            let _ = self.changes.send(change);
        }
    }

    pub fn follow(self: &Arc<Self>) -> Feed {
        Feed { table: self.clone(), changes: None }
    }

    fn ignore_list(&self) -> MutexGuard<'_, IgnoreList> {
        self.ignore_list.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, PresentPeers> {
        self.peers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A snapshot, then each change after it. A slow follower never holds up the table.
#[derive(Debug)]
pub struct Feed {
    table: Arc<Table>,
    changes: Option<broadcast::Receiver<Sighting>>,
}

impl Feed {
    /// Waits for the next update. It is safe to cancel.
    pub async fn next(&mut self) -> Update {
        if let Some(changes) = &mut self.changes
            && let Ok(change) = changes.recv().await
        {
            return Update::Change(change);
        }
        self.snapshot()
    }

    /// The next update, if there is one now.
    pub fn try_next(&mut self) -> Option<Update> {
        match self.changes.as_mut().map(broadcast::Receiver::try_recv) {
            Some(Ok(change)) => Some(Update::Change(change)),
            Some(Err(TryRecvError::Empty)) => None,
            _ => Some(self.snapshot()),
        }
    }

    fn snapshot(&mut self) -> Update {
        // Changes are sent under the same lock, so none falls between the snapshot and the subscription.
        let peers = self.table.lock();
        self.changes = Some(self.table.changes.subscribe());
        Update::Snapshot(peers.all())
    }
}

#[cfg(test)]
mod tests {
    use lanyard_discovery::PeerId;

    use super::*;

    #[tokio::test]
    async fn a_follower_that_falls_behind_starts_again_from_a_snapshot() {
        let table = Table::new(None, Vec::new(), &mut Registry::default());
        let join = |n: usize| {
            let peer = Peer::new("test", PeerId::new(&n.to_string()), "a:b".into());
            table.publish(Ipv4Net::default(), "test", PeerEvent::Present(peer.into()));
        };
        let mut feed = table.follow();
        join(0);
        assert!(matches!(feed.next().await, Update::Snapshot(peers) if peers.len() == 1));
        join(1);
        assert!(matches!(feed.next().await, Update::Change(change) if change.peer.id.as_str() == "1"));
        for n in 2..2000 {
            join(n);
        }
        assert!(matches!(feed.next().await, Update::Snapshot(peers) if peers.len() == 2000));
    }
}
