//! Questions a second on one core, beside Knot and CoreDNS with the same names.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket};
use lanyard_e2e::dns::Resolver;
use lanyard_e2e::process::{self, Process, command};
use lanyard_e2e::{Cluster, Lab};

use crate::setup::{NO_LIMIT, until_it_resolves};
use crate::statistics::median;

const NAMES: usize = 10_000;
const ROUNDS: usize = 5;
/// Under churn, the time between one peer's arrival or goodbye and the next.
const CHURN: Duration = Duration::from_millis(20);

pub fn run(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    // Each server listens on every address, as the operator does by default, and so must choose the one to reply from.
    let mut operator = Operator::start(&cluster, &format!("{NO_LIMIT} --dns-listen :5300"))?;
    operator.dns.0.set_port(5300);
    let host = lab.host(&lan, 40)?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &format!("{NO_LIMIT} --peer-timeout 1h"))?;
    let crowd = Announcing::every(Duration::from_secs(2), &host, &Device::crowd("crowd", NAMES))?;
    for n in 0..NAMES {
        until_it_resolves(operator.dns, "crowd", n, Duration::from_millis(10))?;
    }
    drop(crowd);

    let [(knot, knot_dns), (coredns, coredns_dns)] = start_baselines(lab)?;
    let servers = [(&operator.process, operator.dns), (&knot, knot_dns), (&coredns, coredns_dns)];
    for (server, dns) in servers {
        wait_for_zone(dns)?;
        process::run(&format!("taskset --all-tasks --pid 1 {}", server.id()))?;
    }
    let compare = |what: &str, kinds: &[&str]| {
        let mut order: Vec<usize> = (0..NAMES).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let mut questions = String::new();
        for n in order {
            for kind in kinds {
                questions += &format!("{n}.crowd.local.peers.internal {kind}\n");
            }
        }
        let file = lab.write("questions", questions)?;
        let mut rates = [const { Vec::new() }; 3];
        for _ in 0..ROUNDS {
            for ((_, dns), server_rates) in servers.iter().zip(&mut rates) {
                server_rates.push(rate(dns.0, &file)?);
            }
        }
        let [ours, knot, coredns] = rates.map(median);
        let ratios = format!("{:.2}x Knot, {:.2}x CoreDNS", ours / knot, ours / coredns);
        println!("{what:16} Lanyard {ours:.0}, Knot {knot:.0}, CoreDNS {coredns:.0} a second: {ratios}");
        anyhow::Ok(())
    };
    compare("A", &["A"])?;
    compare("A and AAAA", &["A", "AAAA"])?;
    compare("SRV", &["SRV"])?;

    let device_socket = DeviceSocket::open(&host)?;
    let is_done = AtomicBool::new(false);
    let before = cluster.peer_writes()?;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let arriving = Device::version_2(&format!("churn:{}", n + 10), 1);
                let leaving = Device::version_2(&format!("churn:{n}"), 1).goodbye();
                for device in [arriving, leaving] {
                    let _ = device_socket.send(&device.packet());
                    std::thread::sleep(CHURN);
                }
            }
        });
        let result = compare("A, under churn", &["A"]);
        is_done.store(true, Ordering::Relaxed);
        result
    })?;
    println!("The churn made {} PeerNode writes.", cluster.peer_writes()? - before);
    Ok(())
}

fn wait_for_zone(dns: Resolver) -> Result<()> {
    lanyard_e2e::wait_until("a server has its zone", || Ok(!dns.addresses("0.crowd.local.peers.internal")?.is_empty()))
}

/// Starts Knot and CoreDNS, each with one worker.
fn start_baselines(lab: &Lab) -> Result<[(Process, Resolver); 2]> {
    let records = |n| format!("{n}.crowd.local A 192.168.1.40\n{n}.crowd.local SRV 0 1 8000 {n}.crowd.local\n");
    let head = "$ORIGIN peers.internal.\n$TTL 5\n@ SOA @ hostmaster 1 3600 600 86400 1\n@ NS ns.example.\n";
    let zone = lab.write("zone", head.to_owned() + &(0..NAMES).map(records).collect::<String>())?;
    let folder = lab.path("").display().to_string();
    let knot = format!(
        "server:\n  listen: 0.0.0.0@5301\n  rundir: {folder}\n  udp-workers: 1\n  tcp-workers: 1\n  \
         background-workers: 1\ndatabase:\n  storage: {folder}\nzone:\n  - domain: peers.internal\n    file: {zone}\n"
    );
    let knot = lab.start("knot", &mut command("knotd", ["-c", &lab.write("knot.conf", knot)?])?)?;
    let corefile = lab.write("Corefile", format!("peers.internal:5302 {{\n  file {zone}\n}}\n"))?;
    let coredns = lab.start("coredns", command("coredns", ["-conf", &corefile])?.env("GOMAXPROCS", "1"))?;
    Ok([(knot, 5301), (coredns, 5302)].map(|(process, port)| (process, Resolver((Ipv4Addr::LOCALHOST, port).into()))))
}

/// The answers a second that dnsperf gets to the questions in `file`. It runs on the core that the servers do not use.
fn rate(server: SocketAddr, file: &str) -> Result<f64> {
    let report =
        process::run(&format!("taskset 2 dnsperf -s {} -p {} -d {file} -l 2 -t 1", server.ip(), server.port()))?;
    let field = |name: &str| report.lines().find_map(|line| line.trim().strip_prefix(name)).map(str::trim);
    let has_no_error =
        field("Response codes:").is_some_and(|codes| codes.starts_with("NOERROR") && !codes.contains(','));
    ensure!(has_no_error, "{report}");
    Ok(field("Queries per second:").context("dnsperf gave no rate")?.parse()?)
}
