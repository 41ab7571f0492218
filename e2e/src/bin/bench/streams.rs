//! What the protocols cost an idle sidecar in memory, and what streams cost the operator.

use std::time::Duration;

use anyhow::Result;
use lanyard_crds::{PeerNode, Role, Service, Stream, labels};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, static_camera};
use lanyard_e2e::{Cluster, Lab};

use crate::setup::{INTERVAL, NO_LIMIT, in_a_lab, until_it_resolves};

const PEERS: usize = 10_000;
/// How many of a device's intervals a sidecar runs for before it is measured.
const SETTLING_ROUNDS: u64 = 6;

pub fn run() -> Result<()> {
    in_a_lab(idle_sidecars)?;
    let without = in_a_lab(|lab| operators(lab, 0))?;
    let with = in_a_lab(|lab| operators(lab, 2))?;
    for (n, which) in ["that saw them arrive", "that started later"].into_iter().enumerate() {
        let ratio = with[n] / without[n];
        println!(
            "RSS with {PEERS} peers, of an operator {which}: {:.1} MB with two streams each, {:.1} MB with none: \
             {ratio:.2}x",
            with[n], without[n]
        );
    }
    Ok(())
}

fn idle_sidecars(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let cortex = format!("--cortex-socket {}", lab.path("cortex.sock").display());
    let every = format!("--protocols all,chirp,cortex --chirp-groups lab {cortex}");
    let every = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &every)?;
    let two = Sidecar::start(&cluster, &cluster.node(&lan, 12)?, "--protocols announce,mdns")?;
    Announcing::every(INTERVAL, &lab.host(&lan, 40)?, &Device::crowd("only", 1))?.wait_for_rounds(SETTLING_ROUNDS)?;
    let every = every.process.memory()?.private;
    let two = two.process.memory()?.private;
    println!(
        "an idle sidecar's private memory: {every:.2} MB with every protocol, {two:.2} MB with two: {:.2}x",
        every / two
    );
    Ok(())
}

/// The resident memory of an operator that has given every peer its status, and of one that has started afterwards.
fn operators(lab: &Lab, streams: usize) -> Result<[f64; 2]> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, NO_LIMIT)?;
    cluster.create_all((0..PEERS).map(|n| camera(n, streams)))?;
    until_it_resolves(operator.dns, "cam", PEERS - 1, Duration::from_millis(100))?;
    cluster.wait_for_online(PEERS)?;
    let later = Operator::start(&cluster, NO_LIMIT)?;
    until_it_resolves(later.dns, "cam", PEERS - 1, Duration::from_millis(100))?;
    Ok([operator.process.memory()?.resident, later.process.memory()?.resident])
}

/// A camera whose streams each have a URL, four attributes and an SDP of 400 bytes.
fn camera(n: usize, streams: usize) -> PeerNode {
    let mut object = static_camera(n);
    object.spec.services = vec![Service::new("rtsp", 554)];
    object.spec.roles = vec![Role::Source];
    object.metadata.labels = Some(labels::for_peer(&object.spec, "local"));
    for number in 1..=streams {
        let mut stream = Stream::new(format!("stream {number}"));
        stream.url = Some(format!("rtsp://{}:554/Streaming/Channels/10{number}", object.spec.addresses[0]));
        stream.sdp = Some("a=filler\r\n".repeat(40));
        let attributes = [("codec", "H264"), ("width", "1920"), ("height", "1080"), ("framerate", "25")];
        stream.attributes = attributes.map(|(key, value)| (key.to_owned(), value.to_owned())).into();
        object.spec.streams.push(stream);
    }
    object
}
