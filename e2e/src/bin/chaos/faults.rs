//! Each fault breaks something, lets it stay broken, and mends it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use lanyard_crds::Phase;
use lanyard_e2e::admission::{Delay, OutdatedCrd, Policy};
use lanyard_e2e::cluster::{NAMESPACE, phase_of};
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::process::{command, output, run};
use lanyard_e2e::traffic::{self, Bulk};
use lanyard_e2e::{wait_for, wait_until};
use nix::sys::signal::Signal;

use crate::system::{ROAMER, System, observer_flags};

type Fault = fn(&mut System<'_>, &mut Rng) -> Result<()>;

/// The name of the fault that [`add_services`] makes.
pub const SERVICES: &str = "20 Services select every peer";

/// Every fault, with the description that the report gives it.
pub const ALL: [(&str, Fault); 22] = [
    ("kill -9 of two sidecars", kill_sidecars),
    ("a rollout of two Nodes' sidecars", roll_out),
    ("a device dies while its observer restarts", die_during_restart),
    ("a second process takes an observer's name", start_rival),
    ("kill -9 of the leader", kill_leader),
    ("kill -9 of the gateway", kill_gateway),
    ("a paused leader", pause_leader),
    ("a restart of the API server", restart_api_server),
    ("a restart of etcd", restart_etcd),
    ("every API connection black-holed", black_hole),
    ("expired watches", expire_watches),
    ("30% loss at each sidecar", lose_packets),
    ("a sidecar's interface flaps", flap),
    ("a sidecar's interface changes address", readdress_sidecar),
    ("a device changes address", readdress_device),
    ("PeerNodes deleted by hand", delete_peers),
    ("a policy refuses 40 peers and a Service", refuse_guests),
    ("an outdated CRD", outdate_crd),
    ("every write takes 3 s", delay_writes),
    (SERVICES, add_services),
    ("a remote device hangs with 520 clients", hang_remote_device),
    ("downloads fill a link of 4 Mbit/s", fill_link),
];

/// The first sidecar is spared, so that one process's memory is watched for the whole run.
fn kill_sidecars(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    system.sidecars[1..].fill_with(|| None);
    system.wait_for_standby(false)?;
    system.run_for(rng.u64(..10))?;
    for n in 1..3 {
        system.start_sidecar(n)?;
    }
    system.wait_for_standby(true)
}

/// No steady device's PeerNode may be written.
fn roll_out(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    system.wait_for_standby(true)?;
    let before = steady_versions(system)?;
    for n in 1..3 {
        system.sidecars[n].take().context("it runs")?.process.terminate()?;
        system.run_for(rng.u64(..6))?;
        system.start_sidecar(n)?;
    }
    system.run_for(18)?;
    ensure!(steady_versions(system)? == before, "the rollout has written PeerNodes");
    system.wait_for_standby(true)
}

/// The resource version of each steady device's PeerNode, once all are Online.
fn steady_versions(system: &System<'_>) -> Result<Vec<Option<String>>> {
    wait_for("the steady devices are Online", || {
        let mut peers = system.cluster.peers()?;
        peers.retain(|peer| peer.spec.name.starts_with("steady:"));
        let are_online = peers.iter().all(|peer| phase_of(peer) == Some(Phase::Online));
        Ok(are_online.then(|| peers.into_iter().map(|peer| peer.metadata.resource_version).collect()))
    })
}

/// It must be Offline within the default timeout of 15 s, and 5 s more.
fn die_during_restart(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    const LIMIT: Duration = Duration::from_secs(20);
    let (name, device) = wait_for("the third Node observes a new device", || {
        let name = format!("doomed:{}", rng.u32(..));
        let device = Announcing::start(&system.host, &[Device::new(name.as_str())])?;
        let observer = system.cluster.wait_for_phase(&name, Phase::Online)?.spec.observer;
        Ok(observer.is_some_and(|observer| observer.name == "node.node-2").then_some((name, device)))
    })?;
    system.run_for(0)?;
    system.sidecars[2].take().context("it runs")?.process.terminate()?;
    drop(device);
    let died = Instant::now();
    system.run_for(rng.u64(..9))?;
    system.start_sidecar(2)?;
    system.cluster.wait_for_phase(&name, Phase::Offline)?;
    ensure!(died.elapsed() <= LIMIT, "it was Offline only after {:?}", died.elapsed());
    Ok(())
}

/// Both must notice, and the newcomer must write nothing.
fn start_rival(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let kubeconfig = system.cluster.kubeconfig_for("lanyard-sidecar")?;
    let arguments = format!("run --namespace {NAMESPACE} --interface media {}", observer_flags(2));
    let rival = Sidecar::spawn(system.cluster.lab, &system.nodes[2], &kubeconfig, &arguments)?;
    for sidecar in [&rival, system.sidecars[2].as_ref().context("it runs")?] {
        wait_until("it knows of the other", || Ok(sidecar.metric("lanyard_observer_rival", &[])? == 1))?;
    }
    system.wait_for_recovery()?;
    ensure!(rival.metric("lanyard_peernode_writes_total", &[])? == 0, "both have written");
    rival.process.terminate()
}

fn kill_leader(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    let leader = system.operators.remove(system.leader()?);
    system.client.remove_replica(leader.dns);
    drop(leader);
    system.run_for(rng.u64(..20))?;
    system.start_operator()
}

/// The gateway is back before its peers time out, as a container would be. While it is down they cannot be reached.
fn kill_gateway(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    system.link[0].kill_and_restart(system.cluster.lab)?;
    system.link[0].wait_for_link(true)
}

fn pause_leader(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    let leader = &system.operators[system.leader()?];
    system.client.remove_replica(leader.dns);
    leader.process.signal(Signal::SIGSTOP)?;
    system.run_for(rng.u64(6..30))?;
    leader.process.signal(Signal::SIGCONT)?;
    system.client.add_replica(leader.dns);
    Ok(())
}

fn restart_api_server(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    system.cluster.kill_api_server();
    system.run_for(rng.u64(..25))?;
    system.cluster.start_api_server()
}

fn restart_etcd(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    system.cluster.kill_etcd();
    system.run_for(rng.u64(..25))?;
    system.cluster.start_etcd()?;
    wait_until("the API server is ready", || Ok(system.cluster.get("/readyz")? == "ok"))
}

/// Drops every later packet of the open API connections, as a firewall does that has forgotten them. Neither end is
/// told, and new connections work.
fn black_hole(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let open = run("ss -Htn state established sport = :6443")?;
    let ports: Vec<&str> = open.lines().filter_map(|line| line.trim().rsplit(':').next()).collect();
    let rule = format!("tcp sport {{ {} }} tcp dport 6443 drop", ports.join(", "));
    let reverse = format!("tcp sport 6443 tcp dport {{ {} }} drop", ports.join(", "));
    let chain = |hook, rule| format!("chain {hook} {{ type filter hook {hook} priority 0; {rule}; }};");
    let table = format!("table ip hole {{ {} {} }}\n", chain("input", rule), chain("output", reverse));
    output(&mut command("nft", ["-f", "-"])?, &table)?;
    system.wait_for_recovery()?;
    run("nft delete table ip hole")?;
    Ok(())
}

/// Pauses two daemons and changes the CRD. The API server gives a changed CRD a new cache, which has no history for
/// their watches to resume from.
fn expire_watches(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let cluster = &system.cluster;
    let follower = &system.operators[1 - system.leader()?];
    let paused = [&follower.process, &system.sidecars[0].as_ref().context("it is never killed")?.process];
    system.client.remove_replica(follower.dns);
    for process in &paused {
        process.signal(Signal::SIGSTOP)?;
    }
    for categories in [r#"["chaos"]"#, "null"] {
        let patch = format!(r#"{{"spec":{{"names":{{"categories":{categories}}}}}}}"#);
        cluster.kubectl(&format!("patch crd peernodes.lanyard.dev --type merge --patch {patch}"))?;
        system.run_for(6)?;
    }
    let before = cluster.peer_lists()?;
    for process in &paused {
        process.signal(Signal::SIGCONT)?;
    }
    system.client.add_replica(follower.dns);
    wait_until("they have listed the peers again", || Ok(cluster.peer_lists()? >= before + 4))
}

fn lose_packets(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    for node in &system.nodes {
        node.drop_incoming("iifname media numgen random mod 100 < 30")?;
    }
    system.run_for(45)?;
    for node in &system.nodes {
        node.stop_dropping()?;
    }
    Ok(())
}

fn flap(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    let node = &system.nodes[rng.usize(..3)];
    for seconds in [0, 3, 18] {
        node.run("ip link set media down")?;
        system.run_for(seconds)?;
        node.run("ip link set media up")?;
        system.run_for(0)?;
    }
    Ok(())
}

fn readdress_sidecar(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    let n = rng.usize(..3);
    system.nodes[n].run("ip -4 address flush dev media")?;
    system.run_for(rng.u64(..6))?;
    let address = system.lan.address(10 * rng.u8(1..4) + n as u8 + 1);
    system.nodes[n].run(&format!("ip address add {address}/24 brd + dev media"))?;
    Ok(())
}

fn readdress_device(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let old = wait_for("the roamer resolves", || system.operators[0].dns.addresses(ROAMER).map(Some))?;
    let new = system.lan.address(if old.ends_with(".50") { 51 } else { 50 });
    system.client.allow(ROAMER, &new);
    system.roamer.run("ip -4 address flush dev media")?;
    system.roamer.run(&format!("ip address add {new}/24 dev media"))?;
    system.roamer.run("ip route replace 224.0.0.0/4 dev media")?;
    system.client.expect(ROAMER, &new)
}

fn delete_peers(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    let all = system.cluster.kubectl("get peernodes --output name")?;
    let chosen = rng.choose_multiple(all.lines().filter(|name| !name.contains("passing")), 40);
    system.cluster.kubectl(&format!("delete --wait=false --ignore-not-found {}", chosen.join(" ")))?;
    Ok(())
}

/// In this fault and the next three, the arrival and the death must show before the fault is mended.
fn refuse_guests(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let cluster = &system.cluster;
    let policy = Policy::refuse(cluster, &["peernodes", "endpointslices"], "object.metadata.name.contains('guest')")?;
    cluster.create_service("guests", "lanyard.dev/protocol")?;
    let guests = Announcing::start(&system.host, &Device::crowd("guest", 40))?;
    system.wait_for_recovery()?;
    system.replace_a_device()?;
    system.wait_for_recovery()?;
    drop(guests);
    system.cluster.kubectl("delete service guests")?;
    policy.lift(&system.cluster)
}

fn outdate_crd(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let crd = OutdatedCrd::without(&system.cluster, &["spec.session", "status.address"])?;
    system.wait_for_recovery()?;
    crd.upgrade(&system.cluster)
}

fn delay_writes(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let delay = Delay::start(&system.cluster, 3)?;
    system.wait_for_recovery()?;
    delay.end(&system.cluster)
}

fn add_services(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    for n in 0..20 {
        system.cluster.create_service(&format!("all-{n}"), "lanyard.dev/protocol")?;
    }
    system.wait_for_recovery()?;
    wait_until("the last Service has endpoints", || Ok(system.cluster.endpoints_of("all-19")? > 0))?;
    system.cluster.kubectl("delete services --field-selector metadata.name!=kubernetes")?;
    Ok(())
}

/// A healthy device must be reachable meanwhile, and the link must forget the clients once they have gone.
pub fn hang_remote_device(system: &mut System<'_>, _: &mut Rng) -> Result<()> {
    let device = Device { port: 8001, ..Device::new("hung:0") };
    let _listener = system.remote.hang(device.port)?;
    let _announcing = Announcing::start(&system.remote, &[device])?;
    let refused = system.link[0].refusals("peer_limit")?;
    let clients = system.host.connect_many(system.remote_endpoint("hung:0")?, 520)?;
    system.link[0].wait_for_refusals("peer_limit", refused + 1)?;
    traffic::open_echo(&system.host, system.remote_endpoint("remote:0")?)?;
    for client in clients {
        traffic::reset(client)?;
    }
    system.link[0].wait_for_streams(0)
}

/// A device that arrives at the linked site meanwhile must reach DNS, and a small connection must work.
fn fill_link(system: &mut System<'_>, rng: &mut Rng) -> Result<()> {
    let healthy = system.remote_endpoint("remote:0")?;
    system.link[1].limit_rate("4mbit")?;
    let downloads = Bulk::download(&system.host, healthy, 8)?;
    system.run_for(12)?;
    let number = rng.u32(..);
    let _arrival = Announcing::start(&system.remote, &[Device::new(format!("late:{number}"))])?;
    system.operators[0].dns.wait_for(&format!("{number}.late.site-2.peers.internal"), &healthy.ip().to_string())?;
    traffic::open_echo(&system.host, healthy)?;
    drop(downloads);
    system.link[1].host.run("tc qdisc delete dev wan root")?;
    system.link[0].wait_for_streams(0)
}
