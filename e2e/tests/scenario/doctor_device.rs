//! `kubectl lanyard doctor ADDRESS-OR-NAME`, with each step broken in turn.

use std::time::Duration;

use anyhow::Result;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, mdns_packet};
use lanyard_e2e::responders::{avahi, service};
use lanyard_e2e::{Cluster, Lab};

use crate::doctor::{NO_WEBHOOK, diagnosis};
use crate::{QUICK, scenarios};

scenarios![the_doctor_stops_at_the_step_that_keeps_a_device_unlisted, the_doctor_follows_a_listed_device_to_dns];

fn the_doctor_stops_at_the_step_that_keeps_a_device_unlisted(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let fault = |device: &str, texts: &[&str]| {
        diagnosis(&cluster, &format!("{device} --dns-server {}", operator.dns.0), 1, texts)
    };
    fault("192.168.1.40", &["FAULT network No sidecar is listening"])?;

    let node = cluster.node(&lan, 11)?;
    node.run("sysctl -qw net.ipv4.conf.media.rp_filter=1 net.ipv4.conf.all.rp_filter=0")?;
    let key = lab.write("key", "correct horse battery staple")?;
    let sidecar = Sidecar::start(&cluster, &node, &format!("--key-file {key}"))?;
    fault("10.9.9.9", &["No Node is on the subnet of 10.9.9.9", "192.168.1.0/24", "sidecar.interfaces", "1 fault"])?;

    node.drop_incoming("ip saddr 192.168.1.40")?;
    let _camera = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;
    let suspects = ["Nothing has been heard from 192.168.1.40", "rp_filter is 1", "IGMP", "tcpdump -ni media", "gige"];
    fault("192.168.1.40", &suspects)?;
    fault("cam:a", &["No peer is named cam:a", "doctor ADDRESS"])?;
    node.stop_dropping()?;
    fault("192.168.1.40:8000", &["192.168.1.40 is heard by announce, and is refused", "(unsigned)", "--key-file"])?;
    assert!(sidecar.get("/v1/unlisted")?.contains(r#""senders":{"192.168.1.40":[]}"#));

    let dome = mdns_packet("Dome", "_rtsp._tcp", lan.ip(41)?, 554)?;
    let _dome = Announcing::packets(Duration::from_secs(1), &lab.host(&lan, 41)?, vec![dome])?;
    fault("192.168.1.41", &["heard by mdns", "its protocol is off", "add mdns to --protocols"])?;

    sidecar.process.terminate()?;
    let _printer =
        avahi(lab, &lab.host(&lan, 42)?, "office", "use-ipv6=no", &[service("Printer", "_ipp._tcp", 631, "a=b")])?;
    let scope = mdns_packet("Scope", "_scpi._tcp", lan.ip(43)?, 5025)?;
    let _scope = Announcing::packets(Duration::from_secs(1), &lab.host(&lan, 43)?, vec![scope])?;
    let _sidecar = Sidecar::start(&cluster, &node, "--protocols mdns")?;
    fault("192.168.1.42", &["_ipp._tcp", "its service type is not browsed", "sidecar.mdnsTypes"])?;
    fault("scope", &["192.168.1.43 is heard by mdns as Scope._scpi._tcp"])?;
    Ok(())
}

fn the_doctor_follows_a_listed_device_to_dns(lab: &Lab) -> Result<()> {
    const NAME: &str = "wide-1.cam.local.peers.internal";
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let lan = lab.lan("192.168.1")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let host = lab.host(&lan, 40)?;
    let device = Device::version_2("cam:Wide_1", 1);
    let announcing = Announcing::start(&host, std::slice::from_ref(&device))?;
    diagnosis(&cluster, "192.168.1.40", 1, &["has no status yet", "No operator is leading"])?;

    let operator = Operator::start(&cluster, "")?;
    let follow = |device: &str, code, texts: &[&str]| {
        diagnosis(&cluster, &format!("{device} --dns-server {}", operator.dns.0), code, texts)
    };
    for device in ["192.168.1.40", "cam:wide_1", "WIDE-1", NAME] {
        follow(device, 0, &["is Online, at 192.168.1.40", NAME, "The device is in DNS"])?;
    }
    follow("wide-1.cam.studio.peers.internal", 1, &["under another name", &format!("Fix: use {NAME}")])?;
    diagnosis(&cluster, "192.168.1.40 --dns-server 127.0.0.1:1", 1, &["FAULT DNS", "does not answer"])?;

    drop(announcing);
    follow("192.168.1.40", 1, &["has been Offline", "it fell silent", "ping 192.168.1.40"])?;
    let announcing = Announcing::start(&host, std::slice::from_ref(&device))?;
    follow(NAME, 0, &["No faults"])?;
    drop(announcing);
    DeviceSocket::open(&host)?.send(&device.goodbye().packet())?;
    follow("cam:Wide_1", 1, &["it said goodbye"])?;
    Ok(())
}
