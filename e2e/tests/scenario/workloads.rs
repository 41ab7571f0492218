//! PeerWorkloads against a real API server. No controller manager runs, so their Deployments have no pods.

use std::time::Duration;

use anyhow::{Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::browser::Browser;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, mdns_packet, static_camera};
use lanyard_e2e::workloads::{deployments_of, workload};
use lanyard_e2e::{Cluster, Lab, wait_for, wait_until};
use serde_json::{Value, json};

use crate::doctor::diagnosis;
use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![
    a_device_keeps_its_one_deployment_through_a_reboot_a_restart_and_an_outage,
    limits_and_refusals_show_in_the_status_and_hold_up_no_other_workload,
];

const VALUES: &str = "--set workloads.namespaces={default}";
const FLAGS: &str = "--workload-namespaces default";

fn wait_for_deployments(cluster: &Cluster<'_>, workload: &str, count: usize) -> Result<Vec<Value>> {
    wait_for(&format!("{workload} has {count} Deployments"), || {
        let found = deployments_of(cluster, workload)?;
        ensure!(found.len() == count, "it has {}", found.len());
        Ok(Some(found))
    })
}

/// Waits until the counts and the conditions of a workload, as one line, have `expected` in them.
fn wait_for_status(cluster: &Cluster<'_>, workload: &str, expected: &str) -> Result<()> {
    let path = "{.status.matchingPeers}/{.status.deployments}/{.status.conditions[*]['reason','message']}";
    wait_until(&format!("the status of {workload} has {expected:?}"), || {
        let status = cluster.kubectl(&format!("get peerworkload {workload} -o jsonpath={path}"))?;
        ensure!(status.contains(expected), "it is {status}");
        Ok(true)
    })
}

fn a_device_keeps_its_one_deployment_through_a_reboot_a_restart_and_an_outage(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::with_values(lab, VALUES)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, FLAGS)?;
    let protocols = format!("--protocols announce,mdns {QUICK}");
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &protocols)?;
    cluster.apply(&object("Device", "dome", "match: [{cidr: 192.168.1.40}]"))?;
    cluster.apply(&workload("record", json!({"gracePeriod": " 1H "})))?;
    wait_for_status(&cluster, "record", "0/0/NoPeers")?;

    // The camera speaks two protocols.
    let host = lab.host(&lan, 40)?;
    let packets = vec![mdns_packet("$(HOME) dome", "_rtsp._tcp", lan.ip(40)?, 554)?, Device::new("cam:dome").packet()];
    let switch_on = || Announcing::packets(Duration::from_secs(1), &host, packets.clone());
    let camera = switch_on()?;
    cluster.wait_for_online(2)?;
    let first = wait_for("the pod has the camera's stream", || {
        let deployment = wait_for_deployments(&cluster, "record", 1)?.remove(0);
        Ok(Some(deployment).filter(|deployment| deployment.to_string().contains("rtsp://")))
    })?;
    let pod = &first["spec"]["template"]["spec"];
    let env = pod["containers"][0]["env"].as_array().unwrap();
    let values: Vec<&str> = env.iter().map(|variable| variable["value"].as_str().unwrap()).collect();
    assert_eq!(values[0], "rtsp:$$(HOME) dome");
    let url = "rtsp://192.168.1.40:554/live";
    assert_eq!(
        values[2..],
        ["home-dome.rtsp.local.peers.internal", "192.168.1.40", "554", url, &url[7..], "$(PEER_URL)"]
    );
    assert_eq!(first["metadata"]["labels"]["lanyard.dev/peer"], values[1]);
    assert_eq!(first["metadata"]["ownerReferences"][0]["kind"], "PeerWorkload");
    assert!(pod["affinity"].to_string().contains("network.lanyard.dev/192.168.1.0-24"));
    wait_for_status(&cluster, "record", "1/1/PodsNotReady")?;
    assert!(cluster.kubectl("events --for peerworkload/record")?.contains("Created"));

    // It reboots. Meanwhile the observer, the operator and the API server are all replaced.
    drop(camera);
    wait_for_status(&cluster, "record", "0/1/NoPeers")?;
    drop((sidecar, operator));
    cluster.kill_api_server();
    cluster.start_api_server()?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 12)?, &protocols)?;
    let operator = Operator::start(&cluster, FLAGS)?;
    let camera = switch_on()?;
    cluster.wait_for_online(2)?;
    wait_for_status(&cluster, "record", "1/1/")?;
    assert_eq!(wait_for_deployments(&cluster, "record", 1)?, std::slice::from_ref(&first));

    // Nobody can make two pods of it. Once its pod is Ready, so is the workload.
    let name = first["metadata"]["name"].as_str().unwrap();
    cluster.kubectl(&format!("label deployment {name} team=news"))?;
    cluster.kubectl(&format!("scale deployment {name} --replicas 2"))?;
    cluster.kubectl(&format!("wait deployment {name} --for jsonpath={{.spec.replicas}}=1 --timeout 90s"))?;
    let current = deployments_of(&cluster, "record")?.remove(0);
    assert_eq!(current["metadata"]["labels"]["team"], "news");
    let generation = &current["metadata"]["generation"];
    let status =
        json!({"status": {"observedGeneration": generation, "replicas": 1, "updatedReplicas": 1, "readyReplicas": 1}});
    cluster.kubectl(&format!("patch deployment {name} --subresource status --type merge -p {status}"))?;
    let page = Browser::open(lab, &format!("http://{}", operator.page))?;
    page.wait_for_text("#workload-rows", "default/record AllReady Peers with a Ready pod: 1 of 1. 1 1 of 1 Ready")?;
    assert!(cluster.lanyard("tree")?.1.contains("default/record: AllReady"));
    let columns = cluster.kubectl("get pw --no-headers")?;
    assert!(columns.split_whitespace().take(5).eq(["record", "1", "1", "1", "AllReady"]), "{columns}");

    cluster.kubectl(r#"patch peerworkload record --type merge -p {"spec":{"gracePeriod":"1s"}}"#)?;
    // Even with hardly any grace, an outage that outlasts the leadership deletes nothing.
    cluster.kill_api_server();
    wait_until("the operator has stopped leading", || Ok(operator.metric("lanyard_leader", &[])? == 0))?;
    cluster.start_api_server()?;
    cluster.apply(&workload("second", json!({})))?;
    wait_for_deployments(&cluster, "second", 1)?;
    let kept = deployments_of(&cluster, "record")?.remove(0)["metadata"].take();
    assert_eq!((&kept["uid"], &kept["deletionTimestamp"]), (&first["metadata"]["uid"], &Value::Null));

    drop(camera);
    cluster.wait_for_phase("cam:dome", Phase::Offline)?;
    cluster.kubectl(&format!("wait deployment {name} --for jsonpath={{.metadata.deletionTimestamp}} --timeout 90s"))?;
    Ok(())
}

fn limits_and_refusals_show_in_the_status_and_hold_up_no_other_workload(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, VALUES)?;
    let crd = cluster.kubectl("get crd peerworkloads.lanyard.dev -o yaml")?;
    cluster.kubectl("delete crd peerworkloads.lanyard.dev")?;
    let operator = Operator::start(&cluster, FLAGS)?;
    cluster.create_all((0..40).map(static_camera))?;
    cluster.wait_for_online(40)?;
    cluster.kubectl(&format!("create -f {}", lab.write("crd.yaml", crd)?))?;
    cluster.kubectl("wait --for=condition=Established crd --all")?;

    let misspelled = json!({"spec": {"containers": [{"name": "app", "image": "none", "argz": []}]}});
    cluster.apply(&workload("misspelled", json!({"template": misspelled})))?;
    cluster.apply(&workload("empty", json!({"template": {"spec": "none"}})))?;
    cluster.apply(&workload("slow", json!({"gracePeriod": "soon"})))?;
    cluster.apply(&workload("few", json!({"maxPeers": 3})))?;
    cluster.apply(&workload("elsewhere", json!({})).replace("default", "kube-public"))?;
    wait_for_status(&cluster, "misspelled", "unknown field \"spec.template.spec.containers[0].argz\"")?;
    wait_for_status(&cluster, "empty", "spec.template: spec must be a map")?;
    wait_for_status(&cluster, "slow", "spec.gracePeriod: write a duration")?;
    wait_for_status(&cluster, "elsewhere -n kube-public", "NamespaceNotAllowed")?;
    wait_for_status(&cluster, "few", "40/3/TooManyPeers")?;
    let few = wait_for_deployments(&cluster, "few", 3)?;
    let as_operator = "--as system:serviceaccount:lanyard:lanyard-operator";
    assert!(cluster.kubectl(&format!("auth can-i create deployments -n kube-public {as_operator}")).is_err());
    let faults = ["FAULT workloads The PeerWorkload default/empty is not Ready", "raise its spec.maxPeers"];
    diagnosis(&cluster, "", 1, &faults)?;
    let page = Browser::open(lab, &format!("http://{}", operator.page))?;
    page.wait_for_text("#problems", "The PeerWorkload default/few is not Ready. maxPeers is 3.")?;

    cluster.kubectl(r#"patch peerworkload few --type merge -p {"spec":{"maxPeers":1}}"#)?;
    wait_for_status(&cluster, "few", "maxPeers is 1.")?;
    assert_eq!(deployments_of(&cluster, "few")?, few);

    // No controller manager runs here, and a quota counts only once it has a status.
    cluster.kubectl("create quota full --hard count/deployments.apps=3")?;
    let full = json!({"count/deployments.apps": "3"});
    let status = json!({"status": {"hard": full, "used": full}});
    cluster.kubectl(&format!("patch quota full --subresource status --type merge -p {status}"))?;
    wait_until("the quota is in force", || {
        Ok(cluster.kubectl("create deployment a --image a --dry-run=server").is_err())
    })?;
    cluster.apply(&workload("misspelled", json!({})))?;
    wait_for_status(&cluster, "misspelled", "exceeded quota")?;
    cluster.kubectl("delete quota full")?;
    wait_for_status(&cluster, "misspelled", "40/40/PodsNotReady")
}
