//! The chart on real nodes whose pods have IPv6, and on nodes that are drained and lost.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::families::Family;
use lanyard_e2e::{Cluster, Lab, wait_until};
use serde_json::json;

use crate::doctor::diagnosis;
use crate::pods::{Installation, NAME, pod};
use crate::scenarios;

scenarios![
    everything_works_where_nodes_and_pods_have_only_ipv6,
    dns_has_both_families_and_its_replicas_stay_apart_through_a_drain,
];

fn everything_works_where_nodes_and_pods_have_only_ipv6(lab: &Lab) -> Result<()> {
    let installation = Installation::with_families(lab, &[Family::V6], "")?;
    let cluster = &installation.cluster;
    cluster.wait_for_phase("v4l2:microscope", Phase::Online)?;
    installation.add_stub_zone_from_notes()?;
    cluster.helm("test lanyard")?;

    let annotations = json!({"lanyard.dev/inject": "true", "lanyard.dev/name": "app:six", "lanyard.dev/port": "9000"});
    let mut app = pod("app", "httpd -f -p 9000", annotations);
    app["spec"]["hostNetwork"] = json!(true);
    cluster.apply(&app.to_string())?;
    cluster.wait_for_phase("app:six", Phase::Online)?;
    installation.wait_for_output("app", &format!("curl -sS -m 5 {NAME}:8000"), "the microscope")?;
    diagnosis(cluster, "", 0, &["The cluster's DNS answers for peers.internal", "ok webhook It answers"]).map(drop)
}

/// Waits until the operator's running pods are on these Nodes, one on each.
fn wait_for_replicas(cluster: &Cluster<'_>, expected: &[&str]) -> Result<()> {
    wait_until(&format!("the operator runs on {expected:?}"), || {
        let selection = "-n lanyard -l app.kubernetes.io/component=operator --field-selector status.phase=Running";
        let nodes = cluster.kubectl(&format!("get pods {selection} -o jsonpath={{..nodeName}}"))?;
        let mut nodes: Vec<&str> = nodes.split_whitespace().collect();
        nodes.sort();
        ensure!(nodes == expected, "it runs on {nodes:?}");
        Ok(true)
    })
}

fn dns_has_both_families_and_its_replicas_stay_apart_through_a_drain(lab: &Lab) -> Result<()> {
    let installation = Installation::with_families(lab, &[Family::V4, Family::V6], "")?;
    let cluster = &installation.cluster;
    let mut client = pod("client", "sleep inf", json!({}));
    client["spec"]["nodeName"] = json!("node1");
    cluster.apply(&client.to_string())?;
    let addresses = cluster.kubectl("get service lanyard-dns -n lanyard -o jsonpath={.spec.clusterIPs[*]}")?;
    assert_eq!(addresses.split(' ').map(|address| address.contains(':')).collect::<BTreeSet<_>>().len(), 2);
    for address in addresses.split(' ') {
        for transport in ["+notcp", "+tcp"] {
            installation.wait_for_output(
                "client",
                &format!("dig +short {transport} @{address} {NAME}"),
                "192.168.77.40",
            )?;
        }
    }

    wait_for_replicas(cluster, &["node1", "node2"])?;
    cluster.kubectl("drain node2 --ignore-daemonsets --pod-selector app.kubernetes.io/name=lanyard --timeout 90s")?;
    cluster.kubectl("wait pods -n lanyard --for=condition=PodScheduled=false --field-selector status.phase=Pending")?;
    diagnosis(cluster, "", 0, &["warn operator The operator runs only on node1"])?;
    cluster.kubectl("uncordon node2")?;
    wait_for_replicas(cluster, &["node1", "node2"])?;

    // This is the taint that a Node gets when it is cut off. Without a toleration of ours, a pod would stay for 300 s.
    let pods = cluster.json("/api/v1/namespaces/lanyard/pods")?;
    let replicas = pods["items"].as_array().into_iter().flatten();
    for replica in replicas.filter(|pod| pod["spec"]["serviceAccountName"] == "lanyard-operator") {
        let tolerations = replica["spec"]["tolerations"].as_array().into_iter().flatten();
        let of_loss = tolerations.filter(|toleration| toleration["key"] == "node.kubernetes.io/unreachable");
        assert_eq!(of_loss.map(|toleration| &toleration["tolerationSeconds"]).collect::<Vec<_>>(), [10]);
    }

    // A cluster of one Node has both replicas there.
    cluster.kubectl("delete node node2")?;
    cluster.kubectl("delete pods -n lanyard --field-selector spec.nodeName=node2 --force")?;
    wait_for_replicas(cluster, &["node1", "node1"])?;
    installation.wait_for_output("client", &format!("dig +short @10.96.0.53 {NAME}"), "192.168.77.40")
}
