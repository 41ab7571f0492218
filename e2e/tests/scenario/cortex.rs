//! The Cortex service, against pyzmq.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use lanyard_crds::{Phase, Presence};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::{Process, command, output};
use lanyard_e2e::{Cluster, Host, Lab, programs, wait_until};

use crate::scenarios;

scenarios![
    the_service_answers_as_the_real_daemon_did_whatever_other_clients_do,
    topics_outlast_the_sidecar_but_not_their_publisher,
    a_subscriber_in_another_pod_receives_through_the_relay,
];

/// A host with a Cortex folder of its own.
struct Pod<'a> {
    lab: &'a Lab,
    host: Host,
    socket: String,
}

impl<'a> Pod<'a> {
    fn new(lab: &'a Lab, host: Host) -> Self {
        let socket = lab.path(&format!("c{}/discovery.sock", lab.next_serial())).display().to_string();
        Self { lab, host, socket }
    }

    /// The flags that make a sidecar serve Cortex on this pod's socket.
    fn flags(&self) -> String {
        format!("--protocols cortex --cortex-socket ipc://{}", self.socket)
    }

    /// A command that runs the pyzmq client. The Python that has Constellation also has pyzmq.
    fn client(&self, line: &str) -> Result<std::process::Command> {
        let script = programs::source("e2e/peers/cortex.py").display().to_string();
        command("constellation-1.0.2", [&*script, &self.socket].into_iter().chain(line.split(' ')))
    }

    /// Starts the client, and waits until it has printed `expected`.
    fn start(&self, line: &str, expected: &str) -> Result<Process> {
        let client = self.host.enter(|| self.lab.start("cortex", &mut self.client(line)?))?;
        client.wait_for_log(expected)?;
        Ok(client)
    }
}

fn the_service_answers_as_the_real_daemon_did_whatever_other_clients_do(lab: &Lab) -> Result<()> {
    let pod = Pod::new(lab, lab.host(&lab.lan("192.168.1")?, 5)?);
    let sidecar = Sidecar::standalone(lab, &pod.host, &(pod.flags() + " --cortex-allow-shutdown"))?;
    let mut stalled = UnixStream::connect(&pod.socket)?;
    stalled.write_all(b"\xff\0\0")?;
    UnixStream::connect(&pod.socket)?.write_all(b"GET / HTTP/1.1\r\n\r\n")?;

    let session = fs::read_to_string(programs::source("discovery/tests/captures/cortex.txt"))?;
    let column = |n| session.lines().skip(1).filter_map(|line| line.split(' ').nth(n)).collect::<Vec<_>>();
    // The session ends with a SHUTDOWN, after which the service is as new.
    for _ in 0..2 {
        let responses = output(&mut pod.client(&format!("ask {}", column(0).join(" ")))?, "")?;
        assert_eq!(responses.lines().collect::<Vec<_>>(), column(1));
    }
    assert!(sidecar.metric("lanyard_messages_malformed_total", &["cortex"])? >= 8);
    Ok(())
}

fn topics_outlast_the_sidecar_but_not_their_publisher(lab: &Lab) -> Result<()> {
    let pod = Pod::new(lab, lab.host(&lab.lan("192.168.1")?, 5)?);
    let sidecar = Sidecar::standalone(lab, &pod.host, &pod.flags())?;
    let camera = pod.start("publish cam /image", "status 0")?;
    let dying = pod.start("publish imu /pose", "status 0")?;
    pod.start("publish rival /image", "status 2")?;
    drop(sidecar);
    drop(dying);

    let sidecar = Sidecar::standalone(lab, &pod.host, &pod.flags())?;
    sidecar.wait_for_names(&["cortex:cam"])?;
    pod.start("subscribe /image", "300000 bytes from cam")?;
    wait_until("scan shows the node", || {
        Ok(pod.host.run(&format!("lanyard-sidecar scan --for 1s {}", pod.flags()))?.contains("cortex:cam"))
    })?;
    drop(camera);
    sidecar.wait_for_names(&[])?;
    pod.start("publish rival /image", "status 0")?;
    Ok(())
}

fn a_subscriber_in_another_pod_receives_through_the_relay(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let robot = Pod::new(lab, cluster.node(&lan, 11)?);
    let viewer = Pod::new(lab, cluster.node(&lan, 12)?);
    let start = || Sidecar::start(&cluster, &robot.host, &(robot.flags() + " --pod robot --cortex-relay"));
    let sidecar = start()?;
    let _other = Sidecar::start(&cluster, &viewer.host, &(viewer.flags() + " --pod viewer"))?;
    let publishers = [robot.start("publish cam /image", "status 0")?, robot.start("publish cam /depth", "status 0")?];
    let _private = viewer.start("publish ui /clicks", "status 0")?;

    let subscriber = viewer.start("subscribe /image", "300000 bytes from cam")?;
    assert!(
        subscriber.log().starts_with("found tcp://192.168.1.11:1")
            && subscriber.log().contains(" 18446744073709551615\n")
    );
    // Each topic's name, and whether it is relayed.
    let topics = |name| {
        let services = cluster.peer(name)?.spec.services;
        let topics: Vec<_> = services.into_iter().map(|topic| (topic.name, topic.port != 0)).collect();
        anyhow::Ok(topics)
    };
    wait_until("both topics are relayed", || {
        Ok(topics("cortex:cam")? == [("/image".into(), true), ("/depth".into(), true)])
    })?;
    operator.dns.wait_for("ui.cortex.local.peers.internal", "192.168.1.12")?;
    assert_eq!(
        (topics("cortex:ui")?, operator.dns.short("SRV ui.cortex.local.peers.internal")?),
        (vec![("/clicks".into(), false)], String::new())
    );

    // The subscriber never looks the topic up again.
    drop(sidecar);
    let _sidecar = start()?;
    let [crashing, leaving] = publishers;
    drop(crashing);
    wait_until("the crashed publisher's topic is gone", || Ok(topics("cortex:cam")?.len() == 1))?;
    let _successor = robot.start("publish heir /image", "status 0")?;
    subscriber.wait_for_log("bytes from heir")?;
    leaving.terminate()?;
    assert_eq!(cluster.wait_for_phase("cortex:cam", Phase::Offline)?.spec.presence, Presence::Departed);
    Ok(())
}
