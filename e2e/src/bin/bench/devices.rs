//! What Devices cost the operator and the API server.

use std::time::{Duration, Instant};

use anyhow::Result;
use lanyard_crds::{Device, DeviceMatch, DeviceSpec, PeerNode};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::device::static_camera;
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::setup::{NO_LIMIT, in_a_lab};

const PEERS: usize = 10_000;
/// How many objects are created before the operator is waited for.
const BATCH: usize = 1000;
/// How many cameras return, one after another, to time their Services.
const RETURNS: usize = 20;
const REST: Duration = Duration::from_secs(20);

/// What the arrival of all the peers has cost.
struct Cost {
    peer_writes: u64,
    device_writes: u64,
    processor: Duration,
    memory: f64,
}

pub fn run() -> Result<()> {
    let none = in_a_lab(|lab| measure(lab, 0))?;
    for devices in [500, 5000] {
        let Cost { peer_writes, device_writes, processor, memory } = in_a_lab(|lab| measure(lab, devices))?;
        println!(
            "{devices} Devices: a matched join costs {:.2} more writes of its peer and {:.2} of its Device; the \
             operator takes {processor:.1?}, {:.2}x that with none, and an RSS of {memory:.1} MB, {:.2}x",
            (peer_writes - none.peer_writes) as f64 / devices as f64,
            device_writes as f64 / devices as f64,
            processor.div_duration_f64(none.processor),
            memory / none.memory,
        );
    }
    Ok(())
}

fn measure(lab: &Lab, devices: usize) -> Result<Cost> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, NO_LIMIT)?;
    let written = |kind: &str| operator.metric("lanyard_operator_writes_total", &[&format!("\"{kind}\""), "\"ok\""]);
    let wait_for_writes = |kind: &str, count: usize| wait_until(kind, || Ok(written(kind)? >= count as u64));
    for start in (0..devices).step_by(BATCH) {
        let end = devices.min(start + BATCH);
        cluster.create_all((start..end).map(device))?;
        wait_for_writes("device_status", end)?;
    }

    let writes = || anyhow::Ok((cluster.peer_writes()?, cluster.writes_of("devices")?));
    let (_, earlier_device_writes) = writes()?;
    let earlier_processor = operator.process.processor_time()?;
    for end in (BATCH..=PEERS).step_by(BATCH) {
        cluster.create_all((end - BATCH..end).map(camera))?;
        wait_for_writes("peernode_status", end)?;
        wait_for_writes("peernode_device", devices.min(end))?;
        wait_for_writes("device_status", devices + devices.min(end))?;
    }
    let processor = operator.process.processor_time()? - earlier_processor;
    let (peer_writes, device_writes) = writes()?;
    std::thread::sleep(REST);
    let (peers_later, devices_later) = writes()?;
    let memory = operator.process.memory()?.resident;
    println!(
        "{devices} Devices: {} writes in {REST:?} at rest",
        peers_later + devices_later - peer_writes - device_writes
    );
    if devices > 0 {
        println!(
            "{devices} Devices: the slowest of {RETURNS} Services was right after {:.0?}",
            slowest_return(&cluster)?
        );
    }
    Ok(Cost { peer_writes, device_writes: device_writes - earlier_device_writes, processor, memory })
}

/// The longest time from the creation of a camera's PeerNode until the Service of its Device's label leads to it.
fn slowest_return(cluster: &Cluster<'_>) -> Result<Duration> {
    let mut slowest = Duration::ZERO;
    for n in 0..RETURNS {
        let service = format!("slot-{n}");
        cluster.kubectl(&format!("delete peernode cam-{n}"))?;
        cluster.create_service(&service, &format!("slot={n}"))?;
        wait_until("the Service is empty", || Ok(cluster.endpoints_of(&service)? == 0))?;
        let start = Instant::now();
        cluster.create_all([camera(n)])?;
        wait_until("the Service has its camera", || Ok(cluster.endpoints_of(&service)? == 1))?;
        slowest = slowest.max(start.elapsed());
    }
    Ok(slowest)
}

fn camera(n: usize) -> PeerNode {
    let mut object = static_camera(n);
    object.spec.attributes.insert("serial".to_owned(), format!("SN{n:06}"));
    object
}

/// A Device with two labels, which matches the camera of the same number. Devices take turns to match by a serial
/// number, by a pattern and by an address.
fn device(n: usize) -> Device {
    let mut entry = DeviceMatch::default();
    entry.protocol = Some("static".to_owned());
    match n % 3 {
        0 => entry.attributes = camera(n).spec.attributes,
        1 => entry.name = Some(format!("c*:{n}")),
        _ => entry.cidr = Some(camera(n).spec.addresses[0].to_string()),
    }
    let mut device = Device::new(&format!("device-{n}"), DeviceSpec::new(vec![entry]));
    device.metadata.labels = Some([("owner".to_owned(), "news".to_owned()), ("slot".to_owned(), n.to_string())].into());
    device
}
