//! What Nodes, sidecars, networks and peers cost the API server, in plants of several sizes.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::plant::PlantNode;
use lanyard_e2e::{Cluster, Lab};

use crate::setup::{INTERVAL, in_a_lab, until_it_resolves};
use crate::statistics::median;

/// Here all sidecars share two cores with the API server, which their own work must not fill. So they speak one
/// protocol, and a device need not announce again once it has joined.
const FLAGS: &str = "--protocols announce --peer-timeout 1h --interface extra*";
const JOINS: usize = 300;
const ROUNDS: usize = 5;
/// How long a plant is measured at rest. Each watch is renewed once in that time.
const REST: Duration = Duration::from_secs(25);

#[derive(Clone, Copy)]
struct Plant {
    nodes: u8,
    /// On all Nodes together, their observers included.
    sidecars: usize,
    /// Every Node is on each. The devices are on the first.
    networks: u8,
}

/// The API server's processor time.
struct Cost {
    /// Milliseconds for each second at rest.
    at_rest: f64,
    /// Seconds for a round of joins, the median.
    joins: f64,
}

pub fn run() -> Result<()> {
    let plant = |nodes, sidecars, networks| Plant { nodes, sidecars, networks };
    let plants =
        [plant(3, 3, 1), plant(10, 10, 1), plant(10, 100, 1), plant(10, 250, 1), plant(40, 40, 1), plant(10, 10, 20)];
    let mut smallest = None;
    for plant @ Plant { nodes, sidecars, networks } in plants {
        let Cost { at_rest, joins } = in_a_lab(|lab| cost(lab, plant))?;
        let ratio = joins / *smallest.get_or_insert(joins);
        println!(
            "{nodes:2} Nodes, {sidecars:3} sidecars, {networks:2} networks: {at_rest:5.1} ms/s at rest; \
             {JOINS} joins {joins:.2} s, {ratio:.2}x"
        );
    }
    Ok(())
}

fn cost(lab: &Lab, plant: Plant) -> Result<Cost> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let start_node = |number| PlantNode::start(&cluster, &lan, number, FLAGS);
    let nodes = (1..=plant.nodes).map(start_node).collect::<Result<Vec<_>>>()?;
    for n in 1..plant.networks {
        let extra = lab.lan(&format!("10.{n}.0"))?;
        for (node, number) in nodes.iter().zip(1..) {
            node.host.plug(&format!("extra{n}"), &extra, number)?;
        }
    }
    let hosts_of_pods = nodes.iter().cycle().take(plant.sidecars - nodes.len());
    let _injected = hosts_of_pods.map(|node| node.inject(&cluster, "")).collect::<Result<Vec<_>>>()?;

    let api_server = cluster.api_server().context("the API server runs")?;
    // The API server is still busy with its own start, and with the sidecars'.
    std::thread::sleep(2 * INTERVAL);
    let start = Instant::now();
    let before = api_server.processor_time()?;
    std::thread::sleep(REST);
    let at_rest = (api_server.processor_time()? - before).as_secs_f64() * 1e3 / start.elapsed().as_secs_f64();

    let host = lab.host(&lan, 200)?;
    let join = |round: usize| {
        let namespace = format!("round{round}");
        let before = api_server.processor_time()?;
        let _announcing = Announcing::every(INTERVAL, &host, &Device::crowd(&namespace, JOINS))?;
        for n in 0..JOINS {
            until_it_resolves(operator.dns, &namespace, n, Duration::from_millis(10))?;
        }
        anyhow::Ok((api_server.processor_time()? - before).as_secs_f64())
    };
    // The first round also opens connections, and shows the observers to each other.
    join(0)?;
    let joins = (1..=ROUNDS).map(join).collect::<Result<Vec<_>>>()?;
    Ok(Cost { at_rest, joins: median(joins) })
}
