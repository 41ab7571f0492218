//! How long a crowd of devices that arrive at once takes to reach DNS, beside as many bare creates and status writes.
//! It also reports the daemons' memory.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::process::Memory;
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::bare;
use crate::setup::{INTERVAL, in_a_lab, until_it_resolves};
use crate::statistics::median;

const ROUNDS: usize = 3;

pub fn run() -> Result<()> {
    for count in [1000, 10_000] {
        let mut ratios = Vec::new();
        for round in 0..ROUNDS {
            let baseline = in_a_lab(|lab| bare::crowd(lab, count))?;
            let ours = in_a_lab(|lab| lanyard(lab, count, round == 0))?;
            println!("{count} peers: Lanyard {ours:.2} s, bare {baseline:.2} s");
            ratios.push(ours / baseline);
        }
        println!("{count} peers: {:.2}x, the median", median(ratios));
    }
    Ok(())
}

/// The seconds from the first packet of `count` devices until all of them resolve.
fn lanyard(lab: &Lab, count: usize, reports_memory: bool) -> Result<f64> {
    let mut cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let host = lab.host(&lan, 40)?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--protocols announce,mdns")?;
    let idle = [operator.process.memory()?, sidecar.process.memory()?];

    let devices = Device::crowd("crowd", count);
    let start = Instant::now();
    let _crowd = Announcing::every(INTERVAL, &host, &devices)?;
    for n in 0..count {
        until_it_resolves(operator.dns, "crowd", n, Duration::from_millis(10))?;
    }
    let took = start.elapsed().as_secs_f64();
    cluster.wait_for_online(count)?;
    if !reports_memory {
        return Ok(took);
    }

    // After a restart, the API server has no history for a watch to resume from.
    cluster.kill_api_server();
    cluster.start_api_server()?;
    wait_until("both have listed every peer again", || Ok(cluster.peer_lists()? >= 2 * count as u64 / 50))?;
    let _late = Announcing::every(INTERVAL, &host, &Device::crowd("late", 1))?;
    until_it_resolves(operator.dns, "late", 0, Duration::from_millis(10))?;
    ensure!(sidecar.peers_heard()? == count as u64 + 1, "the sidecar lost peers");
    let daemons = [("operator", &operator.process), ("sidecar", &sidecar.process)];
    for ((name, process), idle) in daemons.into_iter().zip(idle) {
        let Memory { resident, private, peak } = process.memory()?;
        println!(
            "{count} peers, after a relist: {name} RSS {resident:.1} MB (peak {peak:.1}, idle {:.1}), \
             private {private:.1} MB (idle {:.1}), {:.2} kB a peer",
            idle.resident,
            idle.private,
            (private - idle.private) * 1e3 / count as f64
        );
    }
    Ok(took)
}
