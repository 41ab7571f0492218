//! Nodes' network labels, and pods with `lanyard.dev/near`, against a real API server.

use anyhow::{Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::plant::PlantNode;
use lanyard_e2e::tenant::kubeconfig_of_pod;
use lanyard_e2e::{Cluster, Lab, programs, wait_for, wait_until};
use serde_json::{Value, json};

use crate::doctor::diagnosis;
use crate::injection::webhook_endpoint;
use crate::operator::object;
use crate::pods::pod;
use crate::scenarios;

scenarios![
    node_labels_follow_interfaces_and_outlast_a_restart_and_only_the_operator_sets_them,
    a_pod_gets_its_peers_networks_or_waits_for_them_or_is_refused,
];

const AS_OPERATOR: &str = "--as system:serviceaccount:lanyard:lanyard-operator";

fn wait_for_networks(cluster: &Cluster<'_>, expected: &[&str]) -> Result<()> {
    wait_until(&format!("the Node has the networks {expected:?}"), || {
        let node = cluster.json("/api/v1/nodes/node-11")?;
        let keys = node["metadata"]["labels"].as_object().into_iter().flatten().map(|(key, _)| key);
        let networks: Vec<&str> = keys.filter_map(|key| key.strip_prefix("network.lanyard.dev/")).collect();
        ensure!(networks == expected, "it has {networks:?}");
        Ok(true)
    })
}

fn node_labels_follow_interfaces_and_outlast_a_restart_and_only_the_operator_sets_them(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, "--set sidecar.namespaces={default}")?;
    let tenant = kubeconfig_of_pod(&cluster, "default/app", "app", "node-11")?;
    cluster.kubectl("label node node-11 network.lanyard.dev/by-hand=manual")?;
    let _operator = Operator::start(&cluster, "--node-labels")?;
    let mut node = PlantNode::start(&cluster, &lab.lan("192.168.1")?, 11, "--interface extra")?;
    wait_for_networks(&cluster, &["192.168.1.0-24", "by-hand"])?;
    node.host.plug("extra", &lab.lan("10.9.0")?, 11)?;
    wait_for_networks(&cluster, &["10.9.0.0-24", "192.168.1.0-24", "by-hand"])?;

    // The restart writes nothing, so the one write is that for the interface.
    let writes = cluster.writes_of("nodes")?;
    node.stop_observer()?;
    node.start_observer(&cluster)?;
    node.host.run("ip link set extra down")?;
    wait_for_networks(&cluster, &["192.168.1.0-24", "by-hand"])?;
    assert_eq!(cluster.writes_of("nodes")?, writes + 1);

    let refusal = |line: String| cluster.kubectl(&line).map(drop).unwrap_err().to_string();
    let forge = "annotate lease node.node-11 -n lanyard --overwrite lanyard.dev/sidecar-coverage={}";
    assert!(refusal(format!("--kubeconfig {tenant} {forge}")).contains("only the Lease of its own pod"));
    assert!(
        refusal(format!("--kubeconfig {tenant} label node node-11 network.lanyard.dev/x=true")).contains("orbidden")
    );
    // `kubectl patch` reads the object first, which the operator itself may not.
    cluster.kubectl("create clusterrole reader --verb get --resource nodes,pods")?;
    cluster
        .kubectl("create clusterrolebinding reader --clusterrole reader --serviceaccount lanyard:lanyard-operator")?;
    for (target, patch, words) in [
        ("node node-11", r#"{"spec":{"unschedulable":true}}"#, "only a Node's network labels"),
        ("node node-11", r#"{"metadata":{"labels":{"gpu":"yes"}}}"#, "only a Node's network labels"),
        ("pod app", r#"{"metadata":{"labels":{"a":"b"}}}"#, "only place a pod that waits"),
    ] {
        wait_until(words, || Ok(refusal(format!("patch {target} {AS_OPERATOR} -p {patch}")).contains(words)))?;
    }

    node.stop_observer()?;
    cluster.kubectl("delete lease node.node-11 -n lanyard")?;
    wait_for_networks(&cluster, &["by-hand"])?;
    let chart = programs::source("charts/lanyard");
    cluster.helm(&format!("upgrade lanyard {} --set nodeLabels.enabled=false", chart.display()))?;
    wait_until("the right is gone", || Ok(cluster.kubectl(&format!("auth can-i patch nodes {AS_OPERATOR}")).is_err()))
}

/// The keys of each term of a pod's required node affinity, without Lanyard's prefix.
fn terms(cluster: &Cluster<'_>, name: &str) -> Result<Vec<String>> {
    let pod = cluster.json(&format!("/api/v1/namespaces/default/pods/{name}"))?;
    ensure!(pod["spec"]["schedulingGates"].is_null(), "it has a gate");
    let required = &pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    let keys = |term: &Value| {
        let keys = term["matchExpressions"].as_array().into_iter().flatten().filter_map(|it| it["key"].as_str());
        keys.collect::<Vec<_>>().join(" ").replace("network.lanyard.dev/", "")
    };
    Ok(required["nodeSelectorTerms"].as_array().into_iter().flatten().map(keys).collect())
}

fn a_pod_gets_its_peers_networks_or_waits_for_them_or_is_refused(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    cluster.apply(&webhook_endpoint().to_string())?;
    cluster.kubectl("create serviceaccount default")?;
    let near = |name: &str, selector: &str| pod(name, "", json!({"lanyard.dev/near": selector}));
    let refusal = |pod: Value| cluster.apply(&pod.to_string()).map(drop).unwrap_err().to_string();
    assert!(refusal(near("early", "a=b")).contains("near.lanyard.dev"));

    let flags = format!("--place-pods --sidecar-template {}", cluster.template_file("sidecar.json")?);
    let _operator = Operator::start(&cluster, &flags)?;
    let mut gpu = near("gpu", "lanyard.dev/protocol = static\n");
    let own = json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": "gpu", "operator": "Exists"}]}]});
    gpu["spec"]["affinity"] = json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": own}});
    wait_for("the webhook answers", || cluster.apply(&gpu.to_string()).map(Some))?;
    cluster.apply(&near("waiting", "lanyard.dev/protocol=static").to_string())?;
    assert!(terms(&cluster, "waiting").is_err());
    wait_until("an Event says why", || Ok(cluster.kubectl("events --for pod/waiting")?.contains("no Ready peer")))?;
    diagnosis(&cluster, "", 1, &["warn placement The pod default/gpu waits"])?;
    assert!(refusal(near("odd", "site: lab")).contains("lanyard.dev/near: \"site: lab\" is none of"));

    cluster.apply(&object("PeerNode", "a1", "name: 'cam:a', id: a, network: 10.1.0.0/16"))?;
    assert_eq!(wait_for("the pod is placed", || terms(&cluster, "waiting").map(Some))?, ["10.1.0.0-16"]);
    assert_eq!(wait_for("the pod is placed", || terms(&cluster, "gpu").map(Some))?, ["gpu 10.1.0.0-16"]);
    diagnosis(&cluster, "", 1, &["FAULT placement No Node is near the peers of the pod default/gpu"])?;

    // One peer is on two networks, and another on a third.
    cluster.apply(&object("PeerNode", "a2", "name: 'cam:a', id: a, network: 10.2.0.0/16"))?;
    cluster.apply(&object("PeerNode", "b", "name: 'cam:b', network: truck/10.3.0.0/16"))?;
    cluster.wait_for_phase("cam:b", Phase::Online)?;
    wait_until("a new pod has all their networks", || {
        cluster.kubectl("delete pod late --ignore-not-found")?;
        cluster.apply(&near("late", "lanyard.dev/protocol").to_string())?;
        Ok(terms(&cluster, "late")? == ["10.1.0.0-16 truck-10.3.0.0-16", "10.2.0.0-16 truck-10.3.0.0-16"])
    })?;

    let mut pinned = near("pinned", "lanyard.dev/protocol");
    pinned["spec"]["nodeName"] = json!("wrong");
    cluster.apply(&pinned.to_string())?;
    cluster.apply("apiVersion: v1\nkind: Node\nmetadata: {name: right}")?;
    cluster.kubectl("label node right network.lanyard.dev/10.2.0.0-16=a network.lanyard.dev/truck-10.3.0.0-16=a")?;
    diagnosis(&cluster, "", 1, &["FAULT placement The pod default/pinned is on wrong"]).map(drop)
}
