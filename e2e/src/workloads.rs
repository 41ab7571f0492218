//! PeerWorkloads in the namespace `default`.

use anyhow::Result;
use serde_json::{Value, json};

use crate::Cluster;

/// The pod template of a [`workload`].
pub fn template() -> Value {
    let env = json!([{"name": "SOURCE", "value": "$(PEER_URL)"}]);
    json!({"spec": {"containers": [{"name": "app", "image": "none", "env": env}]}})
}

/// The manifest of a PeerWorkload that selects every peer. The fields of `changes` replace those of its spec.
pub fn workload(name: &str, changes: Value) -> String {
    let selector = json!({"matchExpressions": [{"key": "lanyard.dev/protocol", "operator": "Exists"}]});
    let mut spec = json!({"selector": selector, "template": template()});
    for (field, value) in changes.as_object().into_iter().flatten() {
        spec[field] = value.clone();
    }
    let metadata = json!({"name": name, "namespace": "default"});
    json!({"apiVersion": "lanyard.dev/v1alpha1", "kind": "PeerWorkload", "metadata": metadata, "spec": spec})
        .to_string()
}

/// A workload's Deployments, by name.
pub fn deployments_of(cluster: &Cluster<'_>, workload: &str) -> Result<Vec<Value>> {
    let mut list = cluster.json("/apis/apps/v1/namespaces/default/deployments")?;
    let mut all: Vec<Value> = serde_json::from_value(list["items"].take())?;
    all.retain(|deployment| deployment["metadata"]["labels"]["lanyard.dev/workload"] == workload);
    Ok(all)
}
