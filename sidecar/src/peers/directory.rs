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

/// A reader goes through every object, so changes that come closer together than this are reported as one.
const CHANGE_GAP: Duration = Duration::from_millis(200);

/// A copy of one protocol's PeerNodes. While the API server cannot be reached, it keeps what it last knew.
#[derive(Clone, Debug)]
pub struct Directory {
    mirror: watch::Receiver<Mirror<PeerNode>>,
    /// This sidecar's name as an observer.
    me: Arc<str>,
    /// No change is reported before this time.
    quiet_until: Instant,
}

impl Directory {
    /// Makes a directory that stays empty, for a sidecar that has no cluster.
    pub fn empty() -> Self {
        let (_, mirror) = watch::channel(Mirror { is_synced: true, ..Mirror::default() });
        Self { mirror, me: "".into(), quiet_until: Instant::now() }
    }

    /// Starts a watch of the PeerNodes of `protocol`. `me` is this sidecar's name as an observer.
    pub fn follow(client: &Client, me: &str, protocol: &str) -> Self {
        let config = Config::default().fields(&format!("spec.protocol={protocol}"));
        let mut changes = lanyard_cluster::watch(Api::all(client.clone()), config);
        let (sender, mirror) = watch::channel(Mirror::default());
        tokio::spawn(async move {
            while let Some(change) = changes.next().await {
                sender.send_modify(|mirror| mirror.apply(change));
            }
        });
        Self { mirror, me: me.into(), quiet_until: Instant::now() }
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
