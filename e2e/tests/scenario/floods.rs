//! Far more traffic than any real installation would see, sent to processes that are under a memory cap.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::Instant;

use anyhow::Result;
use lanyard_crds::Phase;
use lanyard_e2e::cluster::sum;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket};
use lanyard_e2e::http::Connection;
use lanyard_e2e::process::{command, output, run};
use lanyard_e2e::sites::World;
use lanyard_e2e::{Cluster, Host, Lab, WAIT_TIMEOUT, programs, wait_for, wait_until};

use crate::impostor::{Impostor, message};
use crate::{faults, scenarios};

scenarios![
    invented_peers_are_refused_and_known_ones_go_first,
    the_largest_peers_fill_a_table_sooner,
    a_flapping_peer_costs_few_writes,
    every_listener_refuses_huge_and_deep_bodies,
];

/// The memory cap, in MB. It is half the chart's limit for a sidecar.
const MEMORY_CAP: u64 = 128;
const MAX_PEERS: u64 = 16_384;
/// The flags of a sidecar that is flooded. No peer times out, and its metrics are served over TCP.
const FLOODED: &str = "--peer-timeout 1h --http-listen :9477";
const KNOWN: &str = "known.cam.local.peers.internal";

fn invented_peers_are_refused_and_known_ones_go_first(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let node = cluster.node(&lan, 11)?;
    // The limit is lower than the default, so that it binds before the API server does.
    let sidecar = Sidecar::start(&cluster, &node, &format!("{FLOODED} --write-rate 50"))?;
    for process in [&operator.process, &sidecar.process] {
        process.cap_memory(MEMORY_CAP)?;
    }
    let known = DeviceSocket::open(&lab.host(&lan, 40)?)?;
    let flooder = DeviceSocket::open(&lab.host(&lan, 66)?)?;
    known.send(&Device::new("cam:known").packet())?;
    operator.dns.wait_for(KNOWN, "192.168.1.40")?;
    let first = cluster.wait_for_phase("cam:known", Phase::Online)?;
    let dns_check = operator.dns.start_check(KNOWN, "192.168.1.40")?;

    let start = Instant::now();
    let writes = || sidecar.metric("lanyard_peernode_writes_total", &[]);
    flood(&flooder, &node, Device::crowd("invented", 100_000).iter().map(Device::packet).collect())?;
    assert_eq!((sidecar.peers_heard()?, sidecar.dropped("table_full")?), (MAX_PEERS, 100_001 - MAX_PEERS));

    known.send(&Device { port: 9000, ..Device::new("cam:known") }.packet())?;
    operator.dns.wait_for(&format!("SRV {KNOWN}"), &format!("0 1 9000 {KNOWN}."))?;
    assert!(sidecar.metric("lanyard_peers_unreflected", &[])? > 10_000, "the known peer overtook the backlog");
    assert!(writes()? <= 250 + 50 * (start.elapsed().as_secs() + 1));
    assert_eq!(faults::ready_since(&cluster.peer("cam:known")?), faults::ready_since(&first));
    dns_check.end()
}

fn the_largest_peers_fill_a_table_sooner(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let host = lab.host(&lan, 11)?;
    let sidecar = Sidecar::standalone(lab, &host, FLOODED)?;
    sidecar.process.cap_memory(MEMORY_CAP)?;
    let fields: Vec<_> = (0..32).map(|n| (5, format!("{n:08}={}", "x".repeat(24)).into())).collect();
    let large = |n| Device { fields: fields.clone(), ..Device::version_2(&format!("large:{n}"), 1) }.packet();
    flood(&DeviceSocket::open(&lab.host(&lan, 66)?)?, &host, (0..20_000).map(large).collect())?;
    // The table has 1 KiB for each peer's attributes, and counts each of these 32 attributes as 160 bytes.
    let room = (MAX_PEERS * 1024).div_ceil(32 * 160);
    assert_eq!((sidecar.peers_heard()?, sidecar.dropped("table_full")?), (room, 20_000 - room));
    Ok(())
}

/// Sends the packets to the sidecar on `host`. The sidecar could not count one that the kernel dropped, so each batch
/// fits in a socket's default buffer, and is sent only once the batch before has been read.
fn flood(flooder: &DeviceSocket, host: &Host, packets: Vec<Vec<u8>>) -> Result<()> {
    let mut socket = host.enter(|| Connection::open("127.0.0.1:9477"))?;
    let mut received =
        || anyhow::Ok(sum(&socket.get("/metrics")?.body, "lanyard_packets_received_total", &["announce"]));
    let mut sent = received()?;
    for batch in packets.chunks(100) {
        for packet in batch {
            flooder.send(packet)?;
        }
        sent += batch.len() as u64;
        wait_until("the sidecar has read a batch", || Ok(received()? >= sent))?;
    }
    Ok(())
}

fn a_flapping_peer_costs_few_writes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let host = lab.host(&lan, 40)?;
    let start_sidecar = |n| Sidecar::start(&cluster, &cluster.node(&lan, n)?, "");
    let sidecars = [start_sidecar(11)?, start_sidecar(12)?];
    for sidecar in &sidecars {
        sidecar.process.cap_memory(MEMORY_CAP)?;
    }
    let known = Announcing::start(&host, &[Device::new("cam:known")])?;
    operator.dns.wait_for(KNOWN, "192.168.1.40")?;
    let dns_check = operator.dns.start_check(KNOWN, "192.168.1.40")?;

    let start = Instant::now();
    let before = cluster.peer_writes()?;
    let boot = |nonce| Device::version_2("cam:flaps", nonce);
    let turns = (0..1000).map(|n| vec![if n % 2 == 0 { boot(n).packet() } else { boot(n - 1).goodbye().packet() }]);
    let flapping = Announcing::in_turns(std::time::Duration::from_secs(2), &host, turns.collect())?;
    flapping.wait_for_rounds(3)?;
    drop(flapping);
    let _settled = Announcing::start(&host, &[Device { port: 9000, ..boot(5000) }])?;
    operator.dns.wait_for("SRV flaps.cam.local.peers.internal", "0 1 9000 flaps.cam.local.peers.internal.")?;
    known.wait_for_rounds(1)?;
    // Each change that the rate limit allows may cost its write, a lost race, and a status.
    let writes = cluster.peer_writes()? - before;
    let changes = 11 + start.elapsed().as_secs() / 2;
    assert!(writes <= 3 * changes, "{writes} writes for {changes} changes");
    dns_check.end()
}

fn every_listener_refuses_huge_and_deep_bodies(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let world = World::new(lab)?;
    let site = world.site(1)?;
    let deep = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let template = cluster.template_file("sidecar.json")?;
    let operator = Operator::start(&cluster, &format!("--sidecar-template {template}"))?;
    let host = lab.host(&site.lan, 5)?;
    let cortex = lab.path("cortex.sock").display().to_string();
    let node = programs::source("examples/nmos-node.json").display().to_string();
    let flags = format!(
        "--protocols cortex,mdns --cortex-socket {cortex} --nmos-node {node} --nmos-listen :3212 --http-listen :9477"
    );
    let sidecar = Sidecar::standalone(lab, &host, &flags)?;
    let registry = Sidecar::spawn(lab, &host, "", "nmos-registry --standalone")?.ready()?;
    let [ours, theirs] = world.keygen()?;
    let link = world.gateway(&site, 2, &format!("--credentials {ours} --listen :7400"))?;
    let processes = [&operator.process, &sidecar.process, &registry.process, &link.gateway.process];
    for process in &processes {
        process.cap_memory(MEMORY_CAP)?;
    }

    // Each HTTP listener gets a head without end, and then a body of 200 MB that it has no use for.
    let local = |port| SocketAddr::from(([127, 0, 0, 1], port));
    let plain = [TcpStream::connect(operator.http)?, TcpStream::connect(operator.page)?];
    let on_host = [9477, 3212, 3210].map(|port| wait_for("it listens", || host.connect(local(port)).map(Some)));
    for stream in plain.into_iter().map(Ok).chain(on_host) {
        assert!(is_cut_off(stream?, b"GET / HTTP/1.1\r\nPadding: "));
    }
    assert!(is_cut_off(std::os::unix::net::UnixStream::connect(&sidecar.socket)?, b"GET /"));
    let post = b"POST /metrics HTTP/1.1\r\nContent-Length: 200000000\r\n\r\n";
    assert!(is_cut_off(TcpStream::connect(operator.http)?, post) && is_cut_off(host.connect(local(9477))?, post));

    let resource = "/x-nmos/registration/v1.3/resource";
    let chunked = format!("POST {resource} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nfffffff\r\n");
    assert!(is_cut_off(host.connect(local(3210))?, chunked.as_bytes()));
    for (path, depth) in [(resource, 400_000), ("/x-nmos/query/v1.3/subscriptions", 8000)] {
        let refusal = host.enter(|| Connection::open("127.0.0.1:3210"))?.request("POST", path, &deep(depth))?;
        assert_eq!(refusal.status, 400, "{refusal:?}");
    }

    let admit = |body: &str| {
        let flags = "-sk -o /dev/null -w %{http_code} -H Content-Type:application/json -H Expect:100-continue \
            https://127.0.0.1:8443/inject";
        let mut curl = command("curl", flags.split(' '))?;
        let file = lab.write("body", body)?;
        output(curl.args(["--data-binary", &format!("@{file}")]), "")
    };
    assert_eq!(admit(&format!(r#"{{"request":{{"object":{{"spec":{}}}}}}}"#, deep(1_000_000)))?, "400");
    assert_eq!(admit(&" ".repeat((3 << 20) + 1))?, "413");

    // DNS has no nesting, so it gets a name that points at itself, and then a huge name.
    let socket = UdpSocket::bind(local(0))?;
    socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
    for name in [&[0xc0, 12][..], &[1; 60_000]] {
        let mut reply = [0; 512];
        socket.send_to(&[&[0, 7, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0], name, &[0, 1, 0, 1]].concat(), operator.dns.0)?;
        assert_eq!((socket.recv(&mut reply)?, reply[3]), (12, 1), "FORMERR, and no more");
    }
    assert!(is_cut_off(TcpStream::connect(operator.dns.0)?, &[0xff, 0xff]));

    let script = programs::source("e2e/peers/cortex.py").display().to_string();
    let reply = run(&format!("constellation-1.0.2 {script} {cortex} ask {}c0", "91".repeat(16_000)))?;
    assert!(reply.starts_with("82a673746174757303"), "status 3, not {reply}");
    let greeting = [&b"\xff\0\0\0\0\0\0\0\0\x7f\x03\0NULL"[..], &[0; 48], b"\x02\0\0\0\0\x7f\0\0\0"].concat();
    assert!(is_cut_off(std::os::unix::net::UnixStream::connect(&cortex)?, &greeting));

    let (outsider, _) = world.border_host(&site)?;
    assert!(is_cut_off(outsider.connect(format!("{}:7400", link.wan_address).parse()?)?, b"\x16\x03\x01\xff\xff"));
    let mut impostor = Impostor::connect(&outsider, &link.wan_address, &theirs, Some(&theirs))?;
    impostor.open(&[message(2, &[]), message(1, deep(60_000).as_bytes()), b"\x03\xff\xff\xff\xff".into()].concat())?;

    let refused = "lanyard_requests_refused_total";
    wait_until("every refusal is counted", || {
        let counts = [
            [operator.metric(refused, &["too_large"])?, operator.metric(refused, &["malformed"])?],
            [sidecar.metric(refused, &["too_large"])?, sidecar.metric(refused, &["malformed"])?],
            [registry.metric(refused, &["too_large"])?, registry.metric(refused, &["malformed"])?],
            [
                operator.metric("lanyard_dns_responses_total", &["FORMERR"])?,
                sidecar.metric("lanyard_messages_malformed_total", &[])?,
            ],
            [
                link.gateway.metric("lanyard_link_protocol_errors_total", &[])?,
                link.gateway.metric("lanyard_link_failures_total", &[])?,
            ],
            [link.gateway.metric(refused, &["too_large"])?, link.gateway.metric(refused, &["malformed"])?],
        ];
        anyhow::ensure!(counts == [[3, 2], [3, 1], [2, 2], [3, 2], [1, 1], [0, 1]], "{counts:?}");
        Ok(true)
    })
}

/// Sends `head` and then 200 MB of filler, and says whether the other end hung up before it had taken them.
fn is_cut_off(mut stream: impl Write, head: &[u8]) -> bool {
    let sent = std::io::copy(&mut head.chain(std::io::repeat(b'a').take(200_000_000)), &mut stream);
    sent.is_err_and(|error| {
        matches!(error.kind(), std::io::ErrorKind::BrokenPipe | std::io::ErrorKind::ConnectionReset)
    })
}
