//! The baseline: a client that only writes. Its objects have PeerNodes' schema and contents, in a group of their own.

use std::time::Instant;

use anyhow::Result;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use kube::api::{ListParams, Patch, PatchParams, PostParams, WatchEvent, WatchParams};
use kube::core::Request;
use lanyard_crds::{Observer, PeerNode, PeerNodeSpec, Role, Service, labels, names};
use lanyard_e2e::{Cluster, Lab, wait_for};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

const GROUP: &str = "bare.example";
/// How many requests a crowd's baseline keeps open. A sidecar and an operator together have as many.
const AT_ONCE: usize = 32;

/// The seconds that a bare client takes to create `count` objects and write their statuses.
pub fn crowd(lab: &Lab, count: usize) -> Result<f64> {
    let cluster = Cluster::with_chart(lab)?;
    let bare = &Bare::install(&cluster)?;
    let start = Instant::now();
    let write = async |n| bare.write_status(&bare.create(n).await?).await;
    cluster.runtime.block_on(stream::iter(0..count).map(Ok).try_for_each_concurrent(AT_ONCE, write))?;
    Ok(start.elapsed().as_secs_f64())
}

/// A client that makes a sidecar's and an operator's writes, and does nothing else.
pub struct Bare {
    client: kube::Client,
    objects: Request,
}

impl Bare {
    /// Installs a copy of the PeerNode CRD, and waits until it is served.
    pub fn install(cluster: &Cluster<'_>) -> Result<Self> {
        let is_wanted = |crd: &Value| crd["spec"]["names"]["kind"] == "PeerNode";
        for crd in lanyard_crds::definitions().into_iter().filter(is_wanted) {
            cluster.apply(&crd.to_string().replace("lanyard.dev", GROUP))?;
        }
        let path = format!("/apis/{GROUP}/v1alpha1/peernodes");
        wait_for("the copy of the CRD is served", || cluster.get(&path).map(Some))?;
        Ok(Self { client: cluster.client.clone(), objects: Request::new(path) })
    }

    /// Creates the object of the peer `crowd:<n>`, and returns its name.
    pub async fn create(&self, n: usize) -> Result<String> {
        let object = peer(n);
        let bytes = serde_json::to_string(&object)?.replacen("lanyard.dev", GROUP, 1).into();
        self.client.request_text(self.objects.create(&PostParams::default(), bytes)?).await?;
        Ok(object.metadata.name.unwrap_or_default())
    }

    /// Writes a status of the size that the operator would write.
    pub async fn write_status(&self, name: &str) -> Result<()> {
        let time = "2026-01-01T00:00:00Z";
        let message = "A message about as long as the real ones.";
        let condition = |kind| {
            json!({
                "type": kind, "status": "True", "reason": "Heard", "message": message,
                "observedGeneration": 1, "lastTransitionTime": time,
            })
        };
        let patch = Patch::Merge(json!({"status": {
            "phase": "Online", "phaseSince": time, "site": "local", "address": "0:crowd:1000", "restarts": 0,
            "dnsName": "1000.crowd.local.peers.internal", "observedGeneration": 1,
            "conditions": [condition("Ready"), condition("NameConflict")],
        }}));
        let request = self.objects.patch_subresource("status", name, &PatchParams::default(), &patch)?;
        self.client.request_text(request).await?;
        Ok(())
    }

    /// Starts a watch, which gives one item for each later change.
    pub async fn watch(&self) -> Result<impl Stream<Item = kube::Result<WatchEvent<IgnoredAny>>> + use<>> {
        let list: Value = self.client.request(self.objects.list(&ListParams::default())?).await?;
        let version = list["metadata"]["resourceVersion"].as_str().unwrap_or_default();
        let request = self.objects.watch(&WatchParams::default().disable_bookmarks(), version)?;
        Ok(self.client.request_events(request).await?.boxed_local())
    }
}

/// What a sidecar would write for `crowd:<n>`.
fn peer(n: usize) -> PeerNode {
    let mut spec = PeerNodeSpec::new(format!("crowd:{n}"));
    spec.protocol = "announce".into();
    spec.id = spec.name.clone();
    spec.network = "192.168.1.0/24".into();
    spec.addresses = vec![[192, 168, 1, 40].into()];
    spec.roles = vec![Role::Source];
    spec.services = vec![Service::new("transport", 8000)];
    spec.observer = Some(Observer::new("sidecar-a1b2c3", None));
    let mut object = PeerNode::new(&names::object_name(&spec.protocol, &spec.network, &spec.id), spec);
    object.metadata.labels = Some(labels::for_peer(&object.spec, "local"));
    object
}
