//! The baseline: a client that only writes. Its objects have PeerNodes' schema and contents, in a group of their own.

use anyhow::Result;
use futures::{Stream, StreamExt};
use kube::api::{ListParams, Patch, PatchParams, PostParams, WatchEvent, WatchParams};
use kube::core::Request;
use lanyard_crds::{Observer, PeerNode, PeerNodeSpec, Role, Service, labels, names};
use lanyard_e2e::{Cluster, wait_for};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

const GROUP: &str = "bare.example";

pub struct Bare {
    client: kube::Client,
    objects: Request,
}

impl Bare {
    pub fn install(cluster: &Cluster<'_>) -> Result<Self> {
        let is_wanted = |crd: &Value| crd["spec"]["names"]["kind"] == "PeerNode";
        for crd in lanyard_crds::definitions().into_iter().filter(is_wanted) {
            cluster.apply(&crd.to_string().replace("lanyard.dev", GROUP))?;
        }
        let path = format!("/apis/{GROUP}/v1alpha1/peernodes");
        wait_for("the copy of the CRD is served", || cluster.get(&path).map(Some))?;
        Ok(Self { client: cluster.client.clone(), objects: Request::new(path) })
    }

    /// Returns the object's name.
    pub async fn create(&self, n: usize) -> Result<String> {
        let object = peer(n);
        let bytes = serde_json::to_string(&object)?.replacen("lanyard.dev", GROUP, 1).into();
        self.client.request_text(self.objects.create(&PostParams::default(), bytes)?).await?;
        Ok(object.metadata.name.unwrap_or_default())
    }

    pub async fn write_status(&self, name: &str) -> Result<()> {
        let (time, message) = ("2026-01-01T00:00:00Z", "A message about as long as the real ones.");
        let condition = |kind| json!({"type": kind, "status": "True", "reason": "Heard", "message": message, "observedGeneration": 1, "lastTransitionTime": time});
        let patch = Patch::Merge(json!({"status": {
            "phase": "Online", "phaseSince": time, "site": "local", "address": "0:crowd:1000", "restarts": 0,
            "dnsName": "1000.crowd.local.peers.internal", "observedGeneration": 1,
            "conditions": [condition("Ready"), condition("NameConflict")],
        }}));
        self.client
            .request_text(self.objects.patch_subresource("status", name, &PatchParams::default(), &patch)?)
            .await?;
        Ok(())
    }

    /// One item for each change from now on.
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
    (spec.protocol, spec.id, spec.network) = ("announce".into(), spec.name.clone(), "192.168.1.0/24".into());
    (spec.addresses, spec.roles) = (vec![[192, 168, 1, 40].into()], vec![Role::Source]);
    (spec.services, spec.observer) =
        (vec![Service::new("transport", 8000)], Some(Observer::new("sidecar-a1b2c3", None)));
    let mut object = PeerNode::new(&names::object_name(&spec.protocol, &spec.network, &spec.id), spec);
    object.metadata.labels = Some(labels::for_peer(&object.spec, "local"));
    object
}
