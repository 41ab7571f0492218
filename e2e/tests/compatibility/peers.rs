//! The PeerNodes that the devices of each protocol are given.

use anyhow::Result;
use kube::ResourceExt;
use lanyard_e2e::{Cluster, Lab, scenarios};
use serde_json::{Value, json};

use crate::build::Build;
use crate::compare::{items, wait_until_kept};
use crate::installation::Studio;

scenarios![the_same_devices_get_the_same_names_labels_and_specs];

fn the_same_devices_get_the_same_names_labels_and_specs(lab: &Lab) -> Result<()> {
    let studio = Studio::new(lab)?;
    let installation = studio.install(Build::Released)?;
    let released = peer_nodes(&studio.cluster)?;
    lab.write("released-peers.json", format!("{released:#}"))?;
    studio.uninstall(installation)?;

    let _installation = studio.install(Build::Current)?;
    wait_until_kept(&released, || peer_nodes(&studio.cluster))
}

/// Each PeerNode by its name, without what changes whenever a sidecar starts.
fn peer_nodes(cluster: &Cluster<'_>) -> Result<Value> {
    // The API server's own JSON is compared, since today's types could drop a field from both builds' objects.
    let list = cluster.json("/apis/lanyard.dev/v1alpha1/peernodes")?;
    let own_program = cluster.peer("encoder:studio")?.name_any();
    let mut peers = json!({});
    for object in items(&list["items"]) {
        let name = object["metadata"]["name"].as_str().unwrap_or_default();
        let mut spec = object["spec"].clone();
        spec["observer"]["name"].take();
        if name == own_program {
            spec["session"].take();
        }
        peers[name] = json!({
            "labels": object["metadata"]["labels"],
            "spec": spec,
            "address": object["status"]["address"],
            "dnsName": object["status"]["dnsName"],
            "site": object["status"]["site"],
        });
    }
    Ok(peers)
}
