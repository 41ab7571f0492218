//! The name, the type and the label names of every metric.

use std::io::Write;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use lanyard_e2e::device::{Announcing, Device, SINK};
use lanyard_e2e::sites::End;
use lanyard_e2e::{Lab, scenarios, wait_for, workspace};
use serde_json::{Value, json};

use crate::build::{Build, link};
use crate::clients::{admit_pod, echo, ping};
use crate::compare::wait_until_kept;
use crate::installation::{Installation, Studio};

scenarios![every_metric_keeps_its_name_type_and_labels];

fn every_metric_keeps_its_name_type_and_labels(lab: &Lab) -> Result<()> {
    let declared = workspace::declared_metrics(&Build::Released.source(""))?;
    ensure!(declared.len() > 30, "the release declares only {declared:?}");
    let studio = Studio::new(lab)?;

    let installation = studio.install(Build::Released)?;
    let gateways = exercise(&studio, &installation, Build::Released)?;
    let released = wait_for("the release has a sample of every metric that it declares", || {
        let metrics = scrape(&installation, &gateways)?;
        for name in &declared {
            ensure!(metrics[format!("lanyard_{name}")].get("samples").is_some(), "{name} has none");
        }
        Ok(Some(metrics))
    })?;
    lab.write("released-metrics.json", format!("{released:#}"))?;
    for end in gateways {
        end.gateway.process.terminate()?;
    }
    studio.node.run("nft delete table ip filter_output")?;
    studio.uninstall(installation)?;

    let installation = studio.install(Build::Current)?;
    let gateways = exercise(&studio, &installation, Build::Current)?;
    wait_until_kept(&released, || scrape(&installation, &gateways))
}

/// A metric with labels shows only once it has counted something. This causes each event that is not routine.
fn exercise(studio: &Studio<'_>, installation: &Installation, build: Build) -> Result<[End; 2]> {
    const NONSENSE: &[u8] = b"\0 this is in no protocol \0\r\n\r\n";

    admit_pod()?;
    installation.operator.dns.addresses("nobody.peers.internal")?;
    TcpStream::connect(installation.operator.http)?.write_all(NONSENSE)?;
    UnixStream::connect(&installation.cortex_socket)?.write_all(NONSENSE)?;
    // The sidecar's next announcement cannot be sent.
    studio.node.add_rule("filter", "output", "ip daddr 224.0.0.251 drop")?;

    // The link has sites of its own, so that it adds no peers to the installation's.
    let lab = studio.cluster.lab;
    let near = studio.world.site(2)?;
    let far = studio.world.site(3)?;
    let mut gateways =
        link(lab, &studio.world, [(build, &near), (build, &far)], "--export-roles source --interval 1s")?;
    // The listening gateway counts a failure of the link.
    gateways[1].kill_and_restart(lab)?;
    let camera = lab.host(&far.lan, 40)?;
    camera.serve(8000, echo)?;
    let closed = Device { port: 8001, ..Device::new("cam:closed") };
    let filtered = Device { flags: SINK, ..Device::new("cam:filtered") };
    let _announcing = Announcing::start(&camera, &[Device::new("cam:open"), closed, filtered])?;

    let viewer = lab.host(&near.lan, 11)?;
    let sidecar = build.standalone(lab, &viewer, "")?;
    ping(&viewer, sidecar.endpoint_of("3:cam:open")?)?;
    ensure!(ping(&viewer, sidecar.endpoint_of("3:cam:closed")?).is_err(), "a closed port answered");
    Ok(gateways)
}

/// Every metric that any of the daemons serves, with its type, and the name and the label names of its samples.
fn scrape(installation: &Installation, gateways: &[End; 2]) -> Result<Value> {
    let mut text = installation.operator.get("/metrics")?;
    for sidecar in [&installation.sidecar, &installation.registry, &gateways[0].gateway, &gateways[1].gateway] {
        text += &sidecar.get("/metrics")?;
    }

    let mut metrics = json!({});
    let mut name = "";
    for line in text.lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            let kind;
            (name, kind) = declaration.split_once(' ').unwrap_or_default();
            metrics[name]["type"] = kind.into();
        } else if !line.starts_with('#') {
            metrics[name]["samples"][without_values(line)] = true.into();
        }
    }
    Ok(metrics)
}

/// Turns `name{b="1",a="2"} 3` into `name{a,b}`.
fn without_values(sample: &str) -> String {
    let name = sample.split(['{', ' ']).next().unwrap_or_default();
    let labels = sample.split(['{', ',']).filter_map(|pair| pair.split_once('='));
    let mut label_names: Vec<&str> = labels.map(|(label, _)| label).collect();
    label_names.sort();
    format!("{name}{{{}}}", label_names.join(","))
}
