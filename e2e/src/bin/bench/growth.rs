//! How the operator's processor time and memory grow with the number of Sites, of Services and of endpoints.
//!
//! Each run has a new operator, which is measured until it has written all that the objects need. A run without those
//! objects is taken off, so that the fixed cost does not hide the growth.

use anyhow::{Result, ensure};
use lanyard_crds::{Site, SiteSpec};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::device::static_camera;
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::setup::{NO_LIMIT, in_a_lab};

const CIDRS_PER_SITE: usize = 256;

/// What a cluster holds. Each Service selects every peer.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    peers: usize,
    sites: usize,
    services: usize,
}

/// What an operator has used.
#[derive(Clone, Copy)]
struct Cost {
    seconds: f64,
    megabytes: f64,
}

pub fn run() -> Result<()> {
    let measure = |load| in_a_lab(|lab| cost(lab, load));
    let empty = measure(Load::default())?;
    let only_peers = measure(Load { peers: 1000, ..Load::default() })?;
    let sites = |sites| Load { peers: 1000, sites, services: 0 };
    let services = |services| Load { peers: 1000, sites: 0, services };
    let endpoints = |peers| Load { peers, sites: 0, services: 1 };
    let comparisons = [
        ("100 and 1,000 Sites, beyond 1,000 peers", only_peers, [sites(100), sites(1000)]),
        ("10 and 100 Services, beyond 1,000 peers", only_peers, [services(10), services(100)]),
        ("1,000 and 10,000 endpoints, with their peers", empty, [endpoints(1000), endpoints(10_000)]),
    ];
    for (what, base, [few, many]) in comparisons {
        let few = measure(few)?.beyond(base);
        let many = measure(many)?.beyond(base);
        println!(
            "{what:45} {:5.2} s and {:5.2} s: {:4.1}x; {:5.1} MB and {:5.1} MB: {:4.1}x",
            few.seconds,
            many.seconds,
            many.seconds / few.seconds,
            few.megabytes,
            many.megabytes,
            many.megabytes / few.megabytes
        );
    }
    Ok(())
}

impl Cost {
    fn beyond(self, base: Self) -> Self {
        Self { seconds: self.seconds - base.seconds, megabytes: self.megabytes - base.megabytes }
    }
}

fn cost(lab: &Lab, Load { peers, sites, services }: Load) -> Result<Cost> {
    let cluster = Cluster::with_chart(lab)?;
    cluster.create_all((0..peers).map(static_camera))?;
    cluster.create_all((0..sites).map(site))?;
    // The peers get their statuses first, so that each run writes the same slices.
    let operator = Operator::start(&cluster, NO_LIMIT)?;
    let count = |name, label| anyhow::Ok(operator.metric(name, &[label])? as usize);
    wait_until("every peer is Online", || Ok(count("lanyard_peernodes", "Online")? == peers))?;
    wait_until("every Site has its id", || Ok(count("lanyard_operator_writes_total", "\"site\"")? >= sites + 2))?;
    for n in 0..services {
        cluster.create_service(&format!("s{n}"), "lanyard.dev/protocol")?;
    }
    for n in 0..services {
        wait_until("a Service has every peer", || Ok(cluster.endpoints_of(&format!("s{n}"))? == peers))?;
    }
    ensure!(count("lanyard_write_problems", "cause")? == 0, "some writes have failed");
    let seconds = operator.process.processor_time()?.as_secs_f64();
    Ok(Cost { seconds, megabytes: operator.process.memory()?.private })
}

/// Site number `n`, whose CIDRs hold no peer and overlap no other Site's.
fn site(n: usize) -> Site {
    let cidr =
        |part| format!("{}/28", std::net::Ipv4Addr::from_bits(0x0a00_0000 + 16 * (n * CIDRS_PER_SITE + part) as u32));
    let mut spec = SiteSpec::default();
    spec.cidrs = (0..CIDRS_PER_SITE).map(cidr).collect();
    Site::new(&format!("site{n}"), spec)
}
