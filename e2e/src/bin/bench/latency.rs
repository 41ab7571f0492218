//! From a new device's packet to its DNS answer, in turns with one bare create seen through a watch.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::{FutureExt, StreamExt};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Device, Radio};
use lanyard_e2e::{Cluster, Lab};

use crate::bare::Bare;
use crate::{percentile, until_it_resolves};

const WARM_UP: usize = 50;
const SAMPLES: usize = 1000;
/// Lets what follows one sample, such as its Event, finish before the next.
const REST: Duration = Duration::from_millis(12);

pub fn run(lab: &Lab) -> Result<()> {
    let (cluster, lan) = (Cluster::with_chart(lab)?, lab.lan("192.168.1")?);
    let (bare, operator) = (Bare::install(&cluster)?, Operator::start(&cluster, "")?);
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--peer-timeout 1h")?;
    let (radio, mut watch) = (Radio::open(&lab.host(&lan, 40)?)?, cluster.runtime.block_on(bare.watch())?);
    let (mut creates, mut answers) = (Vec::new(), Vec::new());
    for (n, device) in Device::crowd("crowd", WARM_UP + SAMPLES).iter().enumerate() {
        sleep(REST);
        let start = Instant::now();
        let seen = watch.next().map(|event| (event, start.elapsed()));
        let (created, (event, took)) = cluster.runtime.block_on(async { tokio::join!(bare.create(n), seen) });
        created.and(event.context("the watch ended")?.context("the watch failed"))?;
        creates.push(took.as_secs_f64() * 1e3);

        sleep(REST);
        let start = Instant::now();
        radio.send(&device.packet())?;
        until_it_resolves(operator.dns, "crowd", n, Duration::from_micros(200))?;
        answers.push(start.elapsed().as_secs_f64() * 1e3);
    }
    for (name, percent) in [("median", 50), ("p99", 99)] {
        let [create, answer] = [&creates, &answers].map(|all| percentile(all[WARM_UP..].to_vec(), percent));
        println!("{name:6}  packet to DNS {answer:.2} ms, bare create {create:.2} ms: {:.2}x", answer / create);
    }
    Ok(())
}
