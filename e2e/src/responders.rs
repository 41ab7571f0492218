//! Real mDNS responders: Avahi and python-zeroconf.

use std::fs;

use anyhow::Result;

use crate::process::{Process, command};
use crate::{Host, Lab, programs};

/// Starts Avahi as `<name>.local`, with more `[server]` settings, and the XML of the services that it publishes.
pub fn avahi(lab: &Lab, host: &Host, name: &str, settings: &str, services: &[String]) -> Result<Process> {
    let folder = format!("avahi{}", lab.next_serial());
    fs::create_dir(lab.path(&folder))?;
    for (number, xml) in services.iter().enumerate() {
        lab.write(&format!("{folder}/{number}.service"), xml)?;
    }
    let config =
        lab.write(&format!("{folder}.conf"), format!("[server]\nhost-name={name}\nenable-dbus=no\n{settings}\n"))?;
    // Avahi wants /run and a user of its own. It gets private ones, which also work in a user namespace.
    let users = lab.write(&format!("{folder}.passwd"), "avahi:x:0:0::/:/bin/false\n")?;
    let groups = lab.write(&format!("{folder}.group"), "avahi:x:0:\n")?;
    let script = format!(
        "mount -t tmpfs tmpfs /run && mount --bind {users} /etc/passwd && mount --bind {groups} /etc/group &&
         mount --bind {} /etc/avahi/services && \
         exec avahi-daemon --no-drop-root --no-chroot --no-rlimits --file {config}",
        lab.path(&folder).display()
    );
    let avahi = host.enter(|| lab.start("avahi", &mut command("unshare", ["--mount", "sh", "-c", &script])?))?;
    avahi.wait_for_log("Server startup complete")?;
    Ok(avahi)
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
