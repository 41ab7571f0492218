//! PeerNode writes as the API server counts them, refused ones included.

use std::time::Duration;

use anyhow::Result;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::{Cluster, Lab};

use crate::setup::{INTERVAL, in_a_lab, until_it_resolves};

const JOINS: usize = 200;

pub fn run() -> Result<()> {
    // Races are a matter of luck, so many sidecars get several tries.
    for sidecars in [1, 30, 30, 30] {
        in_a_lab(|lab| measure(lab, sidecars))?;
    }
    Ok(())
}

fn measure(lab: &Lab, sidecars: u8) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let host = lab.host(&lan, 200)?;
    let start = |n| Sidecar::start(&cluster, &cluster.node(&lan, n)?, "");
    let _sidecars = (1..=sidecars).map(start).collect::<Result<Vec<_>>>()?;
    let mut before = cluster.peer_writes()?;
    // Counts the writes since its last call.
    let mut writes = || {
        let total = cluster.peer_writes()?;
        let new = total - before;
        before = total;
        anyhow::Ok(new)
    };
    let mut join = |namespace, announce: fn(_, _, &[Device]) -> Result<Announcing>| {
        let devices = announce(INTERVAL, &host, &Device::crowd(namespace, JOINS))?;
        for n in 0..JOINS {
            until_it_resolves(operator.dns, namespace, n, Duration::from_millis(10))?;
        }
        devices.wait_for_rounds(0)?;
        anyhow::Ok((writes()? as f64 / JOINS as f64, devices))
    };
    let (at_once, _crowd) = join("crowd", Announcing::every)?;
    let (in_turn, queue) = join("queue", Announcing::spread)?;
    queue.wait_for_rounds(4)?;
    println!(
        "{sidecars} sidecars: {at_once:.2} a join at once, {in_turn:.2} one by one, {} in 20 s at rest",
        writes()?
    );
    Ok(())
}
