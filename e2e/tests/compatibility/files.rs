//! The files that the released sidecar read or stored.

use std::fs;

use anyhow::{Context, Result, ensure};
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::{Host, Lab, scenarios, wait_for};
use serde_json::{Value, json};

use crate::build::Build;
use crate::clients::Listener;
use crate::compare::{ensure_kept, items, wait_until_kept};
use crate::devices;

scenarios![
    the_config_file_describes_the_same_program,
    the_nmos_node_file_gives_the_same_resources,
    cortex_topics_outlast_an_upgrade,
    a_krill_certificate_stays_pinned_through_an_upgrade,
];

/// Waits until the sidecar has a peer that passes `is_wanted`, and returns its spec.
fn wait_for_peer(sidecar: &Sidecar, what: &str, is_wanted: impl Fn(&Value) -> bool) -> Result<Value> {
    wait_for(what, || Ok(sidecar.peers()?.into_iter().find(&is_wanted)))
}

fn the_config_file_describes_the_same_program(lab: &Lab) -> Result<()> {
    // The file names the interface `eth1` and the port 9000. The harness's variable overrides its socket.
    let host = lab.host(&lab.lan("10.9.0")?, 5)?;
    host.plug("eth1", &lab.lan("192.168.1")?, 5)?;
    let _program = host.listen(9000)?;
    let flags = format!("--config {}", Build::Released.source("examples/sidecar.yaml").display());
    let observe = |build: Build| -> Result<Value> {
        let sidecar = build.standalone(lab, &host, &flags)?;
        let mut spec = wait_for_peer(&sidecar, "the sidecar announces its program", |_| true)?;
        spec["session"].take();
        let networks: Value = serde_json::from_str(&sidecar.get("/v1/networks")?)?;
        let interfaces: Vec<&Value> = items(&networks).iter().map(|network| &network["interface"]).collect();
        sidecar.process.terminate()?;
        Ok(json!({"spec": spec, "interfaces": interfaces}))
    };
    ensure_kept(&observe(Build::Released)?, &observe(Build::Current)?)
}

/// The ids matter most: controllers remember them, and they are made from the names in the file.
fn the_nmos_node_file_gives_the_same_resources(lab: &Lab) -> Result<()> {
    let host = lab.host(&lab.lan("192.168.1")?, 5)?;
    let file = Build::Released.source("examples/nmos-node.json");
    let flags = format!("--nmos-node {} --nmos-listen :3212 --pod test-card --pod-namespace media", file.display());

    let sidecar = Build::Released.standalone(lab, &host, &flags)?;
    let released = wait_for("the Node API has the resources", || node_resources(&host).map(Some))?;
    sidecar.process.terminate()?;
    let _sidecar = Build::Current.standalone(lab, &host, &flags)?;
    wait_until_kept(&released, || node_resources(&host))
}

/// All that the Node API serves, without the versions, which are times.
fn node_resources(host: &Host) -> Result<Value> {
    let get = |path: &str| -> Result<Value> {
        let response = Listener::Port(host, 3212).request("GET", &format!("/x-nmos/node/v1.3/{path}"), "")?;
        ensure!(response.status == 200, "{path}: {}", response.body);
        Ok(serde_json::from_str(&response.body)?)
    };
    let mut all = json!({});
    for kind in items(&get("")?).iter().filter_map(Value::as_str) {
        let mut resources = match get(kind)? {
            Value::Array(resources) => resources,
            node => vec![node],
        };
        ensure!(!resources.is_empty(), "there are no {kind}");
        for resource in &mut resources {
            resource["version"].take();
        }
        all[kind] = resources.into();
    }
    Ok(all)
}

fn cortex_topics_outlast_an_upgrade(lab: &Lab) -> Result<()> {
    let host = lab.host(&lab.lan("192.168.1")?, 5)?;
    let socket = lab.path("cortex/discovery.sock").display().to_string();
    let flags = format!("--protocols cortex --cortex-socket {socket}");
    let stored =
        || -> Result<Value> { Ok(serde_json::from_slice(&fs::read(lab.path("cortex/lanyard-topics.json"))?)?) };

    let sidecar = Build::Released.standalone(lab, &host, &flags)?;
    let _camera = devices::cortex_client(lab, &host, &socket, "publish cam /image", "status 0")?;
    let released_peer = wait_for_peer(&sidecar, "the node is a peer", |peer| peer["addresses"][0].is_string())?;
    let released_file = wait_for("the topic is stored as open", || {
        Ok(Some(stored()?).filter(|file| file["entries"][0]["was_open"] == true))
    })?;
    drop(sidecar);

    // The publisher does not register again, so all that today's sidecar knows of it comes from the file.
    let sidecar = Build::Current.standalone(lab, &host, &flags)?;
    wait_until_kept(&json!([released_peer]), || Ok(sidecar.peers()?.into()))?;
    devices::cortex_client(lab, &host, &socket, "subscribe /image", "300000 bytes from cam")?;

    // Another topic makes it write the file, which must still hold all that the release stored.
    let _other = devices::cortex_client(lab, &host, &socket, "publish imu /pose", "status 0")?;
    wait_until_kept(&released_file, || {
        let mut file = stored()?;
        let entries = file["entries"].as_array_mut().context("the file has no entries")?;
        ensure!(entries.len() == 2, "the file has {} topics", entries.len());
        entries.retain(|topic| topic["name"] == "/image");
        Ok(file)
    })
}

fn a_krill_certificate_stays_pinned_through_an_upgrade(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let pod = lab.host(&lan, 11)?;
    let server_host = lab.host(&lan, 40)?;
    let credentials = devices::krill_credentials(lab)?;
    let state = lab.path("pins.json");
    let flags = format!("--protocols krill --krill-credentials {credentials} --krill-state {}", state.display());
    let run_until = |build: Build, handshake: &str| -> Result<Value> {
        let sidecar = build.standalone(lab, &pod, &flags)?;
        let what = format!("the handshake is {handshake}");
        let peer = wait_for_peer(&sidecar, &what, |peer| peer["attributes"]["handshake"] == handshake)?;
        sidecar.process.terminate()?;
        Ok(peer["attributes"]["certificate"].clone())
    };

    let server = devices::krill_server(lab, &server_host, &lan.address(40))?;
    let pinned = run_until(Build::Released, "success")?;
    ensure!(pinned.is_string(), "the release pinned no certificate");
    let released_file = fs::read(&state)?;
    ensure_kept(&pinned, &run_until(Build::Current, "success")?)?;
    drop(server);

    // A sidecar that had not read the pin would trust the first certificate that it saw.
    fs::write(&state, released_file)?;
    let _other_server = devices::krill_server(lab, &server_host, &lan.address(40))?;
    run_until(Build::Current, "certificate-error")?;
    Ok(())
}
