//! ONVIF, against ipycam, and against simulated cameras with the faults that users report.

use std::fs;

use anyhow::{Result, ensure};
use lanyard_crds::{PeerNode, Phase, labels};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::{Process, command};
use lanyard_e2e::{Cluster, Host, Lab, Lan, media, programs, wait_for, wait_until};

use crate::{QUICK, scenarios};

scenarios![
    ffmpeg_plays_a_protected_camera_from_its_peernode_through_handovers_and_restarts,
    cameras_with_reported_faults_give_their_streams_and_no_secret,
    a_wrong_password_is_tried_once_by_all_sidecars_until_the_login_changes,
];

const PASSWORD: &str = "hunter2";

/// Writes the one login, and returns the flags of a sidecar that has it.
fn with_login(lab: &Lab, password: &str, cidr: &str) -> Result<String> {
    fs::create_dir_all(lab.path("logins"))?;
    let new = lab.write("new-login", format!("username: admin\npassword: {password}\ncidrs: [{cidr}]\n"))?;
    fs::rename(new, lab.path("logins/cameras.yaml"))?;
    Ok(format!("--protocols onvif {QUICK} --onvif-credentials {}", lab.path("logins").display()))
}

/// Starts a simulated camera. Its script says which faults there are.
pub fn faulty_camera(lab: &Lab, lan: &Lan, number: u8, name: &str, faults: &str) -> Result<Process> {
    let script = programs::source("e2e/peers/faulty_camera.py").display().to_string();
    let mut python = command("/usr/bin/python3", [&script, &lan.address(number), name])?;
    let camera = lab.host(lan, number)?.enter(|| lab.start(name, python.args(faults.split(' '))))?;
    camera.wait_for_log("started")?;
    Ok(camera)
}

fn urls(peer: &PeerNode) -> Vec<&str> {
    peer.spec.streams.iter().map(|stream| stream.url.as_deref().unwrap_or("none")).collect()
}

/// Waits until a camera has this many streams and this problem, which is empty for none.
pub fn wait_for_streams(cluster: &Cluster<'_>, name: &str, count: usize, problem: &str) -> Result<PeerNode> {
    wait_for(&format!("{name} has {count} streams and the problem {problem:?}"), || {
        let peer = cluster.peer(&format!("onvif:{name}"))?;
        let found =
            peer.spec.attributes.get(labels::STREAMS_PROBLEM).map_or("", |text| text.split(':').next().unwrap());
        ensure!(peer.is_ready() && peer.spec.streams.len() == count && found == problem, "it is {:?}", peer.spec);
        Ok(Some(peer))
    })
}

/// Waits until another sidecar than `old` observes the peer, which is Online, and returns that sidecar's name.
pub fn wait_for_new_observer(cluster: &Cluster<'_>, name: &str, old: &str) -> Result<String> {
    wait_for("another sidecar observes the peer", || {
        let observer = cluster.wait_for_phase(name, Phase::Online)?.spec.observer;
        Ok(observer.map(|observer| observer.name).filter(|new| new != old))
    })
}

/// Starts a log with a line for each version of each PeerNode, which holds its streams.
pub fn watch_streams(cluster: &Cluster<'_>) -> Result<Process> {
    let mut watch = cluster.tool("kubectl", r#"get peernodes --watch -o jsonpath={.spec.streams}{"\n"}"#)?;
    let watch = cluster.lab.start("watch", &mut watch)?;
    watch.wait_for_log("name")?;
    Ok(watch)
}

/// Fails unless every version in a log of [`watch_streams`] has the same streams.
pub fn assert_streams_never_changed(watch: &Process) {
    let log = watch.log();
    assert!(log.lines().count() > 2 && log.lines().all(|line| Some(line) == log.lines().next()), "{log}");
}

/// Has ffmpeg decode ten frames, and fails unless they are the camera's.
fn play(viewer: &Host, url: &str) -> Result<()> {
    let frames = viewer.run(&format!("ffmpeg -v error -rtsp_transport tcp -i {url} -frames:v 10 -f framecrc -"))?;
    ensure!(
        frames.contains("640x360") && frames.lines().filter(|line| line.starts_with("0,")).count() == 10,
        "{frames}"
    );
    Ok(())
}

fn ffmpeg_plays_a_protected_camera_from_its_peernode_through_handovers_and_restarts(lab: &Lab) -> Result<()> {
    const NAME: &str = "onvif:Studio Cam 1";
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let nodes = [cluster.node(&lan, 11)?, cluster.node(&lan, 12)?];
    let camera_host = lab.host(&lan, 40)?;
    let start_camera = || media::camera(lab, &camera_host, &lan.address(40), "Studio Cam 1", PASSWORD);
    let camera = start_camera()?;

    // An injected sidecar has no logins. It names the camera, and says why it has no streams.
    let injected = Sidecar::start(&cluster, &nodes[0], &format!("--protocols onvif {QUICK}"))?;
    wait_for_streams(&cluster, "Studio Cam 1", 0, "login_needed")?;
    operator.dns.wait_for("studio-cam-1.onvif.local.peers.internal", "192.168.1.40")?;
    let (_, report) = cluster.lanyard("doctor")?;
    assert!(report.contains("the camera needs a login") && report.contains("sidecar.onvifSecret"), "{report}");

    let flags = with_login(lab, PASSWORD, "192.168.1.0/24")? + " --log-level trace";
    let sidecar = Sidecar::start(&cluster, &nodes[1], &flags)?;
    let peer = wait_for_streams(&cluster, "Studio Cam 1", 2, "")?;
    assert_eq!(urls(&peer), ["rtsp://192.168.1.40:8554/video_main", "rtsp://192.168.1.40:8554/video_sub"]);
    assert_eq!(["codec", "width"].map(|key| &*peer.spec.streams[0].attributes[key]), ["H264", "640"]);
    let viewer = lab.host(&lan, 50)?;
    play(&viewer, urls(&peer)[0])?;
    assert!(!sidecar.process.log().contains(PASSWORD));

    let watch = watch_streams(&cluster)?;
    let observer = sidecar.observer()?;
    drop(sidecar);
    let observer = wait_for_new_observer(&cluster, NAME, &observer)?;
    // The sidecar without a login keeps what the other has learned, and so does its successor.
    wait_for_streams(&cluster, "Studio Cam 1", 2, "login_needed")?;
    injected.process.terminate()?;
    let _successor = Sidecar::start(&cluster, &nodes[0], &flags)?;
    wait_for_new_observer(&cluster, NAME, &observer)?;
    wait_for_streams(&cluster, "Studio Cam 1", 2, "")?;

    drop(camera);
    let _camera = start_camera()?;
    wait_until("the camera has a new UUID", || Ok(cluster.peer(NAME)?.spec.session != peer.spec.session))?;
    let last = wait_for_streams(&cluster, "Studio Cam 1", 2, "")?;
    assert_eq!((cluster.peers()?.len(), &last.metadata.uid), (1, &peer.metadata.uid));
    assert_streams_never_changed(&watch);
    let (_, listed) = cluster.lanyard("streams --protocol onvif -o url")?;
    wait_until("the camera plays again", || play(&viewer, listed.lines().next().unwrap_or_default()).map(|()| true))
}

fn cameras_with_reported_faults_give_their_streams_and_no_secret(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "--log-level trace")?;
    let kinds = ["token", "digest", "sloppy", "old", "leaky token", "hung", "moved", "endless", "basic"];
    let start =
        |(faults, number): (&str, u8)| faulty_camera(lab, &lan, number, faults.split(' ').next().unwrap(), faults);
    let cameras = kinds.into_iter().zip(40..).map(start).collect::<Result<Vec<_>>>()?;
    let impostor = faulty_camera(lab, &lan, 200, "impostor", "token")?;
    let flags = with_login(lab, PASSWORD, "192.168.1.0/25")? + " --log-level trace";
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, &flags)?;

    for (name, number) in kinds[..4].iter().zip(40..) {
        let expected = ["main", "sub"].map(|path| format!("rtsp://192.168.1.{number}:554/{path}"));
        assert_eq!(urls(&wait_for_streams(&cluster, name, 2, "")?), expected);
    }
    let leaky = wait_for_streams(&cluster, "leaky", 2, "credential_in_url")?;
    assert_eq!(urls(&leaky), ["rtsp://192.168.1.44:554/main?channel=1", "none"]);
    let problems = [
        ("hung", "unreachable"),
        ("moved", "bad_answer"),
        ("endless", "unreachable"),
        ("basic", "login_refused"),
        ("impostor", "login_needed"),
    ];
    for (name, problem) in problems {
        wait_for_streams(&cluster, name, 0, problem)?;
    }

    let logs: String = cameras.iter().chain([&impostor]).map(Process::log).collect();
    assert_eq!(logs.matches("refused a login").count(), 1, "only the one that wants Basic refuses: {logs}");
    assert!(!logs.contains("Basic") && !logs.contains("port 81"), "{logs}");
    let shown = [
        cluster.kubectl("get peernodes,events --all-namespaces -o json")?,
        operator.dns.dig("TXT leaky.onvif.local.peers.internal")?,
        sidecar.get("/v1/peers")?,
        sidecar.process.log(),
        operator.process.log(),
    ];
    for text in shown {
        assert!(!text.is_empty() && !text.contains(PASSWORD), "{text}");
    }
    Ok(())
}

fn a_wrong_password_is_tried_once_by_all_sidecars_until_the_login_changes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let flags = with_login(lab, "wrong", "192.168.1.40")?;
    let start = |number| Sidecar::start(&cluster, &cluster.node(&lan, number)?, &flags);
    let sidecars = [start(11)?, start(12)?, start(13)?];
    let camera = faulty_camera(lab, &lan, 40, "dome", "digest")?;
    let refusals = || camera.log().matches("refused a login").count();

    let peer = wait_for_streams(&cluster, "dome", 0, "login_refused")?;
    let (code, report) = cluster.lanyard(&format!("doctor 192.168.1.40 --dns-server {}", operator.dns.0))?;
    assert!(code == 1 && report.contains("has refused its login"), "{report}");
    assert!(cluster.lanyard("doctor")?.1.contains("onvif:dome at 192.168.1.40: the camera has refused its login"));
    let log = camera.log();
    let askers: std::collections::BTreeSet<_> = log.lines().filter_map(|line| line.split(" from ").nth(1)).collect();
    assert_eq!(askers.len(), 1, "only the observer asks: {log}");

    drop(sidecars);
    let _successor = start(14)?;
    wait_for_new_observer(&cluster, "onvif:dome", &peer.spec.observer.unwrap().name)?;
    with_login(lab, "also-wrong", "192.168.1.40")?;
    wait_until("the new password is tried", || Ok(refusals() >= 2))?;
    with_login(lab, PASSWORD, "192.168.1.40")?;
    wait_for_streams(&cluster, "dome", 2, "")?;
    assert_eq!(refusals(), 2, "{}", camera.log());
    Ok(())
}
