//! What other people's programs do with PeerNodes.

use anyhow::{Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, SINK};
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![both_example_controllers_and_kubectl_follow_a_source];

fn both_example_controllers_and_kubectl_follow_a_source(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let programs = ["lanyard-recorder", "recorder-go"];
    let start = |program| {
        cluster.kubectl(&format!("create namespace {program}"))?;
        cluster.kubectl(&format!("create serviceaccount default --namespace {program}"))?;
        lab.start(program, &mut cluster.tool(program, &format!("{program} recorder"))?)
    };
    let _controllers = [start(programs[0])?, start(programs[1])?];
    let wait_for_recording = |expected: &str| {
        for program in programs {
            wait_until(&format!("{program} records {expected:?}"), || {
                let query = format!("get pods -n {program} -o jsonpath={{.items[*].spec.containers[0].env[0].value}}");
                let sources = cluster.kubectl(&query)?;
                ensure!(sources == expected, "it records {sources:?}");
                Ok(true)
            })?;
        }
        anyhow::Ok(())
    };

    let host = lab.host(&lan, 40)?;
    let camera = Device::version_2("cam:a", 1);
    let _monitor = Announcing::start(&lab.host(&lan, 41)?, &[Device { flags: SINK, ..Device::new("monitor:a") }])?;
    let announcing = Announcing::start(&host, std::slice::from_ref(&camera))?;
    wait_for_recording("a.cam.local.peers.internal:8000")?;
    cluster.apply(&object("Site", "lab", "cidrs: [192.168.1.0/24]"))?;
    wait_for_recording("a.cam.lab.peers.internal:8000")?;

    drop(announcing);
    DeviceSocket::open(&host)?.send(&camera.goodbye().packet())?;
    let name = cluster.wait_for_phase("cam:a", Phase::Offline)?.metadata.name.unwrap();
    wait_for_recording("")?;
    cluster.apply(&object("PeerNode", "spare", "name: 'a:spare', presence: Departed"))?;
    let select =
        |fields| cluster.kubectl(&format!("get peernodes -o jsonpath={{..spec.name}} --field-selector {fields}"));
    assert_eq!(select("spec.protocol=announce,status.phase=Offline")?, "cam:a");
    assert_eq!(select("status.phase=Online")?, "monitor:a");
    assert_eq!(select("spec.protocol=static")?, "a:spare");

    let wait = format!("wait --for=condition=Ready peernode/{name} --timeout");
    assert!(cluster.kubectl(&format!("{wait} 0")).is_err());
    let mut waiting = lab.start("wait", &mut cluster.tool("kubectl", &format!("{wait} 90s"))?)?;
    let _back = Announcing::start(&host, &[Device { port: 8001, ..Device::version_2("cam:a", 2) }])?;
    assert!(waiting.wait()?.success());
    wait_for_recording("a.cam.lab.peers.internal:8001")
}
