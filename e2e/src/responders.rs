//! Real mDNS responders: Avahi and python-zeroconf.

use std::fs;

use anyhow::Result;

use crate::process::{Process, command};
use crate::{Host, Lab, programs};

/// The address of D-Bus. An abstract socket belongs to its network namespace, so each host has its own.
const BUS: &str = "unix:abstract=avahi";

/// Starts Avahi as `<name>.local`, with more `[server]` settings, and the XML of the services that it publishes.
pub fn avahi(lab: &Lab, host: &Host, name: &str, settings: &str, services: &[String]) -> Result<Process> {
    let folder = format!("avahi{}", lab.next_serial());
    fs::create_dir(lab.path(&folder))?;
    for (number, xml) in services.iter().enumerate() {
        lab.write(&format!("{folder}/{number}.service"), xml)?;
    }
    // Where a setting is there twice, Avahi takes the first.
    let config =
        lab.write(&format!("{folder}.conf"), format!("[server]\n{settings}\nhost-name={name}\nenable-dbus=no\n"))?;
    // Avahi wants /run and a user of its own. It gets private ones, which also work in a user namespace.
    let users = lab.write(&format!("{folder}.passwd"), "avahi:x:0:0::/:/bin/false\n")?;
    let groups = lab.write(&format!("{folder}.group"), "avahi:x:0:\n")?;
    let script = format!(
        "mount -t tmpfs tmpfs /run && mount --bind {users} /etc/passwd && mount --bind {groups} /etc/group &&
         mount --bind {} /etc/avahi/services && \
         exec avahi-daemon --no-drop-root --no-chroot --no-rlimits --file {config}",
        lab.path(&folder).display()
    );
    let mut avahi = command("unshare", ["--mount", "sh", "-c", &script])?;
    let avahi = host.enter(|| lab.start("avahi", avahi.env("DBUS_SYSTEM_BUS_ADDRESS", BUS)))?;
    avahi.wait_for_log("Server startup complete")?;
    Ok(avahi)
}

/// Starts `avahi-browse` for one type, with the bus and the daemon that it needs. The first process is the browser.
pub fn avahi_browse(lab: &Lab, host: &Host, kind: &str) -> Result<[Process; 3]> {
    let policy = r#"<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>"#;
    let config = format!(r#"<busconfig><listen>{BUS}</listen><policy context="default">{policy}</policy></busconfig>"#);
    let config = lab.write("bus.conf", config)?;
    let mut bus = command("dbus-daemon", ["--nofork", "--print-address", "--config-file", &config])?;
    let bus = host.enter(|| lab.start("dbus", &mut bus))?;
    bus.wait_for_log(BUS)?;
    let daemon = avahi(lab, host, "browser", "enable-dbus=yes", &[])?;
    let mut browser = command("avahi-browse", ["--parsable", "--resolve", "--no-db-lookup", kind])?;
    let browser = host.enter(|| lab.start("avahi-browse", browser.env("DBUS_SYSTEM_BUS_ADDRESS", BUS)))?;
    Ok([browser, daemon, bus])
}

/// The XML of one service, for [`avahi`].
pub fn service(instance: &str, kind: &str, port: u16, text: &str) -> String {
    let service = format!("<service><type>{kind}</type><port>{port}</port><txt-record>{text}</txt-record></service>");
    format!("<?xml version=\"1.0\"?><service-group><name>{instance}</name>{service}</service-group>")
}

/// Publishes one instance with python-zeroconf. It says goodbye on SIGTERM.
pub fn zeroconf(lab: &Lab, host: &Host, address: &str, instance: &str, kind: &str, port: u16) -> Result<Process> {
    let script = programs::source("e2e/peers/publish.py").display().to_string();
    let mut python = command("/usr/bin/python3", [&script, address, instance, kind, &port.to_string()])?;
    let publisher = host.enter(|| lab.start("zeroconf", &mut python))?;
    publisher.wait_for_log("published")?;
    Ok(publisher)
}
