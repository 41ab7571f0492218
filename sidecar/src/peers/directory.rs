//! The cluster's PeerNodes of one protocol, for a driver that must know what other sidecars have said.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use lanyard_cluster::Mirror;
use lanyard_crds::PeerNode;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// A reader goes through every object, so changes that come closer together than this are reported as one.
const CHANGE_GAP: Duration = Duration::from_millis(200);

/// This sidecar's connection to the cluster.
#[derive(Clone)]
pub struct Connection {
    pub client: Client,
    /// This sidecar's name as an observer.
    pub observer: String,
    /// Whether it leaves the PeerNodes to another sidecar on its Node.
    pub is_standing_by: watch::Receiver<bool>,
}

/// A copy of one protocol's PeerNodes. While the API server cannot be reached, it keeps what it last knew.
#[derive(Clone, Debug)]
pub struct Directory {
    mirror: watch::Receiver<Mirror<PeerNode>>,
    /// This sidecar's name as an observer.
    me: Arc<str>,
    /// It is cancelled once the PeerNodes must be watched even by a sidecar that stands by.
    demand: CancellationToken,
    /// No change is reported before this time.
    quiet_until: Instant,
}

impl Directory {
    /// Makes a directory that stays empty, for a sidecar that has no cluster.
    pub fn empty() -> Self {
        let (_, mirror) = watch::channel(Mirror { is_synced: true, ..Mirror::default() });
        Self { mirror, me: "".into(), demand: CancellationToken::new(), quiet_until: Instant::now() }
    }

    /// Watches the PeerNodes of `protocol` whenever this sidecar does not stand by, and always after a
    /// [`demand`](Self::demand).
    pub fn follow(connection: &Connection, protocol: &str) -> Self {
        let config = Config::default().fields(&format!("spec.protocol={protocol}"));
        let (sender, mirror) = watch::channel(Mirror::default());
        let demand = CancellationToken::new();
        tokio::spawn(watch_while_needed(connection.clone(), config, demand.clone(), sender));
        Self { mirror, me: connection.observer.as_str().into(), demand, quiet_until: Instant::now() }
    }

    /// Says that the local API would not be whole without the PeerNodes.
    pub fn demand(&self) {
        self.demand.cancel();
    }

    pub fn read(&self) -> watch::Ref<'_, Mirror<PeerNode>> {
        self.mirror.borrow()
    }

    pub fn is_observed_by_another(&self, object: &PeerNode) -> bool {
        object.spec.observer.as_ref().is_some_and(|observer| observer.name != *self.me)
    }

    /// Waits until the objects have changed. It is safe to cancel.
    pub async fn changed(&mut self) {
        if Instant::now() < self.quiet_until {
            tokio::time::sleep_until(self.quiet_until).await;
        }
        if self.mirror.changed().await.is_err() {
            std::future::pending().await
        }
        self.quiet_until = Instant::now() + CHANGE_GAP;
    }
}

async fn watch_while_needed(
    mut connection: Connection,
    config: Config,
    demand: CancellationToken,
    mirror: watch::Sender<Mirror<PeerNode>>,
) {
    loop {
        let has_ended = tokio::select! {
            () = demand.cancelled() => false,
            waited = connection.is_standing_by.wait_for(|&stands_by| !stands_by) => waited.is_err(),
        };
        if has_ended {
            return;
        }
        let mut changes = lanyard_cluster::watch(Api::all(connection.client.clone()), config.clone());
        while demand.is_cancelled() || !*connection.is_standing_by.borrow_and_update() {
            tokio::select! {
                Some(change) = changes.next() => mirror.send_modify(|mirror| mirror.apply(change)),
                Ok(()) = connection.is_standing_by.changed() => {}
                else => return,
            }
        }
    }
}
