//! Streams from SAP, mDNS and hand-written peers, SSDP's devices, and `--advertise`.

use std::net::TcpListener;

use anyhow::{Result, ensure};
use lanyard_crds::{Phase, Presence};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::command;
use lanyard_e2e::{Cluster, Lab, media, programs, responders};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::onvif::{assert_streams_never_changed, wait_for_new_observer, watch_streams};
use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![
    ffmpeg_records_an_aes67_stream_from_its_sdp_through_a_handover_and_a_restart,
    minidlna_is_one_peer_with_the_name_in_its_description,
    an_advertised_program_is_found_by_avahi_and_is_one_peernode,
    streams_are_listed_for_people_programs_and_players,
];

fn ffmpeg_records_an_aes67_stream_from_its_sdp_through_a_handover_and_a_restart(lab: &Lab) -> Result<()> {
    const NAME: &str = "sap:Studio A";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let nodes = [cluster.node(&lan, 11)?, cluster.node(&lan, 12)?];
    let flags = format!("--protocols sap {QUICK}");
    let first = Sidecar::start(&cluster, &nodes[0], &flags)?;
    let sender = media::aes67_sender(lab, &lab.host(&lan, 40)?, "Studio A", "239.69.1.1")?;
    let spec = cluster.wait_for_phase(NAME, Phase::Online)?.spec;
    assert_eq!(["group", "format"].map(|key| &*spec.attributes[key]), ["239.69.1.1", "L24/48000/2"]);
    assert_eq!(spec.addresses, [lan.ip(40)?]);

    let recorder = lab.host(&lan, 50)?;
    media::route_multicast(&recorder)?;
    let record = || {
        let (_, sdp) = cluster.lanyard("streams --protocol sap -o sdp")?;
        let sdp = lab.write("stream.sdp", sdp)?;
        let file = lab.path("recording.raw").display().to_string();
        recorder.run(&format!("ffmpeg -v error -y -protocol_whitelist file,udp,rtp -i {sdp} -t 1 -f s24be {file}"))?;
        let samples = std::fs::read(file)?;
        ensure!(samples.len() > 48_000 * 3 && samples.iter().any(|&byte| byte != 0), "{} bytes", samples.len());
        Ok(())
    };
    record()?;

    let watch = watch_streams(&cluster)?;
    let second = Sidecar::start(&cluster, &nodes[1], &flags)?;
    second.wait_for_names(&[NAME])?;
    let observer = first.observer()?;
    drop(first);
    let observer = wait_for_new_observer(&cluster, NAME, &observer)?;
    second.process.terminate()?;
    let _successor = Sidecar::start(&cluster, &nodes[1], &flags)?;
    wait_for_new_observer(&cluster, NAME, &observer)?;
    assert_streams_never_changed(&watch);
    record()?;

    sender.signal(Signal::SIGTERM)?;
    assert_eq!(cluster.wait_for_phase(NAME, Phase::Offline)?.spec.presence, Presence::Departed);
    assert_eq!(cluster.lanyard("streams -o sdp")?.0, 1, "a stream that has ended is not given to a player");
    Ok(())
}

fn minidlna_is_one_peer_with_the_name_in_its_description(lab: &Lab) -> Result<()> {
    const NAME: &str = "ssdp:Edit & Play";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let start = |number| Sidecar::start(&cluster, &cluster.node(&lan, number)?, &format!("--protocols ssdp {QUICK}"));
    let sidecars = [start(11)?, start(12)?];
    let folder = lab.path("library").display().to_string();
    std::fs::create_dir(&folder)?;
    let settings = format!("network_interface=media\nfriendly_name=Edit & Play\nmedia_dir={folder}\ndb_dir={folder}\n");
    let config = lab.write("minidlna.conf", format!("{settings}log_dir={folder}\ninotify=no\n"))?;
    let host = lab.host(&lan, 40)?;
    media::route_multicast(&host)?;
    let mut server = command("minidlnad", ["-S", "-f", &config, "-P", &format!("{folder}/pid")])?;
    let server = host.enter(|| lab.start("minidlna", &mut server))?;

    let spec = cluster.wait_for_phase(NAME, Phase::Online)?.spec;
    assert_eq!(spec.attributes["type"], "urn:schemas-upnp-org:device:MediaServer:1");
    operator.dns.wait_for("edit-play.ssdp.local.peers.internal", "192.168.1.40")?;
    for sidecar in &sidecars {
        sidecar.wait_for_names(&[NAME])?;
    }
    let scanned: Value =
        serde_json::from_str(&lab.host(&lan, 9)?.run("lanyard-sidecar scan --protocols ssdp -o json")?)?;
    assert_eq!(scanned[0]["name"], NAME);
    assert_eq!(cluster.peers()?.len(), 1);

    server.signal(Signal::SIGTERM)?;
    assert_eq!(cluster.wait_for_phase(NAME, Phase::Offline)?.spec.presence, Presence::Departed);
    Ok(())
}

fn an_advertised_program_is_found_by_avahi_and_is_one_peernode(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let avahi = responders::avahi_browse(lab, &lab.host(&lan, 50)?, "_rtsp._tcp")?;
    let other = Sidecar::start(&cluster, &cluster.node(&lan, 12)?, "--protocols announce,mdns")?;
    let node = cluster.node(&lan, 11)?;
    let flags =
        "--protocols announce,mdns --name encoder:main --port 8554 --advertise _RTSP._tcp. --attribute path=/live";
    let _sidecar = Sidecar::start(&cluster, &node, flags)?;

    let program = node.enter(|| Ok(TcpListener::bind("0.0.0.0:8554")?))?;
    avahi[0].wait_for_log("192.168.1.11;8554;")?;
    assert!(
        avahi[0].log().contains(";main;_rtsp._tcp;") && avahi[0].log().contains("\"path=/live\""),
        "{}",
        avahi[0].log()
    );
    let spec = cluster.wait_for_phase("encoder:main", Phase::Online)?.spec;
    assert_eq!(spec.streams[0].url.as_deref(), Some("rtsp://192.168.1.11:8554/live"));

    // Both sidecars have heard the instance by the time that a scan has, and that a later device is listed.
    let scanned = lab.host(&lan, 9)?.run("lanyard-sidecar scan --protocols mdns --for 3s")?;
    assert!(scanned.contains("rtsp:main"), "{scanned}");
    let service = responders::service("later", "_rtsp._tcp", 554, "path=h264");
    let _later = responders::avahi(lab, &lab.host(&lan, 40)?, "later", "", &[service])?;
    let spec = cluster.wait_for_phase("rtsp:later", Phase::Online)?.spec;
    assert_eq!(spec.streams[0].url.as_deref(), Some("rtsp://192.168.1.40:554/h264"));
    other.wait_for_names(&["encoder:main", "rtsp:later"])?;
    assert_eq!(other.peers()?.iter().filter(|peer| peer["streams"][0]["name"] == "main").count(), 2);
    assert_eq!(cluster.peers()?.len(), 2);

    drop(program);
    avahi[0].wait_for_log("-;media;IPv4;main;_rtsp._tcp")
}

fn streams_are_listed_for_people_programs_and_players(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let _operator = Operator::start(&cluster, "")?;
    assert_eq!(cluster.lanyard("streams -o json")?, (0, "[]\n".to_owned()));
    cluster.kubectl(&format!("apply -f {}", programs::source("examples/static-peer.yaml").display()))?;
    let described = r#"streams: [{name: "a\e[31m\nb", sdp: "v=0\ns=\e]0;a\n"}, {name: other, sdp: "v=0\ns=b"}]"#;
    cluster.apply(&object("PeerNode", "desk", &format!("name: 'audio:desk', {described}")))?;
    cluster.apply(&object(
        "PeerNode",
        "dark",
        "name: 'cam:off', presence: Lost, streams: [{name: a, url: 'rtsp://off/'}]",
    ))?;
    for (name, phase) in [("ptz:stage-left", Phase::Online), ("audio:desk", Phase::Online), ("cam:off", Phase::Offline)]
    {
        cluster.wait_for_phase(name, phase)?;
    }

    let (_, table) = cluster.lanyard("streams")?;
    let row = ["0:ptz:stage-left", "Online", "main", "-", "rtsp://192.168.1.50:554/main"];
    assert!(table.lines().any(|line| line.split_whitespace().eq(row)), "{table}");
    assert_eq!(table.lines().count(), 5, "{table}");
    assert_eq!(cluster.lanyard("streams --role SOURCE -o url")?, (0, "rtsp://192.168.1.50:554/main\n".to_owned()));
    let listed: Value = serde_json::from_str(&cluster.lanyard("streams stage-left -o json")?.1)?;
    assert_eq!([&listed[0]["name"], &listed[0]["peer"]["object"]], [&json!("main"), &json!("stage-left")]);

    let (_, playlist) = cluster.lanyard("streams -o m3u")?;
    let expected = "#EXTM3U\n#EXTINF:-1,0:ptz:stage-left (main)\nrtsp://192.168.1.50:554/main\n";
    assert!(playlist.starts_with(expected) && playlist.contains("Left out: 2 streams"), "{playlist}");
    assert!(!(table + &playlist).contains('\x1b'));
    let (code, choices) = cluster.lanyard("streams -o sdp")?;
    assert!(code == 1 && choices.contains("2 streams match"), "{choices}");
    assert_eq!(cluster.lanyard("streams audio:desk OTHER -o sdp")?, (0, "v=0\r\ns=b\r\n".to_owned()));

    let refusals = [
        ("[{name: a, url: 'rtsp://admin:hunter2@cam/'}]", "must not hold a user name or a password"),
        ("[{name: a, url: 'cam/main'}]", "must be a URL"),
        ("[{name: a}, {name: a}]", "Duplicate"),
    ];
    for (streams, expected) in refusals {
        let error = cluster.apply(&object("PeerNode", "bad", &format!("name: 'a:b', streams: {streams}"))).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
    Ok(())
}
