//! A device of each protocol that the release speaks.

use std::fs;
use std::time::Duration;

use anyhow::Result;
use lanyard_e2e::device::{Announcing, Device, RELAY, SINK, mdns_packet};
use lanyard_e2e::process::{Process, command};
use lanyard_e2e::{Host, Lab, Lan, programs};

pub const KRILL_ID: &str = "550e8400-e29b-41d4-a716-446655440000";
pub const CHIRP_GROUP: &str = "EdgeLab";
const KRILL_KEY: &str = "the-right-key";
/// The Python that has Constellation, pyzmq and msgpack.
const PYTHON: &str = "constellation-1.0.2";

/// Announces `v4l2:microscope` in version 1, `cam:wide` in version 2, and `Stage Left` by mDNS, from address 40.
pub fn announcers(lab: &Lab, lan: &Lan) -> Result<Announcing> {
    let mut camera = Device { flags: RELAY | SINK, ..Device::version_2("cam:wide", 7) };
    camera.fields.push((5, b"lens=wide".to_vec()));
    let packets = vec![
        Device::new("v4l2:microscope").packet(),
        camera.packet(),
        mdns_packet("Stage Left", "_rtsp._tcp", lan.ip(40)?, 554)?,
    ];
    Announcing::packets(Duration::from_secs(1), &lab.host(lan, 40)?, packets)
}

/// Starts the Constellation satellite `Mariner:One`.
pub fn chirp_satellite(lab: &Lab, host: &Host) -> Result<Process> {
    let program = programs::path(PYTHON)?.with_file_name("SatelliteMariner").display().to_string();
    let mut satellite = command(&program, ["-g", CHIRP_GROUP, "-n", "One"])?;
    let satellite = host.enter(|| lab.start("satellite", satellite.env("COLUMNS", "200")))?;
    satellite.wait_for_log("ready to launch")?;
    Ok(satellite)
}

/// Starts the Krill server `krill:pi` on the host with this address. Each has a new certificate.
pub fn krill_server(lab: &Lab, host: &Host, address: &str) -> Result<Process> {
    let issued = rcgen::generate_simple_self_signed(["pi".to_owned()])?;
    let serial = lab.next_serial();
    let certificate = lab.write(&format!("krill{serial}.crt"), issued.cert.pem())?;
    let key = lab.write(&format!("krill{serial}.key"), issued.signing_key.serialize_pem())?;
    let script = programs::source("e2e/peers/krill.py").display().to_string();
    let arguments = [&script, address, KRILL_ID, &certificate, &key, "--api-key", KRILL_KEY];
    let server = host.enter(|| lab.start("krill", &mut command("/usr/bin/python3", arguments)?))?;
    server.wait_for_log("started")?;
    Ok(server)
}

/// Writes a folder of credentials for the Krill server, and returns its path.
pub fn krill_credentials(lab: &Lab) -> Result<String> {
    fs::create_dir_all(lab.path("krill"))?;
    lab.write(&format!("krill/{KRILL_ID}.apiKey"), KRILL_KEY)?;
    Ok(lab.path("krill").display().to_string())
}

/// Starts a Cortex client of the service at `socket`, and waits until it has printed `expected`.
pub fn cortex_client(lab: &Lab, host: &Host, socket: &str, line: &str, expected: &str) -> Result<Process> {
    let script = programs::source("e2e/peers/cortex.py").display().to_string();
    let arguments = [&script, socket].into_iter().chain(line.split(' '));
    let client = host.enter(|| lab.start("cortex", &mut command(PYTHON, arguments)?))?;
    client.wait_for_log(expected)?;
    Ok(client)
}
