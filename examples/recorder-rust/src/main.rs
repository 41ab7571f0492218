//! Keeps a recorder Pod for each Ready source. Usage: lanyard-recorder NAMESPACE IMAGE

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, PostParams};
use kube::runtime::controller::{Action, Controller};
use kube::runtime::watcher::Config;
use kube::{Api, Client, Resource, ResourceExt};
use lanyard_crds::{PeerNode, Role};
use serde_json::json;

/// The annotation on a recorder Pod that says which `host:port` it records.
const SOURCE: &str = "recorder.example.com/source";

/// What every reconciliation needs: where the Pods go, and the image that they run.
struct Recorders {
    pods: Api<Pod>,
    image: String,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, namespace, image] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: lanyard-recorder NAMESPACE IMAGE".into());
    };
    let client = Client::try_default().await?;
    let recorders = Recorders { pods: Api::namespaced(client.clone(), namespace), image: image.clone() };
    let retry = |_, _: &kube::Error, _| Action::requeue(Duration::from_secs(5));
    Controller::new(Api::<PeerNode>::all(client), Config::default())
        .owns(recorders.pods.clone(), Config::default())
        .run(reconcile, retry, Arc::new(recorders))
        .for_each(async |result| {
            if let Err(error) = result {
                eprintln!("{error:?}");
            }
        })
        .await;
    Ok(())
}

/// A deleted PeerNode needs no work here: it owns its Pod, so Kubernetes removes that.
async fn reconcile(peer: Arc<PeerNode>, recorders: Arc<Recorders>) -> kube::Result<Action> {
    let name = format!("record-{}", peer.name_any());
    let existing = recorders.pods.get_opt(&name).await?;
    match (existing, source(&peer)) {
        // The source has gone, or has moved. Deleting the Pod causes another reconciliation, which can replace it.
        (Some(pod), source) if pod.annotations().get(SOURCE) != source.as_ref() => {
            recorders.pods.delete(&name, &DeleteParams::default()).await?;
        }
        (None, Some(source)) => {
            let pod = json!({
                "metadata": {
                    "name": name,
                    "annotations": {SOURCE: source},
                    "ownerReferences": [peer.controller_owner_ref(&())],
                },
                "spec": {
                    "containers": [{
                        "name": "recorder",
                        "image": recorders.image,
                        "env": [{"name": "SOURCE", "value": source}],
                    }],
                },
            });
            let pod = serde_json::from_value(pod).map_err(kube::Error::SerdeError)?;
            recorders.pods.create(&PostParams::default(), &pod).await?;
        }
        _ => {}
    }
    Ok(Action::await_change())
}

/// The peer's `host:port`, while it should be recorded.
fn source(peer: &PeerNode) -> Option<String> {
    // Ready stays true through a sidecar's restart, and the phase Online does not.
    if !peer.is_ready() || !peer.spec.roles.contains(&Role::Source) {
        return None;
    }
    let host = &peer.status.as_ref()?.dns_name;
    let port = peer.spec.reachable_services().next()?.port;
    Some(format!("{host}:{port}"))
}
