//! Backups that are restored, and Nodes that are removed.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use kube::ResourceExt;
use lanyard_crds::Phase;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, static_camera};
use lanyard_e2e::process::run;
use lanyard_e2e::{Cluster, Lab, wait_until};
use serde_json::{Value, json};

use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![
    a_restore_in_the_worst_order_keeps_every_id_and_name,
    daemons_follow_etcd_back_to_a_snapshot,
    removing_a_node_renames_no_peer,
];

/// Each Site's id, each PeerNode's DNS name and each Device's peer, once all have one.
fn assignments(cluster: &Cluster<'_>) -> Result<BTreeMap<String, Value>> {
    let mut all = BTreeMap::new();
    for item in backup(cluster)? {
        let status = &item["status"];
        let value = ["id", "peer", "dnsName"].into_iter().map(|field| &status[field]).find(|value| !value.is_null());
        ensure!(value.is_some(), "{} has no status yet", item["metadata"]["name"]);
        all.insert(format!("{} {}", item["kind"], item["metadata"]["name"]), json!(value));
    }
    Ok(all)
}

fn backup(cluster: &Cluster<'_>) -> Result<Vec<Value>> {
    let mut list: Value = serde_json::from_str(&cluster.kubectl("get devices,peernodes,sites -o json")?)?;
    Ok(serde_json::from_value(list["items"].take())?)
}

fn a_restore_in_the_worst_order_keeps_every_id_and_name(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, "")?;
    // A restore goes by the alphabet, so each object here is older than those that sort before it.
    for (kind, name, spec) in [
        ("Site", "studio", ""),
        ("Site", "annex", ""),
        ("Device", "left", "match: [{name: 'ptz:left'}]"),
        ("PeerNode", "z", "name: 'ptz:left', addresses: [10.0.0.3], siteId: 1"),
        ("PeerNode", "m", "name: 'ptz:left', addresses: [10.0.0.2], siteId: 1"),
        ("PeerNode", "a", "name: 'ptz:left', addresses: [10.0.0.1], siteId: 1"),
        ("PeerNode", "gone", "name: 'ptz:gone', addresses: [10.0.0.4], presence: Lost, observer: {name: x}"),
    ] {
        cluster.apply(&object(kind, name, spec))?;
        cluster.kubectl(&format!("wait {kind} {name} --for=jsonpath={{.status.conditions}} --timeout 60s"))?;
    }
    operator.dns.wait_for("left.ptz.studio.peers.internal", "10.0.0.3")?;
    wait_until("the operator has recorded what a backup needs", || {
        let text = json!(backup(&cluster)?).to_string();
        let count = |key: &str| text.matches(&format!("\"lanyard.dev/{key}\"")).count();
        Ok([count("seniority"), count("site-id"), count("device")] == [3, 2, 1])
    })?;
    let before = assignments(&cluster)?;
    let mut items = backup(&cluster)?;
    assert_eq!(before["\"Device\" \"left\""], "z");

    // The operator runs throughout, as it does under Velero, and sees each object come alone.
    cluster.kubectl("delete devices,peernodes,sites --all")?;
    items.retain(|item| item["metadata"]["name"] != "local");
    for item in &mut items {
        let dropped = json!({"resourceVersion": null, "uid": null, "creationTimestamp": null});
        json_patch::merge(item, &json!({"status": null, "metadata": dropped}));
        cluster.apply(&item.to_string())?;
    }
    wait_until("all is as it was", || {
        let after = assignments(&cluster)?;
        ensure!(after == before, "it is {after:?}");
        Ok(true)
    })?;
    ensure!(!operator.process.log().contains("served as gone."), "a peer that was Offline came back");

    // A copy of a Site's manifest has the annotation too.
    let mut copy = items.pop().unwrap_or_default();
    copy["metadata"]["name"] = json!("copy");
    cluster.apply(&copy.to_string())?;
    cluster.kubectl("wait site copy --for=jsonpath={.status.id}=3 --timeout 60s").map(drop)
}

fn daemons_follow_etcd_back_to_a_snapshot(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--observer node.a")?;
    let [data, snapshot] = ["etcd", "snapshot"].map(|name| lab.path(name).display().to_string());
    let restart = |cluster: &mut Cluster<'_>, meanwhile: &[String]| {
        cluster.kill_api_server();
        cluster.kill_etcd();
        meanwhile.iter().try_for_each(|line| run(line).map(drop))?;
        cluster.start_etcd()?;
        cluster.start_api_server()
    };
    restart(&mut cluster, &[format!("cp -a {data} {snapshot}")])?;

    // After the snapshot come a camera, and more revisions than the restored cluster will have for minutes.
    let host = lab.host(&lan, 40)?;
    cluster.create_all((0..150).map(static_camera))?;
    let _early = Announcing::start(&host, &[Device::new("cam:early")])?;
    let early = cluster.wait_for_phase("cam:early", Phase::Online)?;
    cluster.wait_for_online(151)?;
    restart(&mut cluster, &[format!("rm -r {data}"), format!("mv {snapshot} {data}")])?;

    let _late = Announcing::start(&host, &[Device::new("cam:late")])?;
    operator.dns.wait_for("late.cam.local.peers.internal", "192.168.1.40")?;
    operator.dns.wait_for_absence("0.cam.local.peers.internal")?;
    assert_ne!(cluster.wait_for_phase("cam:early", Phase::Online)?.uid(), early.uid());
    operator.dns.wait_for("early.cam.local.peers.internal", "192.168.1.40")
}

fn removing_a_node_renames_no_peer(lab: &Lab) -> Result<()> {
    const NAME: &str = "wide.cam.lab.peers.internal";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    cluster.apply("{apiVersion: v1, kind: Node, metadata: {name: lab-1, labels: {room: lab}}}")?;
    cluster.apply(&object("Site", "lab", "nodeSelector: {room: lab}"))?;
    let camera = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:wide")])?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &format!("--node lab-1 {QUICK}"))?;
    operator.dns.wait_for(NAME, "192.168.1.40")?;

    cluster.kubectl("delete node lab-1")?;
    sidecar.process.terminate()?;
    assert_eq!(cluster.wait_for_phase("cam:wide", Phase::Unknown)?.dns_name(), NAME);
    // A new leader never knew the Node.
    operator.process.terminate()?;
    let operator = Operator::start(&cluster, "")?;
    wait_until("it leads", || Ok(operator.metric("lanyard_leader", &[])? == 1))?;
    camera.wait_for_rounds(1)?;
    assert_eq!(operator.dns.addresses(NAME)?, "192.168.1.40");

    // A Node that is there decides, as ever.
    cluster.apply("{apiVersion: v1, kind: Node, metadata: {name: lab-1}}")?;
    operator.dns.wait_for("wide.cam.local.peers.internal", "192.168.1.40")
}
