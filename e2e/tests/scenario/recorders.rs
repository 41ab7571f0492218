//! The example PeerWorkloads on real nodes, of which only the second is on the cameras' LAN.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use lanyard_e2e::device::{Announcing, mdns_packet};
use lanyard_e2e::process::{Process, command, run};
use lanyard_e2e::{Cluster, Host, Lab, Lan, media, programs, wait_for, wait_until};
use serde_json::{Value, json};

use crate::doctor::diagnosis;
use crate::pods::{Installation, pod};
use crate::scenarios;

scenarios![a_camera_that_is_plugged_in_is_recorded_and_relayed_on_the_right_node];

/// The password in the recorder's example.
const PASSWORD: &str = "change-me";
const TO_MDNS: &str = r#"{"spec":{"selector":{"matchLabels":{"lanyard.dev/protocol":"mdns"}}}}"#;

/// Applies an example, with the images that the nodes have and a short grace period.
fn apply_example(cluster: &Cluster<'_>, file: &str) -> Result<()> {
    let yaml = fs::read_to_string(programs::source(&format!("examples/{file}")))?
        .replace("linuxserver/ffmpeg", "localhost/ffmpeg:test")
        .replace("bluenviron/mediamtx:1", "localhost/mediamtx:test")
        .replace("gracePeriod: 1m", "gracePeriod: 5s");
    cluster.apply(&yaml).map(drop)
}

fn pods_of(cluster: &Cluster<'_>, workload: &str) -> Result<Vec<Value>> {
    let list = cluster.kubectl(&format!("get pods -l lanyard.dev/workload={workload} -o json"))?;
    Ok(serde_json::from_value(serde_json::from_str::<Value>(&list)?["items"].take())?)
}

fn probe(source: &str) -> Result<String> {
    run(&format!("ffprobe -v error -select_streams v -show_entries stream=width,height -of csv=p=0 {source}"))
}

/// Waits until a file of a camera's has video of this size, and returns the file.
fn wait_for_recording(lab: &Lab, size: &str) -> Result<PathBuf> {
    wait_for(&format!("there is a recording of {size}"), || {
        let mut files = fs::read_dir(lab.path("recordings"))?.flatten().map(|entry| entry.path());
        Ok(files.find(|file| probe(&file.display().to_string()).is_ok_and(|found| found.trim() == size)))
    })
}

/// An RTSP camera that checks its password, which ipycam does not. It is MediaMTX, fed by ffmpeg, and found by mDNS.
fn protected_camera(lab: &Lab, host: &Host, lan: &Lan) -> Result<(Process, Process, Announcing)> {
    let permissions = json!([{"action": "read"}, {"action": "publish"}]);
    let users = json!([{"user": "admin", "pass": PASSWORD, "permissions": permissions}]);
    let config = lab.write("mediamtx.yml", json!({"authInternalUsers": users, "paths": {"live": {}}}).to_string())?;
    let server = host.enter(|| lab.start("mediamtx", command("mediamtx", [config])?.current_dir(lab.path(""))))?;
    server.wait_for_log(":8554")?;
    let feed = format!(
        "-nostdin -loglevel warning -re -f lavfi -i testsrc=320x240:rate=10,noise=alls=40:allf=t -pix_fmt yuv420p \
         -preset ultrafast -codec:v libx264 -g 10 -rtsp_transport tcp -f rtsp rtsp://admin:{PASSWORD}@127.0.0.1:8554/live"
    );
    let feeder = host.enter(|| lab.start("ffmpeg", &mut command("ffmpeg", feed.split_whitespace())?))?;
    server.wait_for_log("is publishing")?;
    let packet = mdns_packet("Locked", "_rtsp._tcp", lan.ip(41)?, 8554)?;
    Ok((server, feeder, Announcing::packets(Duration::from_secs(1), host, vec![packet])?))
}

fn a_camera_that_is_plugged_in_is_recorded_and_relayed_on_the_right_node(lab: &Lab) -> Result<()> {
    let cluster = Cluster::empty(lab)?;
    let login =
        lab.write("login.yaml", format!("username: admin\npassword: {PASSWORD}\ncidrs: [192.168.88.0/24]\n"))?;
    cluster.kubectl("create namespace lanyard")?;
    cluster.kubectl(&format!("create secret generic logins --namespace lanyard --from-file {login}"))?;
    let values = "--set workloads.namespaces={default},sidecar.interfaces={media,cameras},sidecar.onvifSecret=logins \
        --set sidecar.peerTimeout=6s";
    let installation = Installation::with_images(cluster, &["ffmpeg", "mediamtx"], values)?;
    let cluster = &installation.cluster;
    let lan = lab.lan("192.168.88")?;
    let node2 = &installation.nodes.hosts[1];
    node2.plug("cameras", &lan, 12)?;
    node2.add_rule("nat", "postrouting", "ip saddr 10.244.0.0/16 oifname cameras masquerade")?;
    fs::create_dir(lab.path("recordings"))?;
    let volume = json!({"capacity": {"storage": "1Ti"}, "accessModes": ["ReadWriteMany"], "hostPath": {"path": lab.path("recordings")}});
    cluster.apply(
        &json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "disk"}, "spec": volume})
            .to_string(),
    )?;

    apply_example(cluster, "recorder.yaml")?;
    cluster
        .apply(&pod("viewer", "sleep inf", json!({"lanyard.dev/near": "lanyard.dev/protocol=onvif"})).to_string())?;
    let camera = media::camera(lab, &lab.host(&lan, 40)?, &lan.address(40), "Studio Cam 1", PASSWORD)?;
    let file = wait_for_recording(lab, "640,360")?;
    cluster.kubectl("wait peerworkload/record pod/viewer --for=condition=Ready --timeout 90s")?;
    assert_eq!(cluster.kubectl("get pods -o jsonpath={..nodeName}")?, "node2 node2");
    diagnosis(cluster, "", 0, &["ok workloads 1 PeerWorkload", "ok placement 2 pods"])?;

    // A changed template rolls, and the old pod has gone before the new one is made.
    let old = pods_of(cluster, "record")?.remove(0)["metadata"]["name"].take();
    cluster.kubectl(r#"patch pw record --type merge -p {"spec":{"template":{"metadata":{"labels":{"take":"2"}}}}}"#)?;
    wait_until("the pod is replaced", || {
        let mut pods = pods_of(cluster, "record")?;
        pods.retain(|pod| !["Succeeded", "Failed"].contains(&pod["status"]["phase"].as_str().unwrap_or_default()));
        assert!(pods.len() < 2, "two pods record one camera");
        Ok(pods.first().is_some_and(|pod| pod["metadata"]["name"] != old))
    })?;
    drop(camera);
    wait_until("the pod is gone", || Ok(pods_of(cluster, "record")?.is_empty()))?;
    let packets = run(&format!("ffprobe -v error -show_entries packet=pts -of csv {}", file.display()))?;
    assert!(packets.lines().count() > 10, "{packets}");

    // Both examples give a camera the password from their Secret.
    let host = lab.host(&lan, 41)?;
    let _camera = protected_camera(lab, &host, &lan)?;
    assert!(format!("{:#}", host.enter(|| probe("rtsp://192.168.88.41:8554/live")).unwrap_err()).contains("401"));
    apply_example(cluster, "relay.yaml")?;
    cluster.kubectl(&format!("patch peerworkload record relay --type merge -p {TO_MDNS}"))?;
    wait_for_recording(lab, "320,240")?;
    wait_until("the relay has the camera's video", || {
        let pods = pods_of(cluster, "relay")?;
        let address = pods.first().and_then(|pod| pod["status"]["podIP"].as_str()).unwrap_or("none");
        let size = probe(&format!("-rtsp_transport tcp rtsp://{address}:8554/camera"))?;
        ensure!(size.trim() == "320,240", "it is {size}");
        Ok(true)
    })?;

    cluster.kubectl("create quota full --hard pods=0")?;
    cluster.kubectl("wait quota full --for jsonpath={.status.hard.pods}=0")?;
    cluster.kubectl(r#"patch pw record --type merge -p {"spec":{"template":{"metadata":{"labels":{"take":"3"}}}}}"#)?;
    diagnosis(cluster, "", 1, &["default/record is not Ready. A pod cannot be created", "exceeded quota"])?;
    cluster.kubectl("delete peerworkload relay")?;
    wait_until("its pod goes with it", || Ok(pods_of(cluster, "relay")?.is_empty()))
}
