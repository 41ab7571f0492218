//! GigE Vision, against Aravis's simulated camera.

use anyhow::Result;
use lanyard_crds::{Phase, Presence, Role};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::{Process, command};
use lanyard_e2e::{Cluster, Host, Lab, wait_until};

use crate::{QUICK, scenarios};

scenarios![
    an_aravis_camera_is_a_peer_with_a_name_while_it_answers,
    cameras_are_found_on_each_network_and_kept_without_broadcasts,
];

fn aravis(lab: &Lab, host: &Host, serial: &str) -> Result<Process> {
    host.enter(|| lab.start("aravis", &mut command("arv-fake-gv-camera-0.8", ["-i", "media", "-s", serial])?))
}

fn an_aravis_camera_is_a_peer_with_a_name_while_it_answers(lab: &Lab) -> Result<()> {
    const CAMERA: &str = "gige:Fake-GV01";
    const DNS_NAME: &str = "fake-gv01.gige.local.peers.internal";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let nodes = [cluster.node(&lan, 11)?, cluster.node(&lan, 12)?];
    let flags = format!("--protocols gige {QUICK}");
    let sidecars = [Sidecar::start(&cluster, &nodes[0], &flags)?, Sidecar::start(&cluster, &nodes[1], &flags)?];
    let camera = aravis(lab, &lab.host(&lan, 40)?, "GV01")?;

    let spec = cluster.wait_for_phase(CAMERA, Phase::Online)?.spec;
    assert_eq!(spec.roles, [Role::Source]);
    assert_eq!(["vendor", "model", "serial"].map(|key| &*spec.attributes[key]), ["Aravis", "Fake", "GV01"]);
    let listed = cluster.kubectl("get peernodes")?;
    assert!(listed.contains(CAMERA) && listed.contains("192.168.1.40"), "{listed}");
    operator.dns.wait_for(DNS_NAME, "192.168.1.40")?;
    operator.dns.wait_for("SRV _gvcp._udp.peers.internal", &format!("0 1 3956 {DNS_NAME}."))?;

    drop(camera);
    assert_eq!(cluster.wait_for_phase(CAMERA, Phase::Offline)?.spec.presence, Presence::Lost);
    let _moved = aravis(lab, &lab.host(&lan, 41)?, "GV01")?;
    operator.dns.wait_for(DNS_NAME, "192.168.1.41")?;
    assert_eq!(cluster.peers()?.len(), 1);
    for sidecar in sidecars {
        assert!(!sidecar.process.log().contains("dropped a datagram"), "{}", sidecar.process.log());
    }
    Ok(())
}

fn cameras_are_found_on_each_network_and_kept_without_broadcasts(lab: &Lab) -> Result<()> {
    let line = lab.lan("192.168.1")?;
    let bench = lab.lan("192.168.2")?;
    // It has no default route, which a broadcast to 255.255.255.255 must not need.
    let host = lab.host(&line, 9)?;
    host.plug("second", &bench, 9)?;
    let shielded = lab.host(&line, 40)?;
    let _kept = aravis(lab, &shielded, "A")?;
    let unplugged = aravis(lab, &lab.host(&bench, 40)?, "B")?;
    let expected = [
        "gige:Fake-A 0 192.168.1.40 3956 source gige 192.168.1.0/24",
        "gige:Fake-B 0 192.168.2.40 3956 source gige 192.168.2.0/24",
    ];
    wait_until("scan lists both", || {
        let table = host.run("lanyard-sidecar scan --protocols gige --for 2s")?;
        let rows = table.lines().skip(1).map(|row| row.split_whitespace().collect::<Vec<_>>().join(" "));
        Ok(rows.eq(expected))
    })?;

    let sidecar = Sidecar::standalone(lab, &host, "--protocols gige --peer-timeout 4s --log-level debug")?;
    sidecar.wait_for_names(&["gige:Fake-A", "gige:Fake-B"])?;
    shielded.drop_incoming("ip daddr 255.255.255.255")?;
    let answers = || sidecar.metric("lanyard_packets_received_total", &["interface=\"media\""]);
    let before = answers()?;
    wait_until("the shielded camera has outlasted its timeout", || Ok(answers()? >= before + 4))?;
    drop(unplugged);
    sidecar.wait_for_names(&["gige:Fake-A"])?;
    assert_eq!(sidecar.process.log().matches("\"presence\":\"Lost\"").count(), 1, "{}", sidecar.process.log());
    Ok(())
}
