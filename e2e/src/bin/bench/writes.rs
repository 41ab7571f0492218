//! PeerNode writes as the API server counts them, refused ones included.

use std::time::Duration;

use anyhow::Result;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::{Cluster, Lab};

use crate::{INTERVAL, in_a_lab, until_it_resolves};

const JOINS: usize = 200;

pub fn run() -> Result<()> {
    // Races are a matter of luck, so many sidecars get several tries.
    [1, 30, 30, 30].into_iter().try_for_each(|sidecars| in_a_lab(|lab| measure(lab, sidecars)))
}

fn measure(lab: &Lab, sidecars: u8) -> Result<()> {
    let (cluster, lan) = (Cluster::with_chart(lab)?, lab.lan("192.168.1")?);
    let (operator, host) = (Operator::start(&cluster, "")?, lab.host(&lan, 200)?);
    let start = |n| Sidecar::start(&cluster, &cluster.node(&lan, n)?, "");
    let _sidecars = (1..=sidecars).map(start).collect::<Result<Vec<_>>>()?;
    let mut before = cluster.peer_writes()?;
    let mut writes = || cluster.peer_writes().map(|now| now - std::mem::replace(&mut before, now));
    let mut join = |namespace, announce: fn(_, _, &[Device]) -> Result<Announcing>| {
        let devices = announce(INTERVAL, &host, &Device::crowd(namespace, JOINS))?;
        (0..JOINS).try_for_each(|n| until_it_resolves(operator.dns, namespace, n, Duration::from_millis(10)))?;
        devices.wait_for_rounds(0)?;
        anyhow::Ok((writes()? as f64 / JOINS as f64, devices))
    };
    let ((at_once, _crowd), (in_turn, queue)) = (join("crowd", Announcing::every)?, join("queue", Announcing::spread)?);
    queue.wait_for_rounds(4)?;
    println!(
        "{sidecars} sidecars: {at_once:.2} a join at once, {in_turn:.2} one by one, {} in 20 s at rest",
        writes()?
    );
    Ok(())
}
