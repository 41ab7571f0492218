//! From a packet to a PeerNode and a DNS name.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use kube::ResourceExt;
use lanyard_crds::{Phase, Presence, Role};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, RELAY, SINK};
use lanyard_e2e::{Cluster, Lab, wait_for, wait_until};

use crate::{QUICK, scenarios};

scenarios![
    a_device_in_each_form_resolves_until_it_is_silenced,
    five_sidecars_make_one_object_for_each_of_200_devices_and_then_rest,
    an_object_outlives_a_restart_and_a_new_address,
    one_name_on_two_networks_is_two_objects,
    bad_datagrams_are_counted_and_odd_names_are_served,
    a_pods_program_is_offline_as_soon_as_its_sidecar_stops,
];

const INTERVAL: Duration = Duration::from_secs(5);

fn a_device_in_each_form_resolves_until_it_is_silenced(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "")?;
    let mut devices = Vec::new();
    for (n, header_len, is_big_endian) in [(40, 8, false), (41, 8, true), (42, 6, false), (43, 6, true)] {
        let device =
            Device { header_len, is_big_endian, port: 8000 + u16::from(n), ..Device::new(format!("v4l2:cam{n}")) };
        devices.push(Announcing::every(INTERVAL, &lab.host(&lan, n)?, &[device])?);
    }

    cluster.wait_for_online(4)?;
    for n in 40..44 {
        let name = format!("cam{n}.v4l2.local.peers.internal");
        operator.dns.wait_for(&name, &lan.address(n))?;
        assert_eq!(operator.dns.short(&format!("SRV {name}"))?, format!("0 1 80{n} {name}."));
        let peer = cluster.peer(&format!("v4l2:cam{n}"))?;
        assert_eq!((&*peer.spec.network, &peer.spec.roles[..]), ("192.168.1.0/24", &[Role::Source][..]));
        assert_eq!(peer.status.unwrap().address, format!("0:v4l2:cam{n}"));
    }
    let selector = "lanyard.dev/protocol=announce,lanyard.dev/site=local,role.lanyard.dev/source=true";
    let table = cluster.kubectl(&format!("get pn -l {selector} --field-selector status.phase=Online"))?;
    let row: Vec<&str> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(
        (table.lines().count(), &row[1..6]),
        (5, &["v4l2:cam40", "Online", "local", "192.168.1.40", "8040"][..])
    );
    cluster.kubectl("wait pn --all --for=condition=Ready")?;

    drop(devices);
    for n in 40..44 {
        assert_eq!(cluster.wait_for_phase(&format!("v4l2:cam{n}"), Phase::Offline)?.spec.presence, Presence::Lost);
        operator.dns.wait_for_absence(&format!("cam{n}.v4l2.local.peers.internal"))?;
    }
    let describe = format!("describe pn {}", cluster.peer("v4l2:cam40")?.name_any());
    wait_until("both Events show", || {
        let text = cluster.kubectl(&describe)?;
        Ok(text.contains("Normal   Online") && text.contains("Warning  Offline"))
    })
}

fn five_sidecars_make_one_object_for_each_of_200_devices_and_then_rest(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let sidecars =
        (11..16).map(|n| Sidecar::start(&cluster, &cluster.node(&lan, n)?, "")).collect::<Result<Vec<_>>>()?;
    let devices: Vec<Device> = (0..200).map(|n| Device::new(format!("cam:{n}"))).collect();
    let devices = Announcing::every(INTERVAL, &lab.host(&lan, 40)?, &devices)?;

    cluster.wait_for_online(200)?;
    for sidecar in &sidecars {
        wait_until("a sidecar has settled", || {
            Ok(sidecar.peers()?.len() == 200 && sidecar.metric("lanyard_peers_unreflected", &[])? == 0)
        })?;
    }
    devices.wait_for_rounds(0)?;
    let writes = cluster.peer_writes()?;
    assert!(writes >= 400, "the API server counted only {writes} writes");
    devices.wait_for_rounds(3)?;
    assert_eq!(cluster.peer_writes()?, writes);
    assert!(cluster.wait_for_online(200)?.iter().all(|peer| peer.metadata.generation == Some(1)));
    println!("200 joins heard by 5 sidecars took {writes} PeerNode writes");
    Ok(())
}

fn an_object_outlives_a_restart_and_a_new_address(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "")?;
    let host = lab.host(&lan, 40)?;
    let mut first = Device::version_2("cam:a", 1);
    first.fields.push((5, b"lens=wide".to_vec()));
    let devices = Announcing::start(&host, &[first, Device::new("cam:old")])?;
    let uids = || -> Result<HashSet<_>> { Ok(cluster.wait_for_online(2)?.iter().map(ResourceExt::uid).collect()) };
    let before = uids()?;
    assert_eq!(cluster.peer("cam:a")?.spec.attributes["lens"], "wide");
    cluster.kubectl("label pn --all team=video")?;
    cluster.kubectl("annotate pn --all note=mine")?;

    drop(devices);
    let restarted = [Device { flags: RELAY | SINK, ..Device::version_2("cam:a", 2) }, Device::new("cam:old")];
    let devices = Announcing::start(&host, &restarted)?;
    let peer = wait_for("the restart shows", || {
        let peer = cluster.peer("cam:a")?;
        if peer.labels().contains_key("role.lanyard.dev/sink") { Ok(Some(peer)) } else { Ok(None) }
    })?;
    assert!(peer.spec.attributes.is_empty() && !peer.labels().contains_key("role.lanyard.dev/source"));
    assert_eq!((peer.spec.session.as_deref(), peer.status.unwrap().restarts), (Some("00000002"), 1));

    drop(devices);
    let _devices = Announcing::start(&lab.host(&lan, 41)?, &restarted)?;
    operator.dns.wait_for("a.cam.local.peers.internal", "192.168.1.41")?;
    operator.dns.wait_for("old.cam.local.peers.internal", "192.168.1.41")?;
    assert_eq!(uids()?, before);
    for peer in cluster.peers()? {
        assert_eq!((&*peer.labels()["team"], &*peer.annotations()["note"]), ("video", "mine"));
    }

    cluster.kubectl("delete pn --all")?;
    assert!(uids()?.is_disjoint(&before), "objects deleted by hand come back");
    Ok(())
}

fn one_name_on_two_networks_is_two_objects(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, "")?;
    cluster.apply("{apiVersion: v1, kind: Node, metadata: {name: truck1, labels: {lanyard.dev/network: truck}}}")?;
    let red = lab.lan("192.168.1")?;
    let blue = lab.lan("192.168.2")?;
    let truck = lab.lan("192.168.1")?;
    let two_homed = cluster.node(&red, 11)?;
    two_homed.plug("blue", &blue, 11)?;
    let _both = Sidecar::start(&cluster, &two_homed, "--interface blue")?;
    let _truck = Sidecar::start(&cluster, &cluster.node(&truck, 11)?, "--node truck1")?;
    let start = |lan, n| Announcing::start(&lab.host(lan, n)?, &[Device::new("v4l2:microscope")]);
    let _devices = [start(&red, 40)?, start(&blue, 40)?, start(&truck, 41)?];

    let mut networks: Vec<String> = cluster.wait_for_online(3)?.into_iter().map(|peer| peer.spec.network).collect();
    networks.sort();
    assert_eq!(networks, ["192.168.1.0/24", "192.168.2.0/24", "truck/192.168.1.0/24"]);
    operator.dns.wait_for("microscope.v4l2.local.peers.internal", "192.168.1.40, 192.168.1.41, 192.168.2.40")?;

    cluster.apply(
        "{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: truck}, spec: {nodeSelector: {place: truck}}}",
    )?;
    cluster.kubectl("label node truck1 place=truck")?;
    operator.dns.wait_for("microscope.v4l2.truck.peers.internal", "192.168.1.41")?;
    operator.dns.wait_for("microscope.v4l2.local.peers.internal", "192.168.1.40, 192.168.2.40")
}

fn bad_datagrams_are_counted_and_odd_names_are_served(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "")?;
    let host = lab.host(&lan, 40)?;
    let device_socket = DeviceSocket::open(&host)?;
    let good = Device::new("bad:truncated").packet();
    let mut rng = fastrand::Rng::with_seed(7);
    for len in 2..good.len() {
        device_socket.send(&good[..len])?;
    }
    for size in [1400, 60_000] {
        let oversized = Device { fields: vec![(99, vec![0; size])], ..Device::version_2("bad:large", 1) };
        device_socket.send(&oversized.packet())?;
    }
    for _ in 0..50 {
        device_socket.send(&(0..rng.usize(..1000)).map(|_| rng.u8(..)).collect::<Vec<u8>>())?;
    }
    wait_until("each is counted", || {
        let counts = [sidecar.dropped("truncated")?, sidecar.dropped("oversized")?, sidecar.dropped("foreign")?];
        anyhow::ensure!(counts == [good.len() as u64 - 2, 2, 50], "the counts are {counts:?}");
        Ok(true)
    })?;
    assert_eq!(sidecar.process.log().matches("dropped a datagram").count(), 3, "each kind is logged once");

    let long = format!("long:{}", "x".repeat(250));
    let names: [(&[u8], &str); 10] = [
        (b"V4L2:Microscope", "microscope.v4l2."),
        (b"Studio A: Camera 1 ", "camera-1.studio-a."),
        (b"a.b:c.d", "c-d.a-b."),
        ("Régie:Caméra".as_bytes(), "camera.regie."),
        (long.as_bytes(), "xxxxxxxxxx"),
        (b"bad:\xff\xfe\x00name", "name.bad."),
        (&[0xff; 255], "peer-"),
        (b"nocolon", "nocolon.default."),
        (b"evil:\x1b[2J<script>", "2j-script.evil."),
        (b":", "peer-"),
    ];
    let _devices = Announcing::start(&host, &names.map(|(name, _)| Device::new(name)))?;
    cluster.wait_for_online(names.len())?;
    for (name, start) in names {
        let shown = String::from_utf8_lossy(name).replace(char::is_control, "\u{fffd}");
        let dns_name = cluster.peer(&shown)?.status.unwrap().dns_name;
        assert!(dns_name.starts_with(start), "{shown:?} is {dns_name}");
        operator.dns.wait_for(&dns_name, "192.168.1.40")?;
        assert!(operator.dns.short(&format!("TXT {dns_name}"))?.contains("protocol=announce"));
    }
    Ok(())
}

fn a_pods_program_is_offline_as_soon_as_its_sidecar_stops(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let host = cluster.node(&lan, 11)?;
    let _program = host.listen(9000)?;
    let sidecar = Sidecar::start(&cluster, &host, &format!("{QUICK} --name app:one --port 9000 --roles sink"))?;
    operator.dns.wait_for("SRV _sink._tcp.peers.internal", "0 1 9000 one.app.local.peers.internal.")?;

    let lease = format!("get lease --namespace lanyard {}", sidecar.observer()?);
    cluster.kubectl(&lease)?;
    sidecar.process.terminate()?;
    assert_eq!(cluster.peer("app:one")?.spec.presence, Presence::Departed);
    assert!(cluster.kubectl(&lease).is_err());
    cluster.wait_for_phase("app:one", Phase::Offline)?;
    operator.dns.wait_for_absence("one.app.local.peers.internal")?;
    operator.process.terminate()
}
