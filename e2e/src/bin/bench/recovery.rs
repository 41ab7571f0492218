//! A LAN falls silent and comes back: how long DNS takes to be whole again, beside as many bare writes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::dns::Resolver;
use lanyard_e2e::plant::PlantNode;
use lanyard_e2e::{Cluster, Lab, WAIT_TIMEOUT};

use crate::bare;
use crate::setup::{INTERVAL, in_a_lab};

const DEVICES: usize = 2000;
const SILENCE: Duration = Duration::from_secs(30);
/// The pause between two rounds of questions, each of which takes processor time from the system that is measured.
const QUESTION_GAP: Duration = Duration::from_millis(250);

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

    let mut was_served = served(operator.dns)?;
    let start = Instant::now();
    let _announcing = Announcing::spread(INTERVAL, &host, &devices)?;
    let mut left = 0;
    let mut whole_since = None;
    // A name may still leave after DNS has been whole once.
    while whole_since.is_none_or(|since: Instant| since.elapsed() < 2 * INTERVAL) {
        ensure!(start.elapsed() < WAIT_TIMEOUT, "DNS never stayed whole");
        std::thread::sleep(QUESTION_GAP);
        let is_served = served(operator.dns)?;
        left += was_served.iter().zip(&is_served).filter(|&(&was, &is)| was && !is).count();
        whole_since = if is_served.contains(&false) { None } else { whole_since.or(Some(Instant::now())) };
        was_served = is_served;
    }
    Ok((whole_since.map_or(0.0, |since| (since - start).as_secs_f64()), left))
}

/// Whether each device has an address in DNS.
fn served(dns: Resolver) -> Result<Vec<bool>> {
    (0..DEVICES).map(|n| Ok(!dns.addresses(&format!("{n}.crowd.local.peers.internal"))?.is_empty())).collect()
}
