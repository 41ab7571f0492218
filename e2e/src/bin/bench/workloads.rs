//! The time from a new device's packet to its Deployment, beside the three bare writes on that path. The two are
//! measured in turns, until the workload has 1,000 Deployments. Then the writes at rest are counted.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::{Stream, StreamExt};
use k8s_openapi::api::apps::v1::Deployment;
use kube::Api;
use kube::api::{PostParams, WatchEvent, WatchParams};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Device, DeviceSocket};
use lanyard_e2e::workloads::{deployments_of, template, workload};
use lanyard_e2e::{Cluster, Lab};
use serde_json::json;

use crate::bare::Bare;
use crate::statistics::percentile;

const WARM_UP: usize = 50;
const DEPLOYMENTS: usize = 1000;
/// The pause between samples. It lets the work that follows one, such as writing its Events, finish before the next.
const PAUSE: Duration = Duration::from_millis(30);
const REST: Duration = Duration::from_secs(20);

pub fn run(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, "--set workloads.namespaces={default}")?;
    let lan = lab.lan("192.168.1")?;
    let bare = Bare::install(&cluster)?;
    let operator = Operator::start(&cluster, "--workload-namespaces default")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--peer-timeout 1h")?;
    cluster.apply(&workload("record", json!({"maxPeers": DEPLOYMENTS})))?;
    let device_socket = DeviceSocket::open(&lab.host(&lan, 40)?)?;
    let ours = Api::<Deployment>::namespaced(cluster.client.clone(), "default");
    let theirs = Api::<Deployment>::namespaced(cluster.client.clone(), "kube-public");
    let watch = |api: &Api<Deployment>| {
        let events = cluster.runtime.block_on(api.watch(&WatchParams::default(), "0"))?;
        anyhow::Ok(events.boxed_local())
    };
    let mut our_events = watch(&ours)?;
    let mut their_events = watch(&theirs)?;

    let mut baselines = Vec::new();
    let mut samples = Vec::new();
    for (n, device) in Device::crowd("crowd", DEPLOYMENTS).iter().enumerate() {
        let deployment = bare_deployment(n)?;
        sleep(PAUSE);
        let start = Instant::now();
        cluster.runtime.block_on(async {
            bare.write_status(&bare.create(n).await?).await?;
            theirs.create(&PostParams::default(), &deployment).await?;
            until_one_is_added(&mut their_events).await
        })?;
        baselines.push(start.elapsed().as_secs_f64() * 1e3);

        sleep(PAUSE);
        let start = Instant::now();
        device_socket.send(&device.packet())?;
        cluster.runtime.block_on(until_one_is_added(&mut our_events))?;
        samples.push(start.elapsed().as_secs_f64() * 1e3);
    }
    for (name, percent) in [("median", 50), ("p99", 99)] {
        let [bare, ours] = [&baselines, &samples].map(|all| percentile(all[WARM_UP..].to_vec(), percent));
        println!("{name:6}  packet to Deployment {ours:.2} ms, bare writes {bare:.2} ms: {:.2}x", ours / bare);
    }

    cluster.kubectl(&format!("wait pw record --for jsonpath={{.status.deployments}}={DEPLOYMENTS}"))?;
    let writes = || ["deployments", "peerworkloads", "peernodes"].iter().map(|kind| cluster.writes_of(kind)).sum();
    let before: Result<u64> = writes();
    sleep(REST);
    let at_rest = writes()? - before?;
    let count = deployments_of(&cluster, "record")?.len();
    let resident = operator.process.memory()?.resident;
    println!("{count} Deployments: {at_rest} writes in {REST:?} at rest; operator RSS {resident:.1} MB");
    Ok(())
}

async fn until_one_is_added(
    events: &mut (impl Stream<Item = kube::Result<WatchEvent<Deployment>>> + Unpin),
) -> Result<()> {
    while !matches!(events.next().await.context("the watch ended")??, WatchEvent::Added(_)) {}
    Ok(())
}

/// A Deployment of the workload's template, without what the operator adds.
fn bare_deployment(n: usize) -> Result<Deployment> {
    let labels = json!({"peer": n.to_string()});
    let mut pod = template();
    pod["metadata"] = json!({"labels": labels});
    let spec = json!({"selector": {"matchLabels": labels}, "template": pod});
    Ok(serde_json::from_value(json!({"metadata": {"name": format!("bare-{n}")}, "spec": spec}))?)
}
