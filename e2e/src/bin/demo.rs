//! `make demo`: a real API server, Lanyard, and simulated devices at two sites, all inside namespaces of their own.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use lanyard_e2e::cluster::{API_SERVER, NAMESPACE, write_kubeconfig};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, CONTROLLER, Device, RELAY, SINK, SOURCE, mdns_packet};
use lanyard_e2e::sites::World;
use lanyard_e2e::{Cluster, Lab, lab, programs, wait_until};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

const SITES: &str = "
{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: lab}, spec: {id: 1, cidrs: [192.168.1.0/24]}}
---
{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: truck}, spec: {id: 2}}";
const NAME: &str = "microscope.v4l2.lab.peers.internal";

fn main() -> ExitCode {
    let is_once = std::env::args().any(|argument| argument == "--once");
    match demo(is_once) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("The demo failed: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn demo(is_once: bool) -> Result<()> {
    programs::prepare(programs::CONTROL_PLANE)?;
    // These sockets are opened before the lab exists, so they stay on the user's own loopback interface.
    let api_listener = listen(16443)?;
    let page_listener = listen(18081)?;
    let (dns_socket, dns_listener) = listen_for_dns()?;
    lab::become_root_in_a_user_namespace()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let catch = |kind| runtime.block_on(async { signal(kind) });
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut terminate = catch(SignalKind::terminate())?;
    let mut hangup = catch(SignalKind::hangup())?;
    let folder = tempfile::Builder::new().prefix("lanyard-demo-").tempdir()?;
    let lab = Lab::new(folder.path())?;

    println!("Starting etcd and kube-apiserver, and installing the chart...");
    // No pod runs here, so no webhook could answer.
    let cluster = Cluster::with_values(&lab, "--set injection.enabled=false")?;
    cluster.apply(SITES)?;
    println!("Starting the operator, sidecars, an NMOS registry, a site link and simulated devices...");
    let operator = Operator::start(&cluster, "")?;
    let _sites = start_sites(&cluster)?;
    operator.dns.wait_for(NAME, "192.168.1.40")?;
    wait_until("every protocol and both sites have their peers", || {
        let (_, online) = cluster.lanyard("peers --phase online")?;
        let expected =
            ["Stage left", "Test card", "nmos-registry", "Caméra 1", "vision-mixer", "2:v4l2:microscope", "2:replay:a"];
        Ok(expected.iter().all(|name| online.contains(name)))
    })?;

    println!("\n$ kubectl lanyard tree\n{}", cluster.lanyard("tree")?.1);
    for question in [NAME, "SRV _source._tcp.lab.peers.internal"] {
        println!("$ dig +short {question}\n{}", operator.dns.dig(&format!("+short {question}"))?);
    }
    if is_once {
        return Ok(());
    }

    let admin = json!({"client-certificate": lab.path("admin.crt"), "client-key": lab.path("admin.key")});
    let kubeconfig = write_kubeconfig(&lab, "demo", &api_listener.local_addr()?.to_string(), admin)?;
    let tools = programs::path("kubectl")?.with_file_name("").display().to_string();
    let plugin = programs::path("kubectl-lanyard")?.with_file_name("").display().to_string();
    let dig = format!("dig @127.0.0.1 -p {}", dns_socket.local_addr()?.port());
    println!("It is running. The live page is at http://{}\nIn another terminal, try:\n", page_listener.local_addr()?);
    println!("  export KUBECONFIG={kubeconfig} PATH={tools}:{plugin}:$PATH");
    println!("  kubectl lanyard peers -o wide\n  kubectl lanyard resolve microscope");
    println!("  kubectl lanyard doctor --dns-server {}", dns_socket.local_addr()?);
    println!("  kubectl get peernodes\n  kubectl explain peernode.spec");
    println!("  {dig} {NAME} TXT\n  {dig} _source._tcp.peers.internal SRV\n\nPress Ctrl-C to stop.");
    runtime.block_on(async {
        tokio::select! {
            result = relay_tcp(api_listener, API_SERVER.parse()?) => result,
            result = relay_tcp(page_listener, operator.page) => result,
            result = relay_tcp(dns_listener, operator.dns.0) => result,
            result = relay_udp(dns_socket, operator.dns.0) => result,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        }
    })
}

/// Listens on loopback, on `port` if it is free and on any other port if not.
fn listen(port: u16) -> std::io::Result<TcpListener> {
    TcpListener::bind(("127.0.0.1", port)).or_else(|_| TcpListener::bind("127.0.0.1:0"))
}

/// Binds a loopback port that is free for both UDP and TCP.
fn listen_for_dns() -> Result<(UdpSocket, TcpListener)> {
    for port in 15353..15453 {
        let Ok(socket) = UdpSocket::bind(("127.0.0.1", port)) else { continue };
        if let Ok(listener) = TcpListener::bind(("127.0.0.1", port)) {
            return Ok((socket, listener));
        }
    }
    bail!("no port from 15353 to 15452 is free")
}

/// Starts the daemons, the devices and the site link on the two LANs. They run until the result is dropped.
fn start_sites(cluster: &Cluster<'_>) -> Result<impl Sized> {
    let lab = cluster.lab;
    let world = World::new(cluster.lab)?;
    let here = world.site(1)?;
    let truck = world.site(2)?;
    let sidecar = |n| Sidecar::start(cluster, &cluster.node(&here.lan, n)?, "--protocols announce,mdns");
    let registry = format!("nmos-registry --namespace {NAMESPACE} --interface media --instance lab");
    let registry_host = cluster.node(&here.lan, 13)?;
    let account = cluster.kubeconfig_for("lanyard-sidecar")?;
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
    let mut devices = Vec::new();
    for ((site, packet), number) in packets.into_iter().zip(40..) {
        let host = lab.host(&site.lan, number)?;
        devices.push(Announcing::packets(Duration::from_secs(5), &host, vec![packet])?);
    }
    let link = world.link(&here, &truck, "")?;
    Ok((daemons, devices, link))
}

/// Forwards each connection that `listener` accepts to an address inside the lab.
async fn relay_tcp(listener: TcpListener, inside: SocketAddr) -> Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let (mut client, _) = listener.accept().await?;
        tokio::spawn(async move {
            let mut server = tokio::net::TcpStream::connect(inside).await?;
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        });
    }
}

/// Forwards DNS questions to an address inside the lab, and their answers back, one at a time.
async fn relay_udp(outside: UdpSocket, inside: SocketAddr) -> Result<()> {
    outside.set_nonblocking(true)?;
    let outside = tokio::net::UdpSocket::from_std(outside)?;
    let mut buffer = [0; 4096];
    loop {
        let (len, client) = outside.recv_from(&mut buffer).await?;
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await?;
        socket.send_to(&buffer[..len], inside).await?;
        if let Ok(Ok(len)) = tokio::time::timeout(Duration::from_secs(1), socket.recv(&mut buffer)).await {
            outside.send_to(&buffer[..len], client).await?;
        }
    }
}
