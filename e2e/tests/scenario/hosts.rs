//! The sidecar on the hosts that people have, with no cluster.

use std::net::TcpListener;

use anyhow::Result;
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, mdns_packet};
use lanyard_e2e::process::command;
use lanyard_e2e::{Host, Lab, programs, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::scenarios;

scenarios![
    an_alternative_name_chooses_its_interface,
    a_floating_address_is_no_network,
    each_port_in_one_subnet_is_heard_and_asked,
    two_ports_on_one_lan_hear_nothing_twice,
    a_program_is_announced_at_the_one_address_that_it_listens_on,
    two_hundred_and_fifty_six_vlans_fit_the_usual_limit_of_files,
    a_frozen_sidecar_loses_nobody,
];

/// The value of one field for each protocol and network.
fn networks(sidecar: &Sidecar, field: &str) -> Result<Vec<Value>> {
    let all: Vec<Value> = serde_json::from_str(&sidecar.get("/v1/networks")?)?;
    Ok(all.iter().map(|network| network[field].clone()).collect())
}

fn stop_filtering_by_route(host: &Host, interfaces: &[&str]) -> Result<()> {
    for interface in interfaces.iter().chain(&["all"]) {
        host.run(&format!("sysctl -qw net.ipv4.conf.{interface}.rp_filter=0"))?;
    }
    Ok(())
}

fn an_alternative_name_chooses_its_interface(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let node = lab.host(&lan, 11)?;
    node.plug("office", &lab.lan("10.1.1")?, 11)?;
    node.run("ip link property add dev media altname cameras")?;
    let _device = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;
    let sidecar = Sidecar::standalone(lab, &node, "--interface cameras")?;
    sidecar.wait_for_names(&["cam:a"])?;
    assert_eq!(networks(&sidecar, "interface")?, ["media"]);
    Ok(())
}

fn a_floating_address_is_no_network(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let node = lab.host(&lan, 11)?;
    node.run("ip address add 192.168.1.200/32 dev media")?;
    node.run("ip link add shim link media up type macvlan mode bridge")?;
    node.run("ip address add 192.168.1.223/32 dev shim")?;
    let _device = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;
    let sidecar = Sidecar::standalone(lab, &node, "")?;
    sidecar.wait_for_names(&["cam:a"])?;
    node.run("ip address delete 192.168.1.11/24 dev media")?;
    sidecar.process.wait_for_log("192.168.1.200/24")?;
    assert_eq!(networks(&sidecar, "subnet")?, ["192.168.1.0/24"]);
    Ok(())
}

fn each_port_in_one_subnet_is_heard_and_asked(lab: &Lab) -> Result<()> {
    let cables = [lab.lan("169.254.1")?, lab.lan("169.254.1")?];
    let node = lab.host(&cables[0], 1)?;
    node.plug("second", &cables[1], 2)?;
    stop_filtering_by_route(&node, &["media", "second"])?;
    let _first = Announcing::start(&lab.host(&cables[0], 40)?, &[Device::new("cam:first")])?;
    let second = DeviceSocket::open(&lab.host(&cables[1], 41)?)?;
    let sidecar = Sidecar::standalone(lab, &node, "--protocols announce,mdns")?;
    second.wait_for("the second port's camera is asked", |query| query.windows(5).any(|text| text == b"_rtsp"))?;
    second.send(&mdns_packet("second", "_rtsp._tcp", cables[1].ip(41)?, 554)?)?;
    sidecar.wait_for_names(&["cam:first", "rtsp:second"])
}

fn two_ports_on_one_lan_hear_nothing_twice(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let hosts = [lab.host(&lan, 11)?, lab.host(&lan, 12)?];
    hosts[0].plug("second", &lan, 21)?;
    stop_filtering_by_route(&hosts[0], &["media", "second"])?;
    let _programs = [hosts[0].listen(9000)?, hosts[1].listen(9000)?];
    let key = lab.write("key", "correct horse battery staple")?;
    let flags = |n: usize| format!("--key-file {key} --name app:{n} --port 9000 --interval 1s");
    let sidecars = [Sidecar::standalone(lab, &hosts[0], &flags(0))?, Sidecar::standalone(lab, &hosts[1], &flags(1))?];
    for sidecar in &sidecars {
        sidecar.wait_for_names(&["app:0", "app:1"])?;
        wait_until("it has heard some keepalives", || Ok(sidecar.metric("lanyard_packets_received_total", &[])? > 8))?;
        assert_eq!(sidecar.metric("lanyard_packets_dropped_total", &[])?, 0);
        assert_eq!(sidecar.peers()?[0]["addresses"], json!(["192.168.1.11"]));
    }
    Ok(())
}

fn a_program_is_announced_at_the_one_address_that_it_listens_on(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let pod = lab.host(&lan, 11)?;
    pod.run("ip address add 192.168.1.77/24 dev media")?;
    let protocols = "--protocols announce,chirp --chirp-groups Lab";
    let offer = "--name app:one --port 9000 --chirp-name App.One --chirp-services control=9000";
    let _sidecar = Sidecar::standalone(lab, &pod, &format!("{protocols} {offer}"))?;
    let neighbour = Sidecar::standalone(lab, &lab.host(&lan, 12)?, protocols)?;
    for address in ["192.168.1.77", "192.168.1.11"] {
        let program = pod.enter(|| Ok(TcpListener::bind((address, 9000))?))?;
        wait_until(&format!("both protocols have it at {address}"), || {
            let peers = neighbour.peers()?;
            Ok(peers.len() == 2 && peers.iter().all(|peer| peer["addresses"] == json!([address])))
        })?;
        drop(program);
        neighbour.wait_for_names(&[])?;
    }
    Ok(())
}

fn two_hundred_and_fifty_six_vlans_fit_the_usual_limit_of_files(lab: &Lab) -> Result<()> {
    let node = lab.bare_host()?;
    let vlan = |n| {
        let pair = format!("link add vlan{n} up type veth peer name far{n}\nlink set far{n} up");
        format!("{pair}\naddress add 10.1.{n}.1/24 dev vlan{n}\n")
    };
    node.run(&format!("ip -batch {}", lab.write("vlans", (0..256).map(vlan).collect::<String>())?))?;
    let socket = lab.path("vlans.sock");
    let program = programs::path("lanyard-sidecar")?;
    let line =
        format!("--nofile=1024: {} run --standalone --protocols all --api {}", program.display(), socket.display());
    let process = node.enter(|| lab.start("sidecar", &mut command("prlimit", line.split(' '))?))?;
    let sidecar = Sidecar { process, socket }.ready()?;
    wait_until("each protocol has joined each network", || {
        Ok(sidecar.process.log().matches("joined a network").count() >= 7 * 256)
    })?;
    assert_eq!(networks(&sidecar, "subnet")?.len(), 7 * 256);
    assert!(!sidecar.process.log().contains("Too many open files"));
    Ok(())
}

fn a_frozen_sidecar_loses_nobody(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let _devices = Announcing::start(&lab.host(&lan, 40)?, &Device::crowd("cam", 20))?;
    let start = |number| Sidecar::standalone(lab, &lab.host(&lan, number)?, "--peer-timeout 4s");
    let sidecar = start(11)?;
    let witness = start(12)?;
    wait_until("all are heard", || Ok(sidecar.peers_heard()? == 20))?;
    let socket = sidecar.socket.display().to_string();
    let events =
        lab.start("events", &mut command("curl", ["-sSN", "--unix-socket", &socket, "http://sidecar/v1/events"])?)?;
    events.wait_for_log("snapshot")?;

    // The freeze lasts for a whole timeout, which another sidecar shows by losing a device that speaks only once.
    sidecar.process.signal(Signal::SIGSTOP)?;
    let passing = DeviceSocket::open(&lab.host(&lan, 41)?)?;
    passing.send(&Device::new("cam:passing").packet())?;
    witness.endpoint_of("cam:passing")?;
    wait_until("the timeout has passed", || Ok(!witness.get("/v1/peers")?.contains("cam:passing")))?;
    sidecar.process.signal(Signal::SIGCONT)?;
    events.wait_for_log("\"Lost\"")?;
    let log = events.log();
    let lost: Vec<&str> = log.lines().filter(|line| line.contains("\"Lost\"")).collect();
    assert!(lost.len() == 1 && lost[0].contains("cam:passing"), "{lost:?}");
    Ok(())
}
