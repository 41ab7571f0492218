//! Pods that no kubelet runs, for the sake of their tokens.

use anyhow::Result;
use serde_json::json;

use crate::cluster::{API_SERVER, Cluster, write_kubeconfig};

/// Makes a pod on a Node, and returns the path of a kubeconfig with the token that the kubelet would give it.
/// `account` is `namespace/name`.
pub fn kubeconfig_of_pod(cluster: &Cluster<'_>, account: &str, pod: &str, node: &str) -> Result<String> {
    let (namespace, account) = account.split_once('/').unwrap_or(("default", account));
    let containers = json!([{"name": "app", "image": "none"}]);
    let objects = [
        json!({"kind": "Node", "metadata": {"name": node}}),
        json!({"kind": "ServiceAccount", "metadata": {"name": account, "namespace": namespace}}),
        json!({
            "kind": "Pod",
            "metadata": {"name": pod, "namespace": namespace},
            "spec": {"nodeName": node, "serviceAccountName": account, "containers": containers},
        }),
    ];
    let items = objects.map(|mut object| {
        object["apiVersion"] = json!("v1");
        object
    });
    cluster.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string())?;
    let binding = format!("--bound-object-kind Pod --bound-object-name {pod}");
    let token = cluster.kubectl(&format!("create token {account} --namespace {namespace} {binding}"))?;
    let name = format!("pod-{}", cluster.lab.next_serial());
    write_kubeconfig(cluster.lab, &name, API_SERVER, json!({"token": token.trim()}))
}
