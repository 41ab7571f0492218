//! Devices, and the other things that make an inventory last.

use std::time::Duration;

use anyhow::{Result, ensure};
use kube::ResourceExt;
use lanyard_crds::{Phase, names};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, mdns_packet};
use lanyard_e2e::process::{command, output};
use lanyard_e2e::prometheus::Prometheus;
use lanyard_e2e::{Cluster, Lab, media, programs, wait_until};
use serde_json::Value;

use crate::doctor::{NO_WEBHOOK, diagnosis};
use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![
    a_spare_takes_over_the_name_and_the_service_of_a_camera_that_an_alert_names,
    a_first_inventory_is_declared_and_its_labels_outlast_the_peers,
    devices_are_checked_when_applied_and_are_optional,
    an_ignored_device_is_named_and_a_stand_in_can_be_deleted,
];

const SECOND: Duration = Duration::from_secs(1);

fn wait_for_events(cluster: &Cluster<'_>, device: &str, texts: &[&str]) -> Result<()> {
    wait_until(&format!("the Events say {texts:?}"), || {
        let events = cluster.kubectl(&format!("events --for device/{device}"))?;
        ensure!(texts.iter().all(|text| events.contains(text)), "{events}");
        Ok(true)
    })
}

fn a_spare_takes_over_the_name_and_the_service_of_a_camera_that_an_alert_names(lab: &Lab) -> Result<()> {
    const NAME: &str = "studio-a-wide.peers.internal";
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let lan = lab.lan("192.168.1")?;
    let leader = Operator::start(&cluster, "")?;
    leader.process.wait_for_log("leadership changed")?;
    let follower = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &format!("{QUICK} --protocols onvif,mdns"))?;
    let prometheus = Prometheus::start(lab, &[leader.http, follower.http])?;

    let manifest = std::fs::read_to_string(programs::source("examples/device.yaml"))?;
    cluster.apply(&manifest.replace(r#"attributes: {serial: "X123"}"#, "name: Wide"))?;
    let mut waiting = cluster.tool("kubectl", "wait --for=condition=Ready device/studio-a-wide --timeout 90s")?;
    let waiting = lab.start("wait", &mut waiting)?;
    prometheus.wait_for_alerts("LanyardDeviceDown", &["The Device studio-a-wide is down"])?;
    assert!(follower.dns.dig(NAME)?.contains("NXDOMAIN"));

    let host = lab.host(&lan, 41)?;
    let _camera = media::camera(lab, &host, "192.168.1.41", "Wide", "secret")?;
    waiting.wait_for_log("condition met")?;
    follower.dns.wait_for(NAME, "192.168.1.41")?;
    prometheus.wait_for_alerts("LanyardDeviceDown", &[])?;
    let doctor = format!("--dns-server {}", follower.dns.0);
    diagnosis(&cluster, &format!("studio-a-wide {doctor}"), 0, &["The Device studio-a-wide is Ready"])?;

    host.run("ip link set media down")?;
    prometheus.wait_for_alerts("LanyardDeviceDown", &["studio-a-wide"])?;
    follower.dns.wait_for_absence(NAME)?;
    cluster.wait_for_endpoints("studio-a-wide", &[])?;
    diagnosis(&cluster, &doctor, 1, &["The Device studio-a-wide has been down for", "doctor 192.168.1.41"])?;
    diagnosis(&cluster, &format!("{NAME} {doctor}"), 1, &["it fell silent", "FAULT Device"])?;
    assert_eq!(cluster.lanyard("resolve studio-a-wide")?.0, 1);

    let spare = mdns_packet("Spare 2", "_rtsp._tcp", lan.ip(42)?, 8554)?;
    let _spare = Announcing::packets(SECOND, &lab.host(&lan, 42)?, vec![spare])?;
    follower.dns.wait_for(NAME, "192.168.1.42")?;
    follower.dns.wait_for(&format!("_rtsp._tcp.{NAME} SRV"), "0 1 8554 spare-2.rtsp.local.peers.internal.")?;
    cluster.wait_for_endpoints("studio-a-wide", &["192.168.1.42"])?;
    prometheus.wait_for_alerts("LanyardDeviceDown", &[])?;
    wait_for_events(&cluster, "studio-a-wide", &["Down", "Replaced", "from 192.168.1.41 to 192.168.1.42"])?;
    assert_eq!(cluster.lanyard("streams studio-a-wide -o url")?, (0, "rtsp://192.168.1.42:8554/live\n".into()));

    // The old camera returns under a new leader, and the spare stays.
    let check = follower.dns.start_check(NAME, "192.168.1.42")?;
    leader.process.terminate()?;
    host.run("ip link set media up")?;
    cluster.kubectl("wait --for=condition=Conflict device/studio-a-wide --timeout 90s")?;
    check.end()?;
    diagnosis(&cluster, &doctor, 0, &["Another machine matches", "onvif:Wide at 192.168.1.41"])?;

    let dashboard = std::fs::read_to_string(programs::source("charts/lanyard/files/dashboard.json"))?;
    let dashboard: Value = serde_json::from_str(&dashboard)?;
    let panel = dashboard["panels"].as_array().unwrap().iter().find(|panel| panel["type"] == "state-timeline").unwrap();
    let expression = panel["targets"][0]["expr"].as_str().unwrap();
    let rows = prometheus.query(&expression.replace("$__rate_interval", "5s").replace("$__range", "1h"))?;
    assert!(matches!(&rows[..], [row] if row["metric"]["device"] == "studio-a-wide"), "{rows:?}");

    cluster.kubectl("delete device studio-a-wide")?;
    follower.dns.wait_for_absence(NAME)?;
    cluster.wait_for_endpoints("studio-a-wide", &[])?;
    assert!(!follower.get("/metrics")?.contains("studio-a-wide"));
    Ok(())
}

fn a_first_inventory_is_declared_and_its_labels_outlast_the_peers(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "--retention 1s")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &format!("{QUICK} --protocols announce,mdns"))?;
    let start_camera = |number| {
        let packets = vec![Device::new("cam:On").packet(), mdns_packet("Dome", "_rtsp._tcp", lan.ip(number)?, 554)?];
        Announcing::packets(SECOND, &lab.host(&lan, number)?, packets)
    };
    let camera = start_camera(41)?;
    let scope = Announcing::start(&lab.host(&lan, 50)?, &[Device::new("lab:scope")])?;
    cluster.wait_for_online(3)?;
    cluster.kubectl(&format!("label peernode {} bench=yes", cluster.peer("lab:scope")?.name_any()))?;

    let (code, inventory) = cluster.lanyard("declare --all")?;
    assert_eq!((code, inventory.matches("kind: Device").count()), (0, 2), "{inventory}");
    assert_eq!(cluster.apply(&inventory)?.matches("created").count(), 2);
    cluster.kubectl("wait --for=condition=Ready device/dome device/scope")?;
    cluster.kubectl("label device dome owner=news")?;
    cluster.kubectl("delete device scope")?;
    cluster.create_service("news", "owner=news")?;
    cluster.wait_for_endpoints("news", &["192.168.1.41", "192.168.1.41"])?;
    assert_eq!(cluster.lanyard("peers -l owner=news -o name")?.1.lines().count(), 2);
    for (line, code, text) in [
        ("devices -l owner", 0, "dome   Ready"),
        ("tree -l owner=news", 0, "Device dome"),
        ("resolve DOME.peers.internal.", 0, "IP:        192.168.1.41"),
        ("declare 192.168.1.41 Wide", 0, "belongs to the Device dome"),
        ("declare on", 0, "name: \"on\""),
        ("declare nobody wide", 1, "No peer is nobody"),
        ("declare --all -l owner", 1, "as already declared"),
    ] {
        let outcome = cluster.lanyard(line)?;
        assert!(outcome.0 == code && outcome.1.contains(text), "{line}: {outcome:?}");
    }

    // The scope falls silent first, so its retention has ended by the time that the camera's has.
    drop(scope);
    cluster.wait_for_phase("lab:scope", Phase::Offline)?;
    drop(camera);
    wait_until("the camera's PeerNodes are deleted", || Ok(cluster.peers()?.len() == 1))?;
    let labels = cluster.peer("lab:scope")?.labels().clone();
    assert!(labels.contains_key("bench") && !labels.contains_key("lanyard.dev/device"), "{labels:?}");
    assert!(cluster.lanyard("tree")?.1.contains("dome   Down"));

    let _camera = start_camera(77)?;
    operator.dns.wait_for("dome.peers.internal", "192.168.1.77")?;
    cluster.wait_for_endpoints("news", &["192.168.1.77", "192.168.1.77"])?;
    wait_for_events(&cluster, "dome", &["from 192.168.1.41 to 192.168.1.77"])
}

fn devices_are_checked_when_applied_and_are_optional(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    for (name, spec, message) in [
        ("a", "", "spec.match: Required"),
        ("a", "match: []", "at least 1 items"),
        ("a", "match: [{}]", "at least 1 properties"),
        ("a", "match: [{attributes: {}}]", "at least 1 properties"),
        ("a", "match: [{name: ' '}]", "spec.match[0].name"),
        ("a", "match: [{name: null}]", "at least 1 properties"),
        ("a", "match: [{serial: X1}]", "unknown field"),
        ("a", "match: [{cidr: 10.0.0/24}]", "must be a subnet or an address"),
        ("a.b", "match: [{name: a}]", "one DNS label"),
    ] {
        let refusal = cluster.apply(&object("Device", name, spec)).unwrap_err().to_string();
        assert!(refusal.contains(message), "{spec}: {refusal}");
    }

    cluster.kubectl("create clusterrolebinding reader --clusterrole lanyard-view --user reader")?;
    cluster.kubectl("create clusterrolebinding editor --clusterrole lanyard-edit --user editor")?;
    for (user, action, is_allowed) in [
        ("reader", "watch peernodes", true),
        ("reader", "get devices", true),
        ("reader", "create devices", false),
        ("editor", "delete devices", true),
        ("editor", "patch sites", true),
        ("editor", "patch peernodes", false),
    ] {
        assert_eq!(cluster.kubectl(&format!("auth can-i {action} --as {user}")).is_ok(), is_allowed, "{user} {action}");
    }

    cluster.kubectl("delete crd devices.lanyard.dev")?;
    let operator = Operator::start(&cluster, "")?;
    cluster.apply(&object("PeerNode", "a", "name: 'cam:a', addresses: [10.0.0.1]"))?;
    operator.dns.wait_for("a.cam.local.peers.internal", "10.0.0.1")?;
    assert!(!operator.process.log().contains("WARN"), "{}", operator.process.log());
    assert_eq!((cluster.lanyard("resolve cam:a")?.0, cluster.lanyard("devices")?.0), (0, 2));

    cluster.kubectl(&format!("apply -f {}", programs::source("crds/manifests/devices.yaml").display()))?;
    cluster.kubectl("wait --for=condition=Established crd --all")?;
    wait_until("a Device is taken", || {
        Ok(cluster.apply(&object("Device", "b", "match: [{cidr: ' 10.0.0.1'}]")).is_ok())
    })?;
    operator.dns.wait_for("b.peers.internal", "10.0.0.1")
}

fn an_ignored_device_is_named_and_a_stand_in_can_be_deleted(lab: &Lab) -> Result<()> {
    const IGNORE: &str = "--ignore ndi:LAPTOP-*,192.168.1.128/25";
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let stand_in = names::object_name("announce", "192.168.1.0/24", "cam:ours");
    cluster.apply(&object("PeerNode", &stand_in, "name: 'cam:ours', addresses: [10.0.0.1]"))?;

    let node = cluster.node(&lan, 11)?;
    let sidecar = Sidecar::start(&cluster, &node, &format!("--protocols announce,mdns {IGNORE}"))?;
    let _ours = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:ours")])?;
    let _theirs = Announcing::start(&lab.host(&lan, 200)?, &[Device::new("cam:theirs")])?;
    let laptop = mdns_packet("laptop-7 (Screen)", "_ndi._tcp", lan.ip(41)?, 5961)?;
    let _laptop = Announcing::packets(SECOND, &lab.host(&lan, 41)?, vec![laptop])?;

    let doctor = format!("--dns-server {}", operator.dns.0);
    let deletion = format!("kubectl delete peernode {stand_in}");
    diagnosis(&cluster, &doctor, 0, &["2 devices ignored", "cam:theirs at 192.168.1.200", &deletion])?;
    diagnosis(&cluster, &format!("cam:ours {doctor}"), 0, &[&deletion])?;
    for device in ["192.168.1.200", "cam:theirs", "theirs"] {
        diagnosis(&cluster, &format!("{device} {doctor}"), 1, &["by the rule 192.168.1.128/25", "sidecar.ignore"])?;
    }
    sidecar.wait_for_names(&["cam:ours"])?;
    sidecar.process.wait_for_log("a hand-written PeerNode has the object name")?;
    assert!(sidecar.get("/v1/unlisted")?.contains("ndi:laptop-7 (Screen)"));

    let line =
        format!("{} scan --protocols announce --for 3s {IGNORE} 2>&1", programs::path("lanyard-sidecar")?.display());
    let scanned = node.enter(|| output(&mut command("bash", ["-fc", &line])?, ""))?;
    let (listed, notes) = scanned.split_once("Heard, but not listed").unwrap();
    assert!(listed.contains("cam:ours") && !listed.contains("theirs") && notes.contains("(ignored)"), "{scanned}");

    cluster.kubectl(&format!("delete peernode {stand_in}"))?;
    operator.dns.wait_for("ours.cam.local.peers.internal", "192.168.1.40")?;
    cluster.wait_for_online(1)?;
    Ok(())
}
