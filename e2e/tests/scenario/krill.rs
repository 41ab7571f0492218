//! Krill, against a TLS server that is written from its documentation.

use std::fs;

use anyhow::Result;
use lanyard_crds::Phase;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::{Process, command, run};
use lanyard_e2e::{Cluster, Host, Lab, programs, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::scenarios;

scenarios![
    a_secret_leads_to_a_handshake_and_a_changed_certificate_gets_nothing,
    a_pin_is_sent_only_after_post_trust,
    a_second_post_trust_sends_a_refused_key_again
];

const ID: &str = "550e8400-e29b-41d4-a716-446655440000";
const KEY: &str = "the-right-key";

/// Writes a new certificate and its key, and returns their paths with a space between them.
fn issue(lab: &Lab) -> Result<String> {
    let issued = rcgen::generate_simple_self_signed(["pi".to_owned()])?;
    let n = lab.next_serial();
    let certificate = lab.write(&format!("{n}.crt"), issued.cert.pem())?;
    let key = lab.write(&format!("{n}.key"), issued.signing_key.serialize_pem())?;
    Ok(format!("{certificate} {key}"))
}

/// Starts the Krill server. `files` comes from [`issue`], and `credential` is the flag that sets its key or PIN.
fn server(lab: &Lab, host: &Host, files: &str, credential: &str) -> Result<Process> {
    let line = format!("{} 192.168.1.40 {ID} {files} {credential}", programs::source("e2e/peers/krill.py").display());
    let server = host.enter(|| lab.start("krill", &mut command("/usr/bin/python3", line.split(' '))?))?;
    server.wait_for_log("started")?;
    Ok(server)
}

/// The GET requests that the server has logged, each as its path and the kind of credential that came with it.
fn requests(server: &Process) -> Vec<String> {
    server.log().lines().filter_map(|line| line.strip_prefix("GET ")).map(str::to_owned).collect()
}

/// Posts to `/trust` on the sidecar's local API, and returns the status code.
fn post_trust(sidecar: &Sidecar, body: Value) -> Result<String> {
    run(&format!(
        "curl -sS -o /dev/null -w %{{http_code}} --unix-socket {} --json {body} http://sidecar/trust",
        sidecar.socket.display()
    ))
}

fn a_secret_leads_to_a_handshake_and_a_changed_certificate_gets_nothing(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let node = cluster.node(&lan, 11)?;
    let pi = lab.host(&lan, 40)?;
    let files = issue(lab)?;
    let credential = format!("--api-key {KEY}");
    let first = server(lab, &pi, &files, &credential)?;
    fs::create_dir(lab.path("secret"))?;
    lab.write("secret/apikey", KEY)?;
    let flags = format!("--protocols krill --log-level debug --krill-credentials {}", lab.path("secret").display());
    let start = || Sidecar::start(&cluster, &node, &flags);
    let sidecar = start()?;
    let shows = |key: &str, value: &str| {
        wait_for(&format!("{key} is {value}"), || {
            let spec = cluster.peer("krill:pi")?.spec;
            let is_shown = spec.attributes.get(key).is_some_and(|shown| shown == value);
            if is_shown { Ok(Some(spec)) } else { Ok(None) }
        })
    };

    shows("handshake", "no-credential")?;
    assert_eq!(requests(&first), [""; 0]);
    lab.write(&format!("secret/{}.apiKey", ID.to_uppercase()), "a-wrong-key")?;
    shows("handshake", "auth-error")?;
    // Not even a restart of the server makes the sidecar send a refused key again.
    let session = cluster.peer("krill:pi")?.spec.session;
    assert_eq!(requests(&first), ["/trust with nothing", "/nodes with wrong"]);
    drop(first);
    let second = server(lab, &pi, &files, &credential)?;
    wait_until("the restart is heard", || Ok(cluster.peer("krill:pi")?.spec.session != session))?;
    lab.write(&format!("secret/{}.apiKey", ID.to_uppercase()), format!("\u{feff}{KEY}\r\n"))?;
    assert_eq!(shows("handshake", "success")?.attributes["nodeTypes"], "DataPoint=1,Server=1");
    assert_eq!(requests(&second), ["/nodes with right", "/sse with right"]);

    let socket = sidecar.socket.display().to_string();
    let mut curl = command("curl", ["-sSN", "--unix-socket", &socket, "http://sidecar/v1/krill/events"])?;
    let events = lab.start("events", &mut curl)?;
    events.wait_for_log("temperature")?;
    second.signal(Signal::SIGUSR1)?;
    events.wait_for_log(&format!("event: node\ndata: {{\"server\":\"{ID}\",\"node\":{{\"id\": \"added-2\""))?;
    second.signal(Signal::SIGUSR2)?;
    wait_until("the stream is opened again", || Ok(requests(&second).len() == 4))?;
    second.signal(Signal::SIGUSR1)?;
    shows("nodes", "4")?;
    assert!(
        sidecar.get("/v1/krill/nodes")?.contains("added-3")
            && sidecar.metric("lanyard_messages_malformed_total", &["krill"])? == 2
    );
    drop(second);
    shows("handshake", "network-error")?;

    // A sidecar that has never met the server knows its certificate from the PeerNode.
    let log = sidecar.process.log();
    sidecar.process.terminate()?;
    let impostor = server(lab, &pi, &issue(lab)?, &credential)?;
    let sidecar = start()?;
    let offered = shows("handshake", "certificate-error")?.attributes["offeredCertificate"].clone();
    assert_eq!(requests(&impostor), [""; 0]);
    lab.write(&format!("secret/{ID}.certificate"), &offered)?;
    assert_eq!(shows("handshake", "success")?.attributes["certificate"], offered);
    cluster.wait_for_phase("krill:pi", Phase::Online)?;
    let everything =
        log + &sidecar.process.log() + &cluster.kubectl("get peernodes,events --all-namespaces -o json")?;
    assert!(!everything.contains(KEY) && !everything.contains("a-wrong-key"));
    Ok(())
}

fn a_pin_is_sent_only_after_post_trust(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let pod = lab.host(&lan, 11)?;
    let pi = lab.host(&lan, 40)?;
    fs::create_dir(lab.path("secret"))?;
    lab.write("secret/pin", "123456\n")?;
    let flags = format!("--protocols krill --peer-timeout 4s --krill-credentials {}", lab.path("secret").display());
    let start =
        || Sidecar::standalone(lab, &pod, &format!("{flags} --krill-state {}", lab.path("pins.json").display()));
    let shows = |sidecar: &Sidecar, handshake: &str| {
        wait_for(handshake, || Ok(sidecar.peers()?.pop().filter(|peer| peer["attributes"]["handshake"] == handshake)))
    };
    let sidecar = start()?;
    assert_eq!(post_trust(&sidecar, json!({"id": ID}))?, "404");
    let first = server(lab, &pi, &issue(lab)?, "--pin 123456")?;
    assert_eq!(shows(&sidecar, "no-credential")?["attributes"]["token"], "valid");
    wait_until("scan shows the server", || {
        Ok(pod.run(&format!("lanyard-sidecar scan --for 2s {flags}"))?.contains("krill:pi"))
    })?;
    assert_eq!((requests(&first).len(), &*post_trust(&sidecar, json!({"id": ID, "pin": 1}))?), (0, "400"));
    assert_eq!(post_trust(&sidecar, json!({"id": ID}))?, "200");
    shows(&sidecar, "success")?;
    drop(first);
    sidecar.wait_for_names(&[])?;

    drop(sidecar);
    let second = server(lab, &pi, &issue(lab)?, "--pin 123456")?;
    let sidecar = start()?;
    shows(&sidecar, "no-credential")?;
    // `trustCert` accepts only a change that has been shown.
    for expected in ["certificate-error", "success"] {
        assert_eq!(requests(&second), [""; 0]);
        assert_eq!(post_trust(&sidecar, json!({"id": ID, "trustCert": true}))?, "200");
        shows(&sidecar, expected)?;
    }
    Ok(())
}

fn a_second_post_trust_sends_a_refused_key_again(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let pi = lab.host(&lan, 40)?;
    let files = issue(lab)?;
    let sidecar = Sidecar::standalone(lab, &lab.host(&lan, 11)?, "--protocols krill")?;
    for (accepted, handshake) in [("another-key", "auth-error"), (KEY, "success")] {
        let _server = server(lab, &pi, &files, &format!("--api-key {accepted}"))?;
        sidecar.wait_for_names(&["krill:pi"])?;
        assert_eq!(post_trust(&sidecar, json!({"id": ID, "apiKey": KEY}))?, "200");
        wait_until(handshake, || Ok(sidecar.peers()?[0]["attributes"]["handshake"] == handshake))?;
    }
    Ok(())
}
