//! What stays true while sidecars, operators and the API server fail.

use anyhow::{Context, Result};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use lanyard_crds::{PeerNode, Phase};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::{Cluster, Lab, wait_for, wait_until};
use nix::sys::signal::Signal;

use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![
    a_minute_without_the_api_server_changes_no_answer,
    a_deaf_or_dead_observer_never_takes_a_device_out_of_dns,
    both_replicas_answer_and_one_writes,
    an_unobserved_peer_is_served_then_offline_then_deleted,
];

const NAME: &str = "a.cam.local.peers.internal";

/// When the peer last became Ready. It panics if the peer is not Ready.
pub fn ready_since(peer: &PeerNode) -> Time {
    let ready = peer.status.as_ref().unwrap().conditions.iter().find(|condition| condition.type_ == "Ready").unwrap();
    assert_eq!(ready.status, "True");
    ready.last_transition_time.clone()
}

fn a_deaf_or_dead_observer_never_takes_a_device_out_of_dns(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let mut sidecars = std::collections::HashMap::new();
    for n in 11..15 {
        let host = cluster.node(&lan, n)?;
        let sidecar = Sidecar::start(&cluster, &host, QUICK)?;
        sidecars.insert(sidecar.observer()?, (host, sidecar));
    }
    let device = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;
    operator.dns.wait_for(NAME, "192.168.1.40")?;
    let first = cluster.wait_for_phase("cam:a", Phase::Online)?;
    let dns_check = operator.dns.start_check(NAME, "192.168.1.40")?;
    // For its first lease period the operator marks nothing Offline, which would hide a slow handover.
    device.wait_for_rounds(8)?;

    // Waits until one of the remaining sidecars is the observer, and takes that one out of the map.
    let mut next_observer = || {
        wait_for("another sidecar is the observer", || {
            let peer = cluster.wait_for_phase("cam:a", Phase::Online)?;
            let observer = peer.spec.observer.context("none")?;
            Ok(sidecars.remove(&observer.name))
        })
    };
    let (deaf_host, _deaf) = next_observer()?;
    deaf_host.drop_incoming("ip saddr 192.168.1.40")?;
    let (_, killed) = next_observer()?;
    drop(killed);
    let (_, stopped) = next_observer()?;
    stopped.process.terminate()?;
    let _last = next_observer()?;
    device.wait_for_rounds(3)?;

    dns_check.end()?;
    let last = cluster.wait_for_phase("cam:a", Phase::Online)?;
    assert_eq!((&last.metadata.uid, ready_since(&last)), (&first.metadata.uid, ready_since(&first)));
    Ok(())
}

fn a_minute_without_the_api_server_changes_no_answer(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "--unknown-timeout 20s")?;
    let start = |n| Sidecar::start(&cluster, &cluster.node(&lan, n)?, "--peer-timeout 4s");
    let sidecars = [start(11)?, start(12)?];
    let device = |n, name| Announcing::start(&lab.host(&lan, n)?, &[Device::new(name)]);
    let steady = device(40, "cam:a")?;
    let leaving = device(41, "cam:leaves")?;
    let blinking = device(42, "cam:blinks")?;
    cluster.wait_for_online(3)?;
    operator.dns.wait_for(NAME, "192.168.1.40")?;
    operator.dns.wait_for("blinks.cam.local.peers.internal", "192.168.1.42")?;
    let before = [cluster.peer("cam:a")?, cluster.peer("cam:blinks")?];
    let dns_checks = [
        operator.dns.start_check(NAME, "192.168.1.40")?,
        operator.dns.start_check("blinks.cam.local.peers.internal", "192.168.1.42")?,
    ];

    cluster.kill_api_server();
    drop((leaving, blinking));
    let _arriving = device(43, "cam:arrives")?;
    let passing = device(44, "cam:passes")?;
    sidecars[0].wait_for_names(&["cam:a", "cam:arrives", "cam:passes"])?;
    drop(passing);
    steady.wait_for_rounds(30)?;
    let _blinking = device(42, "cam:blinks")?;
    steady.wait_for_rounds(30)?;
    sidecars[1].wait_for_names(&["cam:a", "cam:arrives", "cam:blinks"])?;
    assert_eq!(operator.dns.short("leaves.cam.local.peers.internal")?, "192.168.1.41");
    assert_eq!((operator.get("/readyz")?, operator.metric("lanyard_api_in_touch", &[])?), ("ok\n".into(), 0));

    cluster.start_api_server()?;
    operator.dns.wait_for("arrives.cam.local.peers.internal", "192.168.1.43")?;
    cluster.wait_for_phase("cam:leaves", Phase::Offline)?;
    operator.dns.wait_for_absence("leaves.cam.local.peers.internal")?;
    steady.wait_for_rounds(3)?;
    assert_eq!(cluster.peers()?.len(), 4);
    for peer in before {
        assert_eq!(cluster.peer(&peer.spec.name)?, peer, "nothing was written to a peer that is as it was");
    }
    for dns_check in dns_checks {
        dns_check.end()?;
    }
    Ok(())
}

fn both_replicas_answer_and_one_writes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let leads = |operator: &Operator| Ok(operator.metric("lanyard_leader", &[])? == 1);
    let writes = |operator: &Operator| operator.metric("lanyard_operator_writes_total", &["peernode"]);
    let first = Operator::start(&cluster, "")?;
    wait_until("the first replica leads", || leads(&first))?;
    let second = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let host = lab.host(&lan, 40)?;
    let join = |name: &str, replicas: &[&Operator]| {
        let device = Announcing::start(&host, &[Device::new(format!("cam:{name}"))])?;
        for replica in replicas {
            replica.dns.wait_for(&format!("{name}.cam.local.peers.internal"), "192.168.1.40")?;
        }
        anyhow::Ok(device)
    };
    let _a = join("a", &[&first, &second])?;
    wait_until("the leader has counted its write", || Ok(writes(&first)? == 1))?;
    assert_eq!(writes(&second)?, 0);
    let dns_check = second.dns.start_check(NAME, "192.168.1.40")?;

    first.process.signal(Signal::SIGSTOP)?;
    let _b = join("b", &[&second])?;
    first.process.signal(Signal::SIGCONT)?;
    let _c = join("c", &[&first, &second])?;
    wait_until("the paused replica has stood down", || Ok(!leads(&first)?))?;
    assert_eq!(writes(&first)?, 1, "a deposed leader writes nothing");
    dns_check.end()?;

    second.process.terminate()?;
    join("d", &[&first])?;
    Ok(())
}

fn an_unobserved_peer_is_served_then_offline_then_deleted(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "--unknown-timeout 10s --retention 5s")?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let _device = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;
    cluster.apply(&object("PeerNode", "spare", "name: 'cam:spare', presence: Lost"))?;
    cluster.wait_for_phase("cam:a", Phase::Online)?;

    drop(sidecar);
    ready_since(&cluster.wait_for_phase("cam:a", Phase::Unknown)?);
    assert_eq!(operator.dns.short(NAME)?, "192.168.1.40");
    cluster.wait_for_phase("cam:a", Phase::Offline)?;
    operator.dns.wait_for_absence(NAME)?;
    wait_until("only the hand-written object is left", || Ok(cluster.peers()?.len() == 1))?;
    cluster.wait_for_phase("cam:spare", Phase::Offline)?;
    Ok(())
}
