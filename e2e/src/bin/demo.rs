//! `make demo`: a real API server, Lanyard, and a few simulated devices, all inside namespaces of their own.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use lanyard_e2e::cluster::{API_SERVER, write_kubeconfig};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, CONTROLLER, Device, RELAY, SINK};
use lanyard_e2e::{Cluster, Lab, lab, programs};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

const SITE: &str =
    "{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: lab}, spec: {cidrs: [192.168.1.0/24]}}";
const NAME: &str = "microscope.v4l2.lab.peers.internal";

fn main() -> ExitCode {
    let Err(error) = demo(std::env::args().any(|argument| argument == "--once")) else { return ExitCode::SUCCESS };
    eprintln!("The demo failed: {error:#}");
    ExitCode::FAILURE
}

fn demo(is_once: bool) -> Result<()> {
    programs::prepare(programs::CONTROL_PLANE)?;
    // These are made before the lab, and so stay on the user's own loopback.
    let api_door = TcpListener::bind("127.0.0.1:16443").or_else(|_| TcpListener::bind("127.0.0.1:0"))?;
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
    let cluster = Cluster::with_chart(&lab)?;
    cluster.apply(SITE)?;
    println!("Starting the operator, two sidecars and four simulated devices...");
    let operator = Operator::start(&cluster, "")?;
    let lan = lab.lan("192.168.1")?;
    let _sidecars = [11, 12]
        .map(|n| Sidecar::start(&cluster, &cluster.node(&lan, n)?, ""))
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    let devices = [
        Device::new("v4l2:microscope"),
        Device { port: 8001, ..Device::version_2("Studio:Caméra 1", fastrand::u32(..)) },
        Device { port: 9000, flags: RELAY | SINK, ..Device::new("relay:archive") },
        Device { port: 7000, flags: CONTROLLER, header_len: 6, ..Device::new("desk:vision-mixer") },
    ];
    let announce = |(device, n)| Announcing::every(Duration::from_secs(5), &lab.host(&lan, n)?, &[device]);
    let _devices = devices.into_iter().zip(40..).map(announce).collect::<Result<Vec<_>>>()?;
    cluster.wait_for_online(4)?;
    operator.dns.wait_for(NAME, &lan.address(40))?;

    println!("\n$ kubectl get peernodes\n{}", cluster.kubectl("get peernodes")?);
    for question in [NAME, "SRV _source._tcp.lab.peers.internal"] {
        println!("$ dig +short {question}\n{}", operator.dns.dig(&format!("+short {question}"))?);
    }
    if is_once {
        return Ok(());
    }

    let admin = json!({"client-certificate": lab.path("admin.crt"), "client-key": lab.path("admin.key")});
    let kubeconfig = write_kubeconfig(&lab, "demo", &api_door.local_addr()?.to_string(), admin)?;
    let tools = programs::path("kubectl")?.with_file_name("");
    let dig = format!("dig @127.0.0.1 -p {}", dns_door.local_addr()?.port());
    println!("It is running. In another terminal, try:\n");
    println!("  export KUBECONFIG={kubeconfig} PATH={}:$PATH", tools.display());
    println!("  kubectl get peernodes -o wide\n  kubectl get sites\n  kubectl explain peernode.spec");
    println!("  {dig} {NAME} TXT\n  {dig} _source._tcp.peers.internal SRV\n\nPress Ctrl-C to stop.");
    runtime.block_on(async {
        tokio::select! {
            result = relay_tcp(api_door, API_SERVER.parse()?) => result,
            result = relay_tcp(dns_tcp_door, operator.dns.0) => result,
            result = relay_udp(dns_door, operator.dns.0) => result,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        }
    })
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
