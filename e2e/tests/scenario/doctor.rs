//! `kubectl lanyard doctor`, and each fault that it knows. Its checks of the operator's pods are in `pods.rs`.

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::{Cluster, Lab, programs, wait_for};
use serde_json::json;

use crate::operator::object;
use crate::scenarios;

scenarios![the_doctor_finds_each_fault_of_an_installation, the_doctor_finds_each_fault_of_a_network];

/// Waits for a report with this exit code and these texts. The report's whitespace is collapsed to single spaces.
pub fn diagnosis(cluster: &Cluster<'_>, flags: &str, code: i32, texts: &[&str]) -> Result<String> {
    wait_for(&format!("the doctor says {texts:?}"), || {
        let (exit_code, report) = cluster.lanyard(&format!("doctor {flags}"))?;
        let words = report.split_whitespace().collect::<Vec<_>>().join(" ");
        ensure!(
            exit_code == code && texts.iter().all(|text| words.contains(text)),
            "it exits with {exit_code}:\n{report}"
        );
        assert_eq!(words.matches("FAULT ").count() + words.matches("warn ").count(), words.matches("Fix: ").count());
        Ok(Some(words))
    })
}

/// Installs or upgrades the chart.
fn install(cluster: &Cluster<'_>, values: &str) -> Result<()> {
    let chart = programs::source("charts/lanyard").display().to_string();
    cluster.helm(&format!("upgrade --install lanyard {chart} --create-namespace --force-conflicts {values}"))?;
    Ok(())
}

/// No webhook runs here, so a cluster is healthy only without injection.
pub const NO_WEBHOOK: &str = "--set injection.enabled=false";

fn the_doctor_finds_each_fault_of_an_installation(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::empty(lab)?;
    let lan = lab.lan("192.168.1")?;
    diagnosis(&cluster, "", 1, &["The CRD peernodes.lanyard.dev is missing", "Lanyard is not installed"])?;
    install(&cluster, "")?;
    let faults = ["No operator is leading", "FAULT webhook The webhook is down", "No sidecar is running", "4 faults"];
    diagnosis(&cluster, "", 1, &faults)?;

    install(&cluster, NO_WEBHOOK)?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--node node1")?;
    let _device = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;
    let dns = format!("--dns-server {}", operator.dns.0);
    let healthy = || diagnosis(&cluster, &dns, 0, &["No faults"]);
    let faulty = |text: &str| diagnosis(&cluster, &dns, 1, &[text, "1 fault."]);
    let node = |name| {
        let labels = json!({"kubernetes.io/os": "linux"});
        json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": name, "labels": labels}})
    };
    cluster.apply(&node("node1").to_string())?;
    operator.dns.wait_for("a.cam.local.peers.internal", "192.168.1.40")?;
    healthy()?;

    cluster.apply(&node("node2").to_string())?;
    faulty("The Node node2 has no sidecar")?;
    cluster.kubectl("taint node node2 control-plane:NoSchedule")?;
    assert!(healthy()?.contains("add its taint control-plane"));

    cluster.kubectl("create deployment encoder --image none")?;
    let asks = json!({"spec": {"template": {"metadata": {"annotations": {"lanyard.dev/inject": "true"}}}}});
    cluster.kubectl(&format!("patch deployment encoder -p {asks}"))?;
    faulty("add default to the chart's sidecar.namespaces")?;
    let values = format!("{NO_WEBHOOK},sidecar.namespaces={{default}}");
    install(&cluster, &values)?;
    healthy()?;

    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/attributes";
    let patch = json!([{"op": "remove", "path": field}]);
    cluster.kubectl(&format!("patch crd peernodes.lanyard.dev --type json -p {patch}"))?;
    faulty("The CRD peernodes.lanyard.dev is stale at spec.attributes")?;
    install(&cluster, &values)?;

    cluster.apply(&object("PeerNode", "twin", "name: 'cam:a'"))?;
    faulty("0:cam:a has a name conflict")?;
    cluster.kubectl("delete peernode twin")?;

    let link = object("SiteLink", "uplink", "localSite: lab, remoteSite: truck, listen: ':7400', secretName: a");
    cluster.apply(&link)?;
    faulty("The link uplink is down")?;
    cluster.kubectl("delete sitelink uplink")?;
    healthy()?;

    let corefile = |address: &str| {
        let data = json!({"Corefile": format!("peers.internal:53 {{\n  forward . {address}\n}}\n")});
        let metadata = json!({"name": "coredns", "namespace": "kube-system"});
        cluster.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}).to_string())
    };
    corefile("10.97.0.1")?;
    faulty("The cluster's DNS forwards peers.internal to 10.97.0.1")?;
    // Nobody reads the report, as after `| head`.
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    assert_eq!(cluster.plugin(&format!("doctor {dns}"))?.stdout(writer).status()?.code(), Some(1));
    corefile(&cluster.kubectl("get service lanyard-dns -n lanyard -o jsonpath={.spec.clusterIP}")?)?;
    healthy()?;

    diagnosis(&cluster, &format!("{dns} --zone other.internal"), 1, &["does not answer for other.internal"])?;
    let restricted = format!("{dns} --namespace lanyard --kubeconfig {}", cluster.kubeconfig_for("lanyard-sidecar")?);
    diagnosis(&cluster, &restricted, 2, &["? CRDs Not checked"])?;
    drop(operator);
    diagnosis(&cluster, &dns, 1, &["No operator is leading", "does not answer for peers.internal", "2 faults"])?;
    cluster.kill_api_server();
    diagnosis(&cluster, "", 2, &["the API server is unavailable"])?;
    Ok(())
}

fn the_doctor_finds_each_fault_of_a_network(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let operator = Operator::start(&cluster, "")?;
    let empty = lab.lan("192.168.1")?;
    let pruned = lab.lan("192.168.2")?;
    let locked = lab.lan("192.168.3")?;
    let behind_a_switch = cluster.node(&pruned, 11)?;
    let key = lab.write("key", "correct horse battery staple")?;
    let sidecars = [
        Sidecar::start(&cluster, &behind_a_switch, "--node pruned")?,
        Sidecar::start(&cluster, &cluster.node(&empty, 11)?, "--node empty")?,
        Sidecar::start(&cluster, &cluster.node(&locked, 11)?, &format!("--node locked --key-file {key}"))?,
    ];
    let device = |lan| Announcing::start(&lab.host(lan, 40)?, &[Device::new("cam:a")]);
    let _devices = [device(&pruned)?, device(&locked)?];
    sidecars[0].wait_for_names(&["cam:a"])?;
    // A switch with IGMP snooping does the same once a host's membership of the group has expired.
    behind_a_switch.drop_incoming("ip daddr 224.0.0.0/4")?;

    let faults = [
        "warn hearing The sidecar on empty has never heard another host on media (192.168.1.0/24)",
        "FAULT hearing The sidecar on pruned has stopped hearing other hosts on media (192.168.2.0/24)",
        "IGMP querier",
        "announce packets are dropped as unsigned, lately from 192.168.3.40",
    ];
    let dns = format!("--dns-server {}", operator.dns.0);
    diagnosis(&cluster, &dns, 1, &faults)?;
    behind_a_switch.stop_dropping()?;
    diagnosis(&cluster, &dns, 1, &["1 fault"])?;
    Ok(())
}
