//! PeerNode writes while three Nodes' sidecars are replaced in turn, beside the same without lasting names.

use std::time::Duration;

use anyhow::Result;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::{Cluster, Lab};

use crate::setup::{INTERVAL, in_a_lab};

const PEERS: usize = 300;
/// How long a Node has no sidecar, as while its next pod starts.
const GAP: Duration = Duration::from_secs(3);

pub fn run() -> Result<()> {
    let lasting = in_a_lab(|lab| writes_for_each_peer(lab, true))?;
    let fleeting = in_a_lab(|lab| writes_for_each_peer(lab, false))?;
    println!("writes for each peer: {lasting:.2} with --observer, {fleeting:.2} without");
    Ok(())
}

fn writes_for_each_peer(lab: &Lab, is_lasting: bool) -> Result<f64> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let hosts = (1..=3).map(|n| cluster.node(&lan, n)).collect::<Result<Vec<_>>>()?;
    let start = |n: usize| {
        let observer = if is_lasting { format!("--observer node.node-{n}") } else { String::new() };
        Sidecar::start(&cluster, &hosts[n], &format!("--node node-{n} {observer}"))
    };
    let sidecars = (0..hosts.len()).map(start).collect::<Result<Vec<_>>>()?;
    let devices = Announcing::spread(INTERVAL, &lab.host(&lan, 200)?, &Device::crowd("crowd", PEERS))?;
    cluster.wait_for_online(PEERS)?;

    let before = cluster.peer_writes()?;
    let mut successors = Vec::new();
    for (n, sidecar) in sidecars.into_iter().enumerate() {
        sidecar.process.terminate()?;
        std::thread::sleep(GAP);
        successors.push(start(n)?);
        devices.wait_for_rounds(0)?;
    }
    // This outlasts a Lease and a peer's timeout, so that late writes are counted too.
    devices.wait_for_rounds(5)?;
    cluster.wait_for_online(PEERS)?;
    Ok((cluster.peer_writes()? - before) as f64 / PEERS as f64)
}
