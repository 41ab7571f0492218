//! Gateways between two and three LANs that all use one subnet.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use kube::ResourceExt;
use lanyard_crds::{PeerNode, Phase};
use lanyard_e2e::cluster::phase_of;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, SINK};
use lanyard_e2e::sites::{End, Site, World};
use lanyard_e2e::{Cluster, Host, Lab, wait_for, wait_until};
use ring::digest::{Context, SHA256};

use crate::impostor::{ALIVE, ANNOUNCE, Impostor, OPEN, message};
use crate::operator::object;
use crate::scenarios;

scenarios![
    two_sites_microscopes_have_their_own_names_through_a_partition,
    a_version_1_device_sends_a_gibibyte_past_a_stalled_stream,
    chains_rings_and_parallel_links_make_no_loop_and_no_duplicate,
    wrong_credentials_and_clashing_ids_get_nothing,
    a_gateway_connects_only_to_what_it_exports,
    remote_peers_are_signed_for_a_lan_that_has_a_key,
];

const MICROSCOPE: &str = "v4l2:microscope";

/// Starts a microscope on a new host at the site. Every site's has the same name and the same address.
fn microscope(lab: &Lab, site: &Site) -> Result<(Host, Announcing)> {
    let host = lab.host(&site.lan, 40)?;
    let announcing = Announcing::start(&host, &[Device::new(MICROSCOPE)])?;
    Ok((host, announcing))
}

/// Waits until the PeerNode with this `spec.id` is in `phase`.
fn wait_for_id(cluster: &Cluster<'_>, id: &str, phase: Phase) -> Result<PeerNode> {
    wait_for(&format!("{id} is {phase:?}"), || {
        Ok(cluster.peers()?.into_iter().find(|peer| peer.spec.id == id && phase_of(peer) == Some(phase)))
    })
}

/// Drops all wide-area traffic at both ends of a link, and waits until both have noticed.
fn cut(link: &[End; 2]) -> Result<()> {
    for end in link {
        end.host.drop_incoming("iifname wan")?;
    }
    for end in link {
        end.wait_for_link(false)?;
    }
    Ok(())
}

/// Undoes [`cut`].
fn heal(link: &[End; 2]) -> Result<()> {
    for end in link {
        end.host.stop_dropping()?;
    }
    Ok(())
}

fn echo(stream: TcpStream) -> io::Result<()> {
    io::copy(&mut &stream, &mut &stream)?;
    Ok(())
}

/// Checks that a few bytes come back from an [`echo`] server.
fn round_trip(stream: &mut TcpStream) -> io::Result<()> {
    let mut reply = [0; 4];
    stream.write_all(b"ping")?;
    stream.read_exact(&mut reply)?;
    assert_eq!(&reply, b"ping");
    Ok(())
}

fn two_sites_microscopes_have_their_own_names_through_a_partition(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let operator = Operator::start(&cluster, "")?;
    cluster.apply(
        &(object("Site", "lab", "id: 1, cidrs: [192.168.1.0/24]")
            + &object("Site", "truck", "id: 2, nodeSelector: {at: truck}, cidrs: [192.168.1.0/24]")),
    )?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&here.lan, 11)?, "")?;
    let (local, _near) = microscope(lab, &here)?;
    let (remote, _far) = microscope(lab, &there)?;
    remote.serve(8000, echo)?;
    let link = world.link(&here, &there, "")?;

    let near = wait_for_id(&cluster, MICROSCOPE, Phase::Online)?;
    let far = wait_for_id(&cluster, "2:v4l2:microscope", Phase::Online)?;
    let endpoint = sidecar.endpoint_of("2:v4l2:microscope")?;
    operator.dns.wait_for("microscope.v4l2.lab.peers.internal", "192.168.1.40")?;
    operator.dns.wait_for("microscope.v4l2.truck.peers.internal", &endpoint.ip().to_string())?;
    let srv = format!("0 1 {} microscope.v4l2.truck.peers.internal.", endpoint.port());
    assert_eq!(operator.dns.short("SRV microscope.v4l2.truck.peers.internal")?, srv);
    assert_eq!((near.spec.site_id, &far.status.as_ref().unwrap().address), (0, &"2:v4l2:microscope".to_owned()));
    assert_eq!((&far.spec.via[..], &*far.labels()["lanyard.dev/relayed"]), (&[2][..], "true"));
    cluster.wait_for_online(4)?;
    assert_eq!(cluster.kubectl("get pn -l role.lanyard.dev/gateway -o name")?.lines().count(), 2);

    let mut before = local.connect(endpoint)?;
    round_trip(&mut before)?;
    cut(&link)?;
    assert_eq!(before.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    wait_for_id(&cluster, "2:v4l2:microscope", Phase::Offline)?;
    operator.dns.wait_for_absence("microscope.v4l2.truck.peers.internal")?;
    assert!(local.connect(endpoint).is_err());
    let _meanwhile = Announcing::start(&lab.host(&there.lan, 41)?, &[Device::new("cam:new")])?;
    heal(&link)?;
    let healed = wait_for_id(&cluster, "2:v4l2:microscope", Phase::Online)?;
    assert_eq!((healed.uid(), &healed.spec.services), (far.uid(), &far.spec.services));
    round_trip(&mut local.connect(endpoint)?)?;
    cluster.wait_for_online(5)?;

    // When the cluster has a Node at the far site too, it hears that microscope directly, and prefers it.
    cluster.apply(
        "{apiVersion: v1, kind: Node, metadata: {name: truck1, labels: {at: truck, lanyard.dev/network: truck}}}",
    )?;
    let _other = Sidecar::start(&cluster, &cluster.node(&there.lan, 11)?, "--node truck1")?;
    cluster.wait_for_online(10)?;
    operator.dns.wait_for("microscope.v4l2.truck.peers.internal", "192.168.1.40")?;
    cluster.kubectl("wait pn --all --for=condition=NameConflict=False")?;
    Ok(())
}

/// Answers with the SHA-256 of all that it reads, once the sender has finished. If the first byte is `!`, it stalls.
fn checksum(mut stream: TcpStream) -> io::Result<()> {
    let mut hash = Context::new(&SHA256);
    let mut buffer = vec![0; 1 << 16];
    if stream.peek(&mut buffer[..1])? == 1 && buffer[0] == b'!' {
        std::thread::sleep(Duration::MAX);
    }
    while let len @ 1.. = stream.read(&mut buffer)? {
        hash.update(&buffer[..len]);
    }
    stream.write_all(hash.finish().as_ref())
}

fn a_version_1_device_sends_a_gibibyte_past_a_stalled_stream(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let local = lab.host(&here.lan, 40)?;
    let (remote, _far) = microscope(lab, &there)?;
    remote.serve(8000, checksum)?;
    let link = world.link(&here, &there, "--interval 10m")?;

    // The device uses the 6-byte big-endian form, and learns the address and the port from an announcement alone.
    let device_socket = DeviceSocket::open(&local)?;
    let form = |device| Device { header_len: 6, is_big_endian: true, ..device };
    let find = |name: &str| {
        let port = |packet: &[u8]| packet.get(9..11).map_or(0, |port| u16::from_be_bytes([port[0], port[1]]));
        let expected = |port| form(Device { site: 2, port, ..Device::new(name) }).packet();
        let (packet, from) =
            device_socket.wait_for("the remote node is announced", |packet| packet == expected(port(packet)))?;
        anyhow::Ok(SocketAddr::new(from.ip(), port(&packet)))
    };
    let _itself = Announcing::start(&local, &[form(Device::new("sink:old"))])?;
    let endpoint = find(MICROSCOPE)?;

    let mut stalled = local.connect(endpoint)?;
    stalled.set_write_timeout(Some(Duration::from_secs(1)))?;
    wait_until("a stream is stalled", || {
        Ok(stalled.write_all(&vec![b'!'; 8 << 20]).is_err_and(|e| e.kind() == ErrorKind::WouldBlock))
    })?;
    let _newcomer = Announcing::start(&lab.host(&there.lan, 41)?, &[Device::new("cam:news")])?;
    find("cam:news")?;

    let mut stream = local.connect(endpoint)?;
    let mut hash = Context::new(&SHA256);
    let mut block = vec![0; 1 << 20];
    fastrand::Rng::with_seed(1).fill(&mut block);
    for number in 0..1024u32 {
        block[..4].copy_from_slice(&number.to_be_bytes());
        hash.update(&block);
        stream.write_all(&block)?;
    }
    stream.shutdown(Shutdown::Write)?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    assert_eq!(answer, hash.finish().as_ref());

    // A sender that dies halfway must not look finished.
    let listener = remote.listen(8001)?;
    let _second = Announcing::start(&remote, &[Device { port: 8001, ..Device::new("cam:second") }])?;
    let mut dying = local.connect(find("cam:second")?)?;
    let (mut accepted, _) = listener.accept()?;
    dying.write_all(b"half")?;
    accepted.read_exact(&mut [0; 4])?;
    socket2::SockRef::from(&dying).set_linger(Some(Duration::ZERO))?;
    drop(dying);
    assert_eq!(accepted.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    for end in &link {
        wait_until("only the stalled stream is left", || Ok(end.gateway.metric("lanyard_link_streams", &[])? == 1))?;
        assert_eq!(end.gateway.metric("lanyard_link_failures_total", &[])?, 0);
    }
    Ok(())
}

fn chains_rings_and_parallel_links_make_no_loop_and_no_duplicate(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let world = World::new(lab)?;
    let [a, b, c] = [world.site(1)?, world.site(2)?, world.site(3)?];
    let _operator = Operator::start(&cluster, "")?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&a.lan, 11)?, "")?;
    let (local, near) = microscope(lab, &a)?;
    let _middle = microscope(lab, &b)?;
    let (remote, far) = microscope(lab, &c)?;
    remote.serve(8000, echo)?;
    let link = |from, to| world.link(from, to, "--export-roles source --interval 1s");
    // Waits until the three microscopes are Online by these paths, and checks that the farthest can be reached.
    let wait_for_paths = |expected: [&[u16]; 3]| {
        wait_until(&format!("the microscopes' paths are {expected:?}"), || {
            let mut found: Vec<PeerNode> =
                cluster.peers()?.into_iter().filter(|peer| peer.spec.name == MICROSCOPE).collect();
            found.sort_by_key(|peer| peer.spec.site_id);
            let paths: Vec<&[u16]> = found.iter().map(|peer| &peer.spec.via[..]).collect();
            ensure!(paths == expected, "they are {paths:?}");
            Ok(found.iter().all(|peer| phase_of(peer) == Some(Phase::Online)))
        })?;
        let endpoint = sidecar.endpoint_of("3:v4l2:microscope")?;
        round_trip(&mut local.connect(endpoint)?)?;
        anyhow::Ok(())
    };

    let ab = link(&a, &b)?;
    let _bc = link(&b, &c)?;
    wait_for_paths([&[], &[2], &[3, 2]])?;
    let since = crate::faults::ready_since(&wait_for_id(&cluster, "3:v4l2:microscope", Phase::Online)?);
    let ca = link(&c, &a)?;
    let second_ab = link(&b, &a)?;
    wait_for_paths([&[], &[2], &[3]])?;
    wait_until("both parallel gateways offer it", || {
        Ok(wait_for_id(&cluster, "2:v4l2:microscope", Phase::Online)?.spec.addresses.len() == 2)
    })?;
    near.wait_for_rounds(3)?;
    let writes = cluster.peer_writes()?;
    near.wait_for_rounds(4)?;
    assert_eq!(cluster.peer_writes()?, writes, "the mesh is at rest");

    cut(&ca)?;
    wait_for_paths([&[], &[2], &[3, 2]])?;
    heal(&ca)?;
    wait_for_paths([&[], &[2], &[3]])?;
    for end in ab.into_iter().chain(second_ab) {
        end.gateway.process.terminate()?;
    }
    wait_for_paths([&[], &[2, 3], &[3]])?;
    assert_eq!(crate::faults::ready_since(&wait_for_id(&cluster, "3:v4l2:microscope", Phase::Online)?), since);

    // Nothing keeps going round once its source has stopped.
    let _ab = link(&a, &b)?;
    drop(far);
    wait_for_id(&cluster, "3:v4l2:microscope", Phase::Offline)?;
    wait_until("no gateway offers it", || Ok(!sidecar.get("/v1/peers")?.contains("3:v4l2")))
}

fn wrong_credentials_and_clashing_ids_get_nothing(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let _devices = (microscope(lab, &here)?, microscope(lab, &there)?);
    let [ours, theirs] = world.keygen()?;
    let [_, strangers] = world.keygen()?;
    let listener = world.gateway(&here, 2, &format!("--credentials {ours} --listen :7400 --name gateway:lab"))?;
    let dial = |site: &Site, remote, credentials: &str| {
        world.gateway(
            site,
            remote,
            &format!("--credentials {credentials} --connect {}:7400 --name gateway:truck", listener.wan_address),
        )
    };
    let has_got_nothing = |end: &End| {
        let imported = end.gateway.metric("lanyard_link_peers", &["imported"])?;
        anyhow::Ok(imported == 0 && !end.gateway.process.log().contains("link is up"))
    };

    for credentials in [&strangers, &ours] {
        let stranger = dial(&there, 1, credentials)?;
        stranger.gateway.process.wait_for_log("the credentials do not match")?;
        assert!(has_got_nothing(&stranger)?);
    }
    let (outsider, _) = world.border_host(&there)?;
    for own in [None, Some(&*strangers), Some(&*ours)] {
        assert!(Impostor::connect(&outsider, &listener.wan_address, &theirs, own).is_err(), "{own:?} was greeted");
    }
    listener.gateway.process.wait_for_log("the credentials do not match")?;

    let clashing = dial(&Site { id: 1, lan: there.lan.clone() }, 2, &theirs)?;
    clashing.gateway.process.wait_for_log("gateway:truck here and gateway:lab at the other end are both site 1")?;
    listener.gateway.process.wait_for_log("gateway:lab here and gateway:truck at the other end are both site 1")?;
    let mistaken = dial(&there, 3, &theirs)?;
    mistaken
        .gateway
        .process
        .wait_for_log("is site 2 and expects site 3, but gateway:lab at the other end is site 1 and expects site 2")?;
    assert!(has_got_nothing(&clashing)? && has_got_nothing(&mistaken)? && has_got_nothing(&listener)?);
    drop((clashing, mistaken));

    // Idle connections cannot lock the real end out, and credentials that Windows has saved still work.
    let _idlers = (0..100)
        .map(|_| outsider.connect(format!("{}:7400", listener.wan_address).parse()?))
        .collect::<Result<Vec<_>>>()?;
    for file in ["tls.crt", "tls.key", "ca.crt"].map(|file| format!("{theirs}/{file}")) {
        std::fs::write(&file, format!("\u{feff}{}", std::fs::read_to_string(&file)?.replace('\n', " \r\n")))?;
    }
    let genuine = dial(&there, 1, &theirs)?;
    genuine.wait_for_link(true)?;
    dial(&there, 1, &theirs)?.gateway.process.wait_for_log("already has a link")
}

fn a_gateway_connects_only_to_what_it_exports(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let host = lab.host(&here.lan, 40)?;
    let open = host.listen(8000)?;
    let private = host.listen(8001)?;
    let hidden = [
        Device { port: 8001, ..Device::new("office:webcam") },
        Device { port: 8001, flags: SINK, ..Device::new("v4l2:monitor") },
    ];
    let _devices = Announcing::start(&host, &[&[Device::new(MICROSCOPE)][..], &hidden].concat())?;
    let [ours, theirs] = world.keygen()?;
    let end = world.gateway(
        &here,
        2,
        &format!("--credentials {ours} --listen :7400 --export-roles source --export-names V4L2:*,ptz:*"),
    )?;
    let wait_for_metric = |name: &str, label: &str, expected: u64| {
        wait_until(&format!("{name} {label} is {expected}"), || {
            Ok(end.gateway.metric(&format!("lanyard_link_{name}"), &[label])? == expected)
        })
    };
    wait_for_metric("peers_refused_total", "filtered", 3)?;
    wait_for_metric("peers", "exported", 1)?;

    let (outsider, _) = world.border_host(&there)?;
    let mut impostor = Impostor::connect(&outsider, &end.wan_address, &theirs, Some(&theirs))?;
    for id in ["1:office:webcam", "1:v4l2:monitor", "192.168.1.40:8001", "1:v4l2:microscope"] {
        impostor.open(&message(OPEN, id.as_bytes()))?;
    }
    let relayed = |site, name| Device { site, fields: vec![(7, vec![2, 0])], ..Device::version_2(name, 1) }.packet();
    let announcements = [
        message(ALIVE, b""),
        message(ANNOUNCE, &relayed(0, "bad:zero")),
        message(99, b"later"),
        message(ANNOUNCE, &relayed(2, "good:one")),
    ];
    let device_socket = DeviceSocket::open(&host)?;
    impostor.open(&announcements.concat())?;
    let (packet, _) = device_socket.wait_for("the valid one is announced", |packet| {
        assert!(!packet.ends_with(b"bad:zero"));
        packet.ends_with(b"good:one")
    })?;
    // The remote peer's port serves the LAN, and not the network that the link crosses.
    let endpoint = format!("{}:{}", end.wan_address, u16::from_le_bytes([packet[11], packet[12]]));
    assert!(outsider.connect(endpoint.parse()?).and_then(|mut stream| Ok(stream.read(&mut [0])?)).is_err());

    wait_for_metric("streams_refused_total", "wrong_network", 1)?;
    wait_for_metric("streams_refused_total", "not_exported", 3)?;
    wait_for_metric("peers_refused_total", "site_zero", 1)?;
    wait_for_metric("protocol_errors_total", "", 1)?;
    open.accept()?;
    private.set_nonblocking(true)?;
    assert_eq!(private.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    wait_for_metric("failures_total", "silent", 1)
}

fn remote_peers_are_signed_for_a_lan_that_has_a_key(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let key = lab.write("key", "0123456789abcdef")?;
    let devices: Vec<Device> = (0..100).map(|n| Device::new(format!("cam:{n}"))).collect();
    let devices = Announcing::start(&lab.host(&there.lan, 40)?, &devices)?;
    let [ours, theirs] = world.keygen()?;
    let listener = world.gateway(&there, 1, &format!("--credentials {theirs} --listen :7400"))?;
    let _dialler = world.gateway(
        &here,
        2,
        &format!("--credentials {ours} --connect {}:7400 --key-file {key} --interval 1s", listener.wan_address),
    )?;
    let sidecar = Sidecar::standalone(lab, &lab.host(&here.lan, 11)?, &format!("--key-file {key}"))?;
    wait_until("all are heard, and both gateways", || Ok(sidecar.peers()?.len() == 102))?;
    devices.wait_for_rounds(4)?;
    assert_eq!(sidecar.metric("lanyard_packets_dropped_total", &[])?, 0);
    Ok(())
}
