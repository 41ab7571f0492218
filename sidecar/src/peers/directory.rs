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

/// A reader goes through every object, so changes that come closer together than this are told as one.
const GAP: Duration = Duration::from_millis(200);

/// Without the API server, it keeps what it last knew.
#[derive(Clone, Debug)]
pub struct Directory {
    mirror: watch::Receiver<Mirror<PeerNode>>,
    /// This sidecar's name as an observer.
    me: Arc<str>,
    quiet_until: Instant,
}

impl Directory {
    /// For a sidecar that has no cluster.
    pub fn empty() -> Self {
        let mirror = watch::channel(Mirror { is_synced: true, ..Mirror::default() }).1;
        Self { mirror, me: "".into(), quiet_until: Instant::now() }
    }

    pub fn follow(client: &Client, me: &str, protocol: &str) -> Self {
        let config = Config::default().fields(&format!("spec.protocol={protocol}"));
        let (mut changes, (sender, mirror)) =
            (lanyard_cluster::watch(Api::all(client.clone()), config), watch::channel(Mirror::default()));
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

    /// Safe to cancel.
    pub async fn changed(&mut self) {
        if Instant::now() < self.quiet_until {
            tokio::time::sleep_until(self.quiet_until).await;
        }
        if self.mirror.changed().await.is_err() {
            std::future::pending().await
        }
        self.quiet_until = Instant::now() + GAP;
    }
}
