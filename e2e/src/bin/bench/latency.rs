//! The time from a new device's packet to its DNS answer, beside the time for one bare create to show in a watch.
//! The two are measured in turns.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::{FutureExt, StreamExt};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Device, DeviceSocket};
use lanyard_e2e::{Cluster, Lab};

use crate::bare::Bare;
use crate::setup::until_it_resolves;
use crate::statistics::percentile;

const WARM_UP: usize = 50;
const SAMPLES: usize = 1000;
/// The pause between samples. It lets the work that follows one, such as writing its Event, finish before the next.
const REST: Duration = Duration::from_millis(12);

pub fn run(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let bare = Bare::install(&cluster)?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--peer-timeout 1h")?;
    let device_socket = DeviceSocket::open(&lab.host(&lan, 40)?)?;
    let mut watch = cluster.runtime.block_on(bare.watch())?;
    let mut creates = Vec::new();
    let mut answers = Vec::new();
    for (n, device) in Device::crowd("crowd", WARM_UP + SAMPLES).iter().enumerate() {
        sleep(REST);
        let start = Instant::now();
        let seen = watch.next().map(|event| (event, start.elapsed()));
        let (created, (event, took)) = cluster.runtime.block_on(async { tokio::join!(bare.create(n), seen) });
        let event = event.context("the watch ended")?;
        created?;
        event.context("the watch failed")?;
        creates.push(took.as_secs_f64() * 1e3);

        sleep(REST);
        let start = Instant::now();
        device_socket.send(&device.packet())?;
        until_it_resolves(operator.dns, "crowd", n, Duration::from_micros(200))?;
        answers.push(start.elapsed().as_secs_f64() * 1e3);
    }
    for (name, percent) in [("median", 50), ("p99", 99)] {
        let [create, answer] = [&creates, &answers].map(|all| percentile(all[WARM_UP..].to_vec(), percent));
        println!("{name:6}  packet to DNS {answer:.2} ms, bare create {create:.2} ms: {:.2}x", answer / create);
    }
    Ok(())
}
