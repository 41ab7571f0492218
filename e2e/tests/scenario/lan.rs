//! The sidecar on real sockets, with no cluster.

use std::time::SystemTime;

use anyhow::Result;
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, RELAY, SINK};
use lanyard_e2e::process::command;
use lanyard_e2e::responders::avahi;
use lanyard_e2e::{Lab, wait_until};
use serde_json::{Value, json};

use crate::scenarios;

scenarios![
    scan_prints_a_table_json_or_changes,
    a_program_is_announced_only_while_it_listens,
    a_restarted_node_learns_its_peers_without_waiting_for_a_keepalive,
    interfaces_may_come_late_change_and_go,
    sidecars_and_avahi_share_a_host,
    with_a_key_unsigned_forged_and_replayed_packets_are_dropped,
    the_event_stream_starts_with_a_snapshot,
];

fn scan_prints_a_table_json_or_changes(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let laptop = lab.host(&lan, 9)?;
    let host = lab.host(&lan, 40)?;
    let mut silent =
        laptop.enter(|| lab.start("scan", &mut command("lanyard-sidecar", ["scan", "--for", "100ms"])?))?;
    assert!(silent.wait()?.success() && silent.log().contains("media (192.168.1.0/24): nothing announced itself"));

    let device = Device { flags: RELAY | SINK, site: 2, ..Device::version_2("relay:\x1b[2Jone", 0xabc) };
    let announcing = Announcing::start(&host, std::slice::from_ref(&device))?;
    let table = laptop.run("lanyard-sidecar scan")?;
    let cells: Vec<Vec<&str>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(
        cells[1..],
        [["relay:\u{fffd}[2Jone", "2", "192.168.1.40", "8000", "relay,sink", "announce", "192.168.1.0/24"]]
    );
    let specs: Value = serde_json::from_str(&laptop.run("lanyard-sidecar scan --for 4s -o JSON --network truck")?)?;
    let expected = json!([{
        "protocol": "announce", "id": "2:relay:%1B[2Jone", "name": "relay:\u{fffd}[2Jone",
        "network": "truck/192.168.1.0/24", "siteId": 2, "addresses": ["192.168.1.40"],
        "services": [{"name": "transport", "port": 8000, "transport": "TCP"}],
        "roles": ["relay", "sink"], "session": "00000abc", "presence": "Present",
    }]);
    assert_eq!(specs, expected);

    let watch = laptop.enter(|| lab.start("scan", &mut command("lanyard-sidecar", ["scan", "--watch"])?))?;
    watch.wait_for_log("Present    relay:")?;
    drop(announcing);
    DeviceSocket::open(&host)?.send(&device.goodbye().packet())?;
    watch.wait_for_log("Departed   relay:")?;
    watch.terminate()
}

fn a_program_is_announced_only_while_it_listens(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let pod = lab.host(&lan, 11)?;
    let device_socket = DeviceSocket::open(&lab.host(&lan, 40)?)?;
    // With so long an interval, only an arrival, a reply or a goodbye can explain what follows.
    let sidecar = Sidecar::standalone(lab, &pod, "--name app:one --port 9000 --roles Relay,sink --interval 10m")?;
    let other = Sidecar::standalone(lab, &lab.host(&lan, 12)?, "")?;
    DeviceSocket::open(&lab.host(&lan, 41)?)?.send(&Device::new("cam:a").packet())?;
    sidecar.wait_for_names(&["cam:a"])?;
    assert_eq!(sidecar.metric("lanyard_packets_sent_total", &[])?, 1, "only its solicit");

    let program = pod.listen(9000)?;
    let ours = Device { port: 9000, flags: RELAY | SINK, ..Device::new("app:one") };
    device_socket.wait_for("a version 1 device hears the program", |packet| packet == ours.packet())?;
    device_socket.send(&Device { header_len: 6, is_big_endian: true, ..Device::new("cam:b") }.packet())?;
    let reply = Device { header_len: 6, is_big_endian: true, ..ours }.packet();
    device_socket.wait_for("it is answered in its own form", |packet| packet == reply)?;
    let wait_until_heard = |expected| {
        wait_until("the other sidecar follows", || Ok(other.get("/v1/peers")?.contains("app:one") == expected))
    };
    wait_until_heard(true)?;

    drop(program);
    wait_until_heard(false)?;
    let _program = pod.listen(9000)?;
    wait_until_heard(true)?;
    let socket = sidecar.socket.clone();
    sidecar.process.terminate()?;
    assert!(!socket.exists());
    wait_until_heard(false)?;

    let sidecar = Sidecar::standalone(lab, &pod, "--name app:one --port 9000 --interval 10m")?;
    wait_until_heard(true)?;
    pod.run(&format!("lanyard-sidecar leave --api {}", sidecar.socket.display()))?;
    wait_until_heard(false)?;
    pod.run(&format!("lanyard-sidecar health --api {}", sidecar.socket.display()))?;
    Ok(())
}

fn a_restarted_node_learns_its_peers_without_waiting_for_a_keepalive(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let hosts = [lab.host(&lan, 11)?, lab.host(&lan, 12)?];
    let _programs = [hosts[0].listen(9000)?, hosts[1].listen(9000)?];
    let start = |n: usize| {
        Sidecar::standalone(lab, &hosts[n], &format!("--name app:{n} --id serial-{n} --port 9000 --interval 10m"))
    };
    let steady = start(0)?;
    for _boot in 0..2 {
        start(1)?.wait_for_names(&["app:0", "app:1"])?;
    }
    steady.wait_for_names(&["app:0", "app:1"])?;
    Sidecar::standalone(lab, &lab.host(&lan, 13)?, "")?.wait_for_names(&["app:0"])
}

fn interfaces_may_come_late_change_and_go(lab: &Lab) -> Result<()> {
    let red = lab.lan("192.168.1")?;
    let blue = lab.lan("192.168.2")?;
    let host = lab.bare_host()?;
    let _program = host.listen(9000)?;
    let sidecar = Sidecar::standalone(lab, &host, "--peer-timeout 4s --name app:one --port 9000")?;
    sidecar.process.wait_for_log("no LAN interface is up")?;
    let start = |lan, name| Announcing::start(&lab.host(lan, 40)?, &[Device::new(name)]);
    let _devices = [start(&red, "cam:red")?, start(&blue, "cam:blue")?];
    let neighbour = Sidecar::standalone(lab, &lab.host(&red, 12)?, "")?;

    host.plug("red", &red, 11)?;
    host.plug("blue", &blue, 11)?;
    sidecar.wait_for_names(&["app:one", "app:one", "cam:blue", "cam:red"])?;
    for peer in sidecar.peers()? {
        let subnet = peer["addresses"][0].as_str().unwrap().rsplit_once('.').unwrap().0;
        assert_eq!(peer["network"], format!("{subnet}.0/24"));
    }
    let networks: Value = serde_json::from_str(&sidecar.get("/v1/networks")?)?;
    assert_eq!((&networks[0]["interface"], &networks[1]["interface"]), (&json!("red"), &json!("blue")));

    host.run("ip address flush dev red")?;
    host.run("ip address add 192.168.1.77/24 dev red")?;
    wait_until("a neighbour hears the new address", || {
        Ok(neighbour.get("/v1/peers")?.contains(r#"["192.168.1.77"]"#))
    })?;
    host.run("ip link delete blue")?;
    sidecar.wait_for_names(&["app:one", "cam:red"])?;
    host.plug("blue", &blue, 11)?;
    sidecar.wait_for_names(&["app:one", "app:one", "cam:blue", "cam:red"])
}

fn sidecars_and_avahi_share_a_host(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let host = lab.host(&lan, 11)?;
    let client = lab.host(&lan, 40)?;
    let early = Sidecar::standalone(lab, &host, "")?;
    let _avahi = avahi(lab, &host, "studio", "use-ipv6=no", &[])?;
    let late = Sidecar::standalone(lab, &host, "")?;

    let _device = Announcing::start(&client, &[Device::new("cam:a")])?;
    for sidecar in [&early, &late] {
        sidecar.wait_for_names(&["cam:a"])?;
    }
    for _ in 0..20 {
        let answer = client.run("dig -r +short +tries=1 +noedns -p 5353 @192.168.1.11 studio.local")?;
        assert_eq!(answer.trim(), "192.168.1.11", "every unicast query reaches Avahi");
    }
    assert!(early.dropped("mdns")? > 0);
    assert_eq!(early.dropped("mdns")?, early.metric("lanyard_packets_dropped_total", &[])?);
    assert!(!early.process.log().contains("WARN"), "{}", early.process.log());
    Ok(())
}

fn with_a_key_unsigned_forged_and_replayed_packets_are_dropped(lab: &Lab) -> Result<()> {
    const KEY: &str = "correct horse battery staple";
    let lan = lab.lan("192.168.1")?;
    let plain = lab.write("plain.key", KEY)?;
    let untidy = lab.write("untidy.key", format!("\u{feff}{KEY}\r\n"))?;
    let sidecar = Sidecar::standalone(lab, &lab.host(&lan, 11)?, &format!("--key-file {untidy} --peer-timeout 1h"))?;
    let pod = lab.host(&lan, 12)?;
    let _program = pod.listen(9000)?;
    let _other = Sidecar::standalone(lab, &pod, &format!("--key-file {plain} --name app:signed --port 9000"))?;

    let device_socket = DeviceSocket::open(&lab.host(&lan, 40)?)?;
    let elsewhere = DeviceSocket::open(&lab.host(&lan, 41)?)?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64;
    let signed = |name, key, at| anyhow::Ok(Device::version_2(name, 1).signed_packet(key, lan.ip(40)?, at));
    let genuine = signed("cam:genuine", KEY, now)?;
    device_socket.send(&Device::new("cam:unsigned").packet())?;
    device_socket.send(&signed("cam:forged", "another key, long enough", now)?)?;
    device_socket.send(&signed("cam:recorded", KEY, now - 60_000)?)?;
    device_socket.send(&genuine)?;
    device_socket.send(&genuine)?;
    elsewhere.send(&genuine)?;

    wait_until("each is counted", || {
        let counts = ["unsigned", "forged", "stale", "replayed"].map(|reason| sidecar.dropped(reason).ok());
        Ok(counts == [1, 2, 1, 1].map(Some))
    })?;
    sidecar.wait_for_names(&["app:signed", "cam:genuine"])
}

fn the_event_stream_starts_with_a_snapshot(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let pod = lab.host(&lan, 11)?;
    let host = lab.host(&lan, 40)?;
    let sidecar = Sidecar::standalone(lab, &pod, "--api 127.0.0.1:7000 --peer-timeout 4s")?;
    let early = Announcing::start(&host, &[Device::new("cam:early")])?;
    wait_until("it is listed", || Ok(pod.run("curl -sS 127.0.0.1:7000/v1/peers")?.contains("cam:early")))?;

    assert!(pod.run("curl -sS -X POST 127.0.0.1:7000/v1/leave")?.contains("only on a Unix socket"));

    let stream = pod.enter(|| lab.start("curl", &mut command("curl", ["-sSN", "127.0.0.1:7000/v1/events"])?))?;
    stream.wait_for_log("snapshot")?;
    let device_socket = DeviceSocket::open(&host)?;
    let brief = Device::version_2("cam:brief", 1);
    device_socket.send(&brief.packet())?;
    device_socket.send(&brief.goodbye().packet())?;
    stream.wait_for_log("departed")?;
    drop(early);
    stream.wait_for_log("\"Lost\"}\n")?;

    let log = stream.log();
    let field = |prefix| log.lines().filter_map(move |line: &str| line.strip_prefix(prefix));
    assert_eq!(field("event: ").collect::<Vec<_>>(), ["snapshot", "present", "departed", "lost"]);
    let data = field("data: ").map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    assert_eq!([&data[0][0]["name"], &data[1]["name"], &data[3]["name"]], ["cam:early", "cam:brief", "cam:early"]);
    sidecar.process.terminate()
}
