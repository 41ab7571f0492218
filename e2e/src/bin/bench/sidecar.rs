//! A sidecar's memory beside Avahi's, and its use of the processor at rest.

use std::time::Instant;

use anyhow::Result;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket, mdns_packet};
use lanyard_e2e::process::{self, Memory, Process, command};
use lanyard_e2e::{Cluster, Host, Lab};

use crate::setup::{INTERVAL, NO_LIMIT};

const PEERS: usize = 1000;

pub fn run(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, NO_LIMIT)?;
    let avahi = avahi_with_dbus(lab, &lab.host(&lan, 10)?)?;
    let flags = "--protocols announce,mdns";
    let standalone = Sidecar::standalone(lab, &lab.host(&lan, 12)?, flags)?;
    let node = cluster.node(&lan, 11)?;
    let sidecar = Sidecar::start(&cluster, &node, &format!("{flags} {NO_LIMIT}"))?;
    let host = lab.host(&lan, 40)?;
    let listener = lab.host(&lan, 13)?;
    let first = Announcing::every(INTERVAL, &host, &Device::crowd("first", 1))?;
    cluster.wait_for_online(1)?;
    first.wait_for_rounds(1)?;

    let daemon = avahi[0].memory()?;
    let dbus = avahi[1].memory()?;
    let baseline = daemon.resident + dbus.resident;
    println!("avahi-daemon with dbus: RSS {baseline:.1} MB, private {:.1} MB", daemon.private + dbus.private);
    let report = |what: &str, process: &Process| {
        let Memory { resident, private, .. } = process.memory()?;
        println!("{what}: RSS {resident:.1} MB, private {private:.1} MB: {:.2}x", resident / baseline);
        anyhow::Ok(resident)
    };
    report("standalone, 1 peer", &standalone.process)?;
    let idle = report("reflecting, 1 peer", &sidecar.process)?;
    drop((avahi, standalone));

    let instance = |n: usize| Ok(vec![mdns_packet(&n.to_string(), "_rtsp._tcp", lan.ip(40)?, 554)?]);
    let announced = Device::crowd("crowd", PEERS).iter().map(|device| vec![device.packet()]).collect();
    let crowds = [("announce", announced), ("mDNS", (0..PEERS).map(instance).collect::<Result<_>>()?)];
    drop((sidecar, first));
    for (protocol, turns) in crowds {
        cluster.kubectl("delete --raw /apis/lanyard.dev/v1alpha1/peernodes")?;
        let sidecar = Sidecar::start(&cluster, &node, &format!("{flags} {NO_LIMIT}"))?;
        let _crowd = Announcing::in_turns(INTERVAL, &host, turns)?;
        cluster.wait_for_online(PEERS)?;
        let start = Instant::now();
        let used = sidecar.process.processor_time()?;
        let floor = only_read(&DeviceSocket::open(&listener)?, 6 * PEERS)?;
        let share = (sidecar.process.processor_time()? - used).div_duration_f64(start.elapsed());
        let loaded = report(&format!("reflecting, {PEERS} {protocol} peers"), &sidecar.process)?;
        let kilobytes_each = (loaded - idle) * 1e3 / PEERS as f64;
        println!(
            "{kilobytes_each:.2} kB a peer, and {:.2}% of a core at rest; only reading the datagrams takes {:.2}%: {:.2}x",
            share * 100.0,
            floor * 100.0,
            share / floor,
        );
    }
    Ok(())
}

/// The share of a core that this thread uses to read `count` datagrams, and do nothing with them.
fn only_read(device_socket: &DeviceSocket, count: usize) -> Result<f64> {
    let used = || process::thread_time("/proc/thread-self".as_ref());
    let start = Instant::now();
    let before = used()?;
    device_socket.skip(count);
    Ok((used()? - before).div_duration_f64(start.elapsed()))
}

/// Both with Debian's settings, on a bus and in a `/run` of their own.
fn avahi_with_dbus(lab: &Lab, host: &Host) -> Result<[Process; 2]> {
    const BUS: &str = "unix:abstract=bench";
    let mut dbus =
        command("dbus-daemon", ["--system", "--nofork", "--nopidfile", "--print-address", "--address", BUS])?;
    let dbus = host.enter(|| lab.start("dbus", &mut dbus))?;
    dbus.wait_for_log(BUS)?;
    let mut avahi =
        command("unshare", ["--mount", "sh", "-c", "mount -t tmpfs tmpfs /run && exec avahi-daemon --no-chroot"])?;
    let avahi = host.enter(|| lab.start("avahi", avahi.env("DBUS_SYSTEM_BUS_ADDRESS", BUS)))?;
    avahi.wait_for_log("Server startup complete")?;
    Ok([avahi, dbus])
}
