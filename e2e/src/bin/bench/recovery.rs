//! A LAN falls silent and comes back: how long DNS takes to be whole again, beside as many bare writes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::plant::PlantNode;
use lanyard_e2e::{Cluster, Lab};

use crate::bare;
use crate::setup::{INTERVAL, in_a_lab, until_it_resolves};

const DEVICES: usize = 2000;
const SILENCE: Duration = Duration::from_secs(30);

pub fn run() -> Result<()> {
    let baseline = in_a_lab(|lab| bare::crowd(lab, DEVICES))?;
    for nodes in [1, 3] {
        let (took, left) = in_a_lab(|lab| recover(lab, nodes))?;
        let ratio = took / baseline;
        println!(
            "{nodes} Nodes: whole after {took:.1} s, {ratio:.2}x the bare {baseline:.1} s; {left} names left after the return"
        );
    }
    Ok(())
}

/// The seconds from the devices' return until DNS is whole, and how many names have left DNS in that time.
fn recover(lab: &Lab, nodes: u8) -> Result<(f64, usize)> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _nodes = (1..=nodes).map(|n| PlantNode::start(&cluster, &lan, n, "")).collect::<Result<Vec<_>>>()?;
    let host = lab.host(&lan, 200)?;
    let devices = Device::crowd("crowd", DEVICES);
    let announcing = Announcing::spread(INTERVAL, &host, &devices)?;
    cluster.wait_for_online(DEVICES)?;
    drop(announcing);
    std::thread::sleep(SILENCE);

    let departures = || operator.process.log().matches(r#""reason":"Offline""#).count();
    let earlier_departures = departures();
    ensure!(earlier_departures > 0, "no name has left DNS in the silence");
    let start = Instant::now();
    let announcing = Announcing::spread(INTERVAL, &host, &devices)?;
    let mut left = 0;
    // A name may leave after it has been asked for, and then all are asked for again.
    loop {
        for n in 0..DEVICES {
            until_it_resolves(operator.dns, "crowd", n, Duration::from_millis(10))?;
        }
        let have_left = departures() - earlier_departures;
        if have_left == left {
            break;
        }
        left = have_left;
    }
    let took = start.elapsed().as_secs_f64();
    announcing.wait_for_rounds(2)?;
    Ok((took, departures() - earlier_departures))
}
