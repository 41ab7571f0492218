//! `make demo`: a real API server, Lanyard, and simulated devices at two sites, all inside namespaces of their own.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use lanyard_e2e::cluster::{API_SERVER, NAMESPACE, write_kubeconfig};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, CONTROLLER, Device, RELAY, SINK, SOURCE, mdns_packet};
use lanyard_e2e::sites::{Site, World};
use lanyard_e2e::{Cluster, Lab, lab, programs, wait_until};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

const SITES: &str = "
{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: lab}, spec: {id: 1, cidrs: [192.168.1.0/24]}}
---
{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: truck}, spec: {id: 2}}";
const NAME: &str = "microscope.v4l2.lab.peers.internal";

fn main() -> ExitCode {
    let Err(error) = demo(std::env::args().any(|argument| argument == "--once")) else { return ExitCode::SUCCESS };
    eprintln!("The demo failed: {error:#}");
    ExitCode::FAILURE
}

fn demo(is_once: bool) -> Result<()> {
    programs::prepare(programs::CONTROL_PLANE)?;
    // These are made before the lab, and so stay on the user's own loopback.
    let door = |port| TcpListener::bind(("127.0.0.1", port)).or_else(|_| TcpListener::bind("127.0.0.1:0"));
    let (api_door, page_door) = (door(16443)?, door(18081)?);
    let (dns_door, dns_tcp_door) = (15353..15453)
        .find_map(|port| UdpSocket::bind(("127.0.0.1", port)).ok().zip(TcpListener::bind(("127.0.0.1", port)).ok()))
        .context("no port from 15353 to 15452 is free")?;
    lab::become_root_in_a_user_namespace()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let stop_signals = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let [interrupt, terminate, hangup] = runtime.block_on(async { stop_signals.map(signal) });
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    let folder = tempfile::Builder::new().prefix("lanyard-demo-").tempdir()?;
    let lab = Lab::new(folder.path())?;

    println!("Starting etcd and kube-apiserver, and installing the chart...");
    // No pod runs here, so no webhook could answer.
    let cluster = Cluster::with_values(&lab, "--set injection.enabled=false")?;
    cluster.apply(SITES)?;
    println!("Starting the operator, sidecars, an NMOS registry, a site link and simulated devices...");
    let operator = Operator::start(&cluster, "")?;
    let _plant = plant(&cluster)?;
    operator.dns.wait_for(NAME, "192.168.1.40")?;
    wait_until("every protocol and both sites have their peers", || {
        let (_, online) = cluster.lanyard("peers --phase online")?;
        Ok(["Stage left", "Test card", "nmos-registry", "Caméra 1", "vision-mixer", "2:v4l2:microscope", "2:replay:a"]
            .iter()
            .all(|name| online.contains(name)))
    })?;

    println!("\n$ kubectl lanyard tree\n{}", cluster.lanyard("tree")?.1);
    for question in [NAME, "SRV _source._tcp.lab.peers.internal"] {
        println!("$ dig +short {question}\n{}", operator.dns.dig(&format!("+short {question}"))?);
    }
    if is_once {
        return Ok(());
    }

    let admin = json!({"client-certificate": lab.path("admin.crt"), "client-key": lab.path("admin.key")});
    let kubeconfig = write_kubeconfig(&lab, "demo", &api_door.local_addr()?.to_string(), admin)?;
    let (tools, plugin) = (programs::path("kubectl")?, programs::path("kubectl-lanyard")?);
    let [tools, plugin] = [tools, plugin].map(|path| path.with_file_name("").display().to_string());
    let dig = format!("dig @127.0.0.1 -p {}", dns_door.local_addr()?.port());
    println!("It is running. The live page is at http://{}\nIn another terminal, try:\n", page_door.local_addr()?);
    println!("  export KUBECONFIG={kubeconfig} PATH={tools}:{plugin}:$PATH");
    println!("  kubectl lanyard peers -o wide\n  kubectl lanyard resolve microscope");
    println!("  kubectl lanyard doctor --dns-server {}", dns_door.local_addr()?);
    println!("  kubectl get peernodes\n  kubectl explain peernode.spec");
    println!("  {dig} {NAME} TXT\n  {dig} _source._tcp.peers.internal SRV\n\nPress Ctrl-C to stop.");
    runtime.block_on(async {
        tokio::select! {
            result = relay_tcp(api_door, API_SERVER.parse()?) => result,
            result = relay_tcp(page_door, operator.page) => result,
            result = relay_tcp(dns_tcp_door, operator.dns.0) => result,
            result = relay_udp(dns_door, operator.dns.0) => result,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        }
    })
}

/// Everything on the two LANs. It runs until it is dropped.
fn plant(cluster: &Cluster<'_>) -> Result<impl Sized> {
    let (lab, world) = (cluster.lab, World::new(cluster.lab)?);
    let (here, truck) = (world.site(1)?, world.site(2)?);
    let sidecar = |n| Sidecar::start(cluster, &cluster.node(&here.lan, n)?, "--protocols announce,mdns");
    let registry = format!("nmos-registry --namespace {NAMESPACE} --interface media --instance lab");
    let (registry_host, account) = (cluster.node(&here.lan, 13)?, cluster.kubeconfig_for("lanyard-sidecar")?);
    let node = format!("--nmos-node {}", programs::source("examples/nmos-node.json").display());
    let daemons = [
        sidecar(11)?,
        sidecar(12)?,
        Sidecar::spawn(lab, &registry_host, &account, &registry)?.ready()?,
        Sidecar::standalone(lab, &lab.host(&here.lan, 30)?, &node)?,
    ];
    let packets = [
        (&here, Device::new("v4l2:microscope").packet()),
        (&here, mdns_packet("Stage left", "_rtsp._tcp", here.lan.ip(41)?, 554)?),
        (&here, Device { port: 8001, ..Device::version_2("Studio:Caméra 1", fastrand::u32(..)) }.packet()),
        (&here, Device { port: 9000, flags: RELAY | SINK, ..Device::new("relay:archive") }.packet()),
        (&here, Device { port: 7000, flags: CONTROLLER, header_len: 6, ..Device::new("desk:vision-mixer") }.packet()),
        (&truck, Device::new("v4l2:microscope").packet()),
        (&truck, Device { port: 9000, flags: SOURCE | SINK, ..Device::new("replay:a") }.packet()),
    ];
    let announce = |((site, packet), n): ((&Site, _), _)| {
        Announcing::packets(Duration::from_secs(5), &lab.host(&site.lan, n)?, vec![packet])
    };
    let devices = packets.into_iter().zip(40..).map(announce).collect::<Result<Vec<_>>>()?;
    Ok((daemons, devices, world.link(&here, &truck, "")?))
}

async fn relay_tcp(door: TcpListener, inside: SocketAddr) -> Result<()> {
    door.set_nonblocking(true)?;
    let door = tokio::net::TcpListener::from_std(door)?;
    loop {
        let (mut visitor, _) = door.accept().await?;
        tokio::spawn(async move {
            tokio::io::copy_bidirectional(&mut visitor, &mut tokio::net::TcpStream::connect(inside).await?).await
        });
    }
}

/// Relays one question and its answer at a time.
async fn relay_udp(door: UdpSocket, inside: SocketAddr) -> Result<()> {
    door.set_nonblocking(true)?;
    let (door, mut buffer) = (tokio::net::UdpSocket::from_std(door)?, [0; 4096]);
    loop {
        let (len, visitor) = door.recv_from(&mut buffer).await?;
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await?;
        socket.send_to(&buffer[..len], inside).await?;
        if let Ok(Ok(len)) = tokio::time::timeout(Duration::from_secs(1), socket.recv(&mut buffer)).await {
            door.send_to(&buffer[..len], visitor).await?;
        }
    }
}
