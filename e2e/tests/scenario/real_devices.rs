//! Devices that share names, say goodbye unheard, or answer in their own way. The simulation has many more orders of
//! events; these show the same rules on real sockets, down to DNS.

use std::io::{Read, Write};
use std::time::Duration;

use anyhow::Result;
use lanyard_crds::{Phase, Presence};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, mdns_packet};
use lanyard_e2e::process::command;
use lanyard_e2e::responders::{avahi, service, zeroconf};
use lanyard_e2e::sites::World;
use lanyard_e2e::{Cluster, Lab, wait_until};
use serde_json::Value;

use crate::doctor::diagnosis;
use crate::{QUICK, scenarios};

scenarios![
    namesakes_have_their_own_objects_and_names_whichever_a_sidecar_hears_first,
    namesakes_cross_a_link_as_two_peers,
    a_missed_goodbye_brings_nobody_back,
    dots_and_underscores_reach_dns,
    avahi_on_two_ports_of_one_lan_is_one_peer,
    a_device_that_answers_only_by_unicast_is_found_on_the_right_network,
    a_bare_scan_finds_what_is_there_and_names_the_rest,
    a_bare_scan_waits_for_the_beat_that_shows_two_namesakes,
];

fn namesakes_have_their_own_objects_and_names_whichever_a_sidecar_hears_first(lab: &Lab) -> Result<()> {
    const NAME: &str = "0.unnamed.local.peers.internal";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let node = cluster.node(&lan, 11)?;
    let sidecar = Sidecar::start(&cluster, &node, "")?;
    let start = |number| Announcing::start(&lab.host(&lan, number)?, &[Device::new("unnamed:0")]);
    let _first = start(50)?;
    operator.dns.wait_for(NAME, "192.168.1.50")?;
    let check = operator.dns.start_check(NAME, "192.168.1.50")?;

    let _second = start(40)?;
    let peers = cluster.wait_for_online(2)?;
    let second = peers.iter().find(|peer| peer.spec.id == "unnamed:0@192.168.1.40:8000").unwrap();
    let other_name = &second.status.as_ref().unwrap().dns_name;
    operator.dns.wait_for(other_name, "192.168.1.40")?;
    let flags = format!("192.168.1.40 --dns-server {}", operator.dns.0);
    diagnosis(&cluster, &flags, 1, &["has a name conflict", other_name, "give one of the two devices another name"])?;

    sidecar.process.terminate()?;
    node.drop_incoming("ip saddr 192.168.1.50")?;
    let sidecar = Sidecar::start(&cluster, &node, "")?;
    sidecar.endpoint_of(&second.spec.id)?;
    node.stop_dropping()?;
    let observer = sidecar.observer()?;
    wait_until("the new sidecar has taken over both", || {
        Ok(cluster.wait_for_online(2)?.iter().all(|peer| peer.spec.observer.as_ref().unwrap().name == observer))
    })?;
    operator.dns.wait_for(other_name, "192.168.1.40")?;
    check.end()
}

fn namesakes_cross_a_link_as_two_peers(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let studio = world.site(1)?;
    let truck = world.site(2)?;
    let _link = world.link(&studio, &truck, "")?;
    let hosts = [lab.host(&truck.lan, 40)?, lab.host(&truck.lan, 41)?];
    let mut devices = Vec::new();
    for host in &hosts {
        host.serve(8000, |mut stream| write!(stream, "{}", stream.local_addr()?.ip()))?;
        devices.push(Announcing::start(host, &[Device::new("unnamed:0")])?);
    }
    let viewer = lab.host(&studio.lan, 11)?;
    let sidecar = Sidecar::standalone(lab, &viewer, "")?;
    for (id, expected) in [("2:unnamed:0@192.168.1.41:8000", "192.168.1.41"), ("2:unnamed:0", "192.168.1.40")] {
        let mut reached = String::new();
        viewer.connect(sidecar.endpoint_of(id)?)?.read_to_string(&mut reached)?;
        assert_eq!(reached, expected);
    }
    Ok(())
}

fn a_missed_goodbye_brings_nobody_back(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let _observer = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let host = lab.host(&lan, 40)?;
    let device = Device::version_2("cam:a", 7);
    let announcing = Announcing::start(&host, std::slice::from_ref(&device))?;
    cluster.wait_for_online(1)?;
    // It keeps the device for longer than the time after which a sidecar would trust its own table.
    let deaf_node = cluster.node(&lan, 12)?;
    let deaf = Sidecar::start(&cluster, &deaf_node, "--peer-timeout 20s")?;
    deaf.wait_for_names(&["cam:a"])?;

    deaf_node.drop_incoming("ip saddr 192.168.1.40")?;
    drop(announcing);
    DeviceSocket::open(&host)?.send(&device.goodbye().packet())?;
    let departed = cluster.wait_for_phase("cam:a", Phase::Offline)?;
    assert_eq!(departed.spec.presence, Presence::Departed);
    deaf.wait_for_names(&[])?;
    assert_eq!(cluster.peer("cam:a")?.metadata.generation, departed.metadata.generation);
    Ok(())
}

fn dots_and_underscores_reach_dns(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--protocols all")?;
    let switcher = [service("ATEM", "_switcher_ctrl._udp", 9910, "a=b")];
    let _switcher = avahi(lab, &lab.host(&lan, 40)?, "atem", "use-ipv6=no", &switcher)?;
    let _camera = zeroconf(lab, &lab.host(&lan, 41)?, "192.168.1.41", "Cam.2.1", "_rtsp._tcp", 554)?;

    operator.dns.wait_for("cam-2-1.rtsp.local.peers.internal", "192.168.1.41")?;
    assert_eq!(cluster.peer("rtsp:Cam.2.1")?.spec.id, "cam.2.1._rtsp._tcp");
    let target = "0 1 9910 atem.switcher-ctrl.local.peers.internal.";
    for kind in ["_switcher_ctrl._udp", "_switcher-ctrl._udp"] {
        operator.dns.wait_for(&format!("SRV {kind}.local.peers.internal"), target)?;
        operator.dns.wait_for(&format!("SRV {kind}.atem.switcher-ctrl.local.peers.internal"), target)?;
    }
    Ok(())
}

fn avahi_on_two_ports_of_one_lan_is_one_peer(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let sidecar = Sidecar::standalone(lab, &lab.host(&lan, 11)?, "--protocols mdns")?;
    let computer = lab.host(&lan, 40)?;
    computer.plug("wifi", &lan, 41)?;
    for interface in ["all", "media", "wifi"] {
        computer.run(&format!("sysctl -qw net.ipv4.conf.{interface}.rp_filter=0"))?;
    }
    let _avahi = avahi(lab, &computer, "edit", "use-ipv6=no", &[service("Edit", "_ndi._tcp", 5961, "a=b")])?;
    wait_until("it has both addresses", || {
        let peers = sidecar.peers()?;
        assert!(peers.len() <= 1, "{peers:?}");
        Ok(peers.first().is_some_and(|peer| peer["addresses"].as_array().is_some_and(|all| all.len() == 2)))
    })
}

fn a_device_that_answers_only_by_unicast_is_found_on_the_right_network(lab: &Lab) -> Result<()> {
    let red = lab.lan("192.168.1")?;
    let blue = lab.lan("192.168.2")?;
    let node = lab.host(&red, 11)?;
    node.plug("blue", &blue, 11)?;
    let device = DeviceSocket::open(&lab.host(&blue, 40)?)?;
    let sidecar = Sidecar::standalone(lab, &node, "--protocols mdns --mdns-types _rtsp._tcp")?;
    let answer = mdns_packet("Dome", "_rtsp._tcp", blue.ip(40)?, 554)?;
    wait_until("the device is found", || {
        let (_, asker) = device.wait_for("it is asked", |query| query.windows(5).any(|text| text == b"_rtsp"))?;
        device.send_to(&answer, asker)?;
        Ok(!sidecar.peers()?.is_empty())
    })?;
    let networks: Vec<Value> = sidecar.peers()?.into_iter().map(|peer| peer["network"].clone()).collect();
    assert_eq!(networks, ["192.168.2.0/24"]);
    Ok(())
}

fn a_bare_scan_finds_what_is_there_and_names_the_rest(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let laptop = lab.host(&lan, 9)?;
    laptop.run("sysctl -qw net.ipv4.conf.media.rp_filter=1 net.ipv4.conf.all.rp_filter=0")?;
    let _cameras = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:第一"), Device::new("cam:second")])?;
    let services = [service("Scope", "_lxi._tcp", 80, "a=b"), service("Printer", "_ipp._tcp", 631, "a=b")];
    let _avahi = avahi(lab, &lab.host(&lan, 41)?, "lab", "use-ipv6=no", &services)?;
    let cut_short = Device::new("cam:broken").packet()[..12].to_vec();
    let _broken = Announcing::packets(Duration::from_secs(1), &lab.host(&lan, 42)?, vec![cut_short])?;
    let expected = [
        "Listening for 6s on 192.168.1.0/24, by announce, mdns, krill, gige, onvif, sap, ssdp.",
        "cam:第一 0 192.168.1.40",
        "lxi:Scope 0 192.168.1.41",
        "(truncated) 192.168.1.42 Fix: update the device's firmware",
        "(type_off) 192.168.1.41",
        "_ipp._tcp Fix: add the type to --mdns-types",
        "rp_filter is strict on media",
    ];
    wait_until("a scan says it all", || {
        let mut scan = laptop.enter(|| lab.start("scan", &mut command("lanyard-sidecar", ["scan"])?))?;
        assert!(scan.wait()?.success());
        let said = scan.log().split_whitespace().collect::<Vec<_>>().join(" ");
        anyhow::ensure!(expected.iter().all(|text| said.contains(text)), "{}", scan.log());
        Ok(true)
    })
}

fn a_bare_scan_waits_for_the_beat_that_shows_two_namesakes(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let laptop = lab.host(&lan, 9)?;
    let hosts = [lab.host(&lan, 40)?, lab.host(&lan, 41)?];
    wait_until("a scan lists both", || {
        let listener = DeviceSocket::open(&hosts[0])?;
        let mut scan = laptop.enter(|| lab.start("scan", &mut command("lanyard-sidecar", ["scan"])?))?;
        // The third round of one-shot queries shows that half of the scan's time has passed.
        let is_round = |query: &[u8]| query.starts_with(b"LY") && query.windows(4).any(|text| text == b"_ndi");
        for _ in 0..3 {
            listener.wait_for("the scan asks", is_round)?;
        }
        let start = |host| Announcing::every(Duration::from_secs(5), host, &[Device::new("unnamed:0")]);
        let _devices = [start(&hosts[0])?, start(&hosts[1])?];
        assert!(scan.wait()?.success());
        Ok(scan.log().matches("unnamed:0").count() == 2)
    })
}
