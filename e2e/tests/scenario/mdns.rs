//! mDNS, against Avahi and python-zeroconf.

use anyhow::Result;
use lanyard_crds::{Phase, Presence, Role};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::responders::{avahi, service, zeroconf};
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::scenarios;

scenarios![real_responders_instances_are_peers_until_they_leave_or_crash, scan_lists_every_type_over_both_ip_versions];

fn real_responders_instances_are_peers_until_they_leave_or_crash(lab: &Lab) -> Result<()> {
    const CAMERA: &str = "ndi:STUDIO 1.2 (Caméra\\A)";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let node = cluster.node(&lan, 11)?;
    let studio = lab.host(&lan, 40)?;
    let services = [service(&CAMERA[4..], "_ndi._tcp", 5961, "name=mine"), service("Printer", "_ipp._tcp", 631, "a=b")];
    let crashing = avahi(lab, &studio, "studio", "use-ipv6=no", &services)?;
    let own = [service("Stage box", "_netaudio-arc._udp", 4440, "a=b")];
    let _neighbour = avahi(lab, &node, "node", "use-ipv6=no\nallow-interfaces=media", &own)?;
    let start = |host| Sidecar::start(&cluster, host, "--protocols announce,mdns");
    let second = cluster.node(&lan, 12)?;
    let sidecars = [start(&node)?, start(&node)?, start(&second)?];
    let leaving = zeroconf(lab, &lab.host(&lan, 41)?, "192.168.1.41", "Encoder", "_nmos-node._tcp", 3212)?;

    cluster.wait_for_online(3)?;
    let camera = cluster.peer(CAMERA)?.spec;
    assert_eq!(
        (&*camera.protocol, &camera.roles[..], &*camera.attributes["name"]),
        ("mdns", &[Role::Source][..], "mine")
    );
    let name = "studio-1-2-camera-a.ndi.local.peers.internal";
    operator.dns.wait_for(name, "192.168.1.40")?;
    let instance = "ndi:studio-1-2-camera-a._ndi._tcp.local.peers.internal.";
    operator.dns.wait_for("PTR _ndi._tcp.local.peers.internal", instance)?;
    operator.dns.wait_for(&format!("SRV {instance}"), &format!("0 1 5961 {name}."))?;
    operator.dns.wait_for(&format!("TXT {instance}"), "\"name=mine\"")?;
    operator
        .dns
        .wait_for("SRV _netaudio-arc._udp.peers.internal", "0 1 4440 stage-box.netaudio-arc.local.peers.internal.")?;

    // A crash is noticed only after a silence, in which the others are asked and answer, and nothing is written.
    let others = || anyhow::Ok([cluster.peer("netaudio-arc:Stage box")?, cluster.peer("nmos-node:Encoder")?]);
    let before = others()?;
    drop(crashing);
    assert_eq!(cluster.wait_for_phase(CAMERA, Phase::Offline)?.spec.presence, Presence::Lost);
    operator.dns.wait_for_absence("_ndi._tcp.local.peers.internal")?;
    assert_eq!(others()?, before);
    leaving.terminate()?;
    assert_eq!(cluster.wait_for_phase("nmos-node:Encoder", Phase::Offline)?.spec.presence, Presence::Departed);

    let _moved = avahi(lab, &lab.host(&lan, 42)?, "studio", "use-ipv6=no", &services)?;
    operator.dns.wait_for(name, "192.168.1.42")?;
    assert_eq!(cluster.peers()?.len(), 3);
    for sidecar in sidecars {
        assert!(!sidecar.process.log().contains("dropped a datagram"), "{}", sidecar.process.log());
    }
    Ok(())
}

fn scan_lists_every_type_over_both_ip_versions(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let laptop = lab.host(&lan, 9)?;
    let four = lab.host(&lan, 40)?;
    let six = lab.host(&lan, 41)?;
    six.run("ip address flush dev media scope global")?;
    six.run("ip address add fd00::41/64 dev media nodad")?;
    let _four = avahi(lab, &four, "four", "use-ipv6=no", &[service("Printer", "_ipp._tcp", 631, "a=b")])?;
    let _six = avahi(lab, &six, "six", "use-ipv4=no", &[service("Dome", "_rtsp._tcp", 554, "path=/live")])?;
    let rows = |flags: &str| {
        let table = laptop.run(&format!("lanyard-sidecar scan --protocols mdns --for 2s {flags}"))?;
        let first_columns = |row: &str| row.split_whitespace().take(5).collect::<Vec<_>>().join(" ");
        let rows: Vec<String> = table.lines().skip(1).map(first_columns).collect();
        anyhow::Ok(rows)
    };
    let printer = "ipp:Printer 0 192.168.1.40 631 -";
    let dome = "rtsp:Dome 0 fd00::41 554 source";
    wait_until("every type is listed", || Ok(rows("--mdns-types all")? == [printer, dome]))?;
    wait_until("only the media types are, by default", || Ok(rows("")? == [dome]))
}
