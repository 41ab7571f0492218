//! One device or connection on a site link never holds up the others.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device, DeviceSocket};
use lanyard_e2e::relay::DelayingRelay;
use lanyard_e2e::sites::{End, Site, World};
use lanyard_e2e::traffic::{self, Bulk};
use lanyard_e2e::{Host, Lab, lab, programs, wait_until};

use crate::scenarios;

scenarios![
    hung_and_dead_devices_leave_room_for_a_healthy_one,
    connections_are_freed_when_either_side_has_gone,
    news_and_small_messages_overtake_on_a_full_link,
    idle_and_stalled_connections_leave_the_window_to_a_busy_one,
    each_address_of_a_name_gets_its_turn,
];

/// The port of the device that [`traffic::serve`] serves. Each scenario decides what is on the others.
const HEALTHY: u16 = 8000;
const HUNG: [u16; 2] = [8001, 8002];
const DEAD: u16 = 8003;

/// A client's site, and a far site whose one host has a device on each of the ports above.
struct Sites<'a> {
    world: World<'a>,
    here: Site,
    there: Site,
    client: Host,
    sidecar: Sidecar,
    rack: Host,
    _announcing: Announcing,
}

impl<'a> Sites<'a> {
    fn new(lab: &'a Lab) -> Result<Self> {
        let world = World::new(lab)?;
        let here = world.site(1)?;
        let there = world.site(2)?;
        let client = lab.host(&here.lan, 40)?;
        let sidecar = Sidecar::standalone(lab, &client, "")?;
        let rack = lab.host(&there.lan, 40)?;
        rack.serve(HEALTHY, traffic::serve)?;
        let devices = (HEALTHY..=DEAD).map(|port| Device { port, ..Device::new(format!("cam:{port}")) });
        let announcing = Announcing::start(&rack, &devices.collect::<Vec<_>>())?;
        Ok(Self { world, here, there, client, sidecar, rack, _announcing: announcing })
    }

    /// Returns the near end and the far end.
    fn link(&self) -> Result<[End; 2]> {
        self.world.link(&self.here, &self.there, "")
    }

    fn endpoint(&self, port: u16) -> Result<SocketAddr> {
        self.sidecar.endpoint_of(&format!("2:cam:{port}"))
    }

    fn connect(&self, port: u16, count: usize) -> Result<Vec<TcpStream>> {
        self.client.connect_many(self.endpoint(port)?, count)
    }

    /// Connects to a device, and returns the client's side and the device's.
    fn pair(&self, listener: &TcpListener) -> Result<(TcpStream, TcpStream)> {
        let client = self.client.connect(self.endpoint(listener.local_addr()?.port())?)?;
        let (device, _) = listener.accept()?;
        device.set_read_timeout(Some(lanyard_e2e::WAIT_TIMEOUT))?;
        Ok((client, device))
    }
}

fn hung_and_dead_devices_leave_room_for_a_healthy_one(lab: &Lab) -> Result<()> {
    lab::raise_open_file_limit()?;
    let sites = Sites::new(lab)?;
    let _hung = [sites.rack.hang(HUNG[0])?, sites.rack.hang(HUNG[1])?];
    sites.rack.drop_incoming(&format!("tcp dport {DEAD}"))?;
    let [near, far] = sites.link()?;
    let healthy = sites.endpoint(HEALTHY)?;

    let waiting = sites.connect(DEAD, 300)?;
    traffic::open_echo(&sites.client, healthy)?;
    ensure!(far.refusals("unreachable")? == 0, "the healthy device had to wait until the dead one was given up");
    far.wait_for_refusals("unreachable", 300)?;
    near.wait_for_streams(0)?;
    drop(waiting);

    let mut first = sites.connect(HUNG[0], 500)?;
    near.wait_for_refusals("peer_limit", 50)?;
    far.wait_for_streams(450)?;

    // A client that comes back takes the place of one that has closed, long before any keepalive could tell.
    first[0].shutdown(Shutdown::Write)?;
    wait_until("a closed connection gives way", || {
        first.extend(sites.connect(HUNG[0], 1)?);
        Ok(near.refusals("displaced")? == 1)
    })?;

    // The second hung device takes what it may, and the healthy one still gets more than the slots that were free.
    let _second = sites.connect(HUNG[1], 100)?;
    let mut served = Vec::new();
    wait_until("the healthy device has 60 connections", || {
        while served.len() < 60 {
            served.push(traffic::open_echo(&sites.client, healthy)?);
        }
        Ok(true)
    })?;
    served.iter_mut().try_for_each(traffic::ping)
}

fn connections_are_freed_when_either_side_has_gone(lab: &Lab) -> Result<()> {
    let sites = Sites::new(lab)?;
    // A host forgets a connection that its program has closed after a second, and not after a minute.
    for host in [&sites.client, &sites.rack] {
        host.run("sysctl net.ipv4.tcp_fin_timeout=1")?;
    }
    let listener = sites.rack.listen(HUNG[0])?;
    let link = sites.link()?;

    // This client has finished asking, and waits for its answer through all that follows.
    let (mut patient, mut slow_device) = sites.pair(&listener)?;
    patient.write_all(b"question")?;
    patient.shutdown(Shutdown::Write)?;
    assert_eq!(std::io::read_to_string(&mut slow_device)?, "question");

    // This client has stopped reading, and is still there.
    let (mut paused, mut blocked_device) = sites.pair(&listener)?;
    traffic::fill(&mut blocked_device)?;

    // This client loses power, and then its device sends something, which rules out keepalives.
    let (vanished, mut talker) = sites.pair(&listener)?;
    sites.client.drop_incoming(&format!("tcp dport {}", vanished.local_addr()?.port()))?;
    talker.write_all(b"anyone?")?;

    // One side goes in each of three ways, while the other neither reads nor closes.
    let mut hung = Vec::new();
    for is_client_hung in [false, true] {
        let mut leaving_side = || -> Result<TcpStream> {
            let (client, device) = sites.pair(&listener)?;
            let (stays, leaves) = if is_client_hung { (client, device) } else { (device, client) };
            hung.push(stays);
            Ok(leaves)
        };
        leaving_side()?.write_all(b"closed")?;

        let half_closed = leaving_side()?;
        half_closed.shutdown(Shutdown::Write)?;
        traffic::reset(half_closed)?;

        let mut blocked = leaving_side()?;
        traffic::fill(&mut blocked)?;
        traffic::reset(blocked)?;
    }
    for end in &link {
        end.wait_for_streams(2)?;
    }
    let cut_off = hung[2].read_to_end(&mut Vec::new());
    assert_eq!(cut_off.unwrap_err().kind(), ErrorKind::ConnectionReset);

    drop(blocked_device);
    paused.read_to_end(&mut Vec::new())?;
    drop(paused);

    let answer = vec![7; 3 << 20];
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let answer = &answer;
        scope.spawn(move || slow_device.write_all(answer));
        patient.read_to_end(&mut received)
    })?;
    ensure!(received == answer, "{} bytes of the slow answer came", received.len());
    link.iter().try_for_each(|end| end.wait_for_streams(0))
}

fn news_and_small_messages_overtake_on_a_full_link(lab: &Lab) -> Result<()> {
    /// What the link carries in a second and a half. A send queue without priorities holds many times as much.
    const MAX_BULK_AHEAD: u64 = 750_000;
    let sites = Sites::new(lab)?;
    let link = sites.link()?;
    let newcomer = DeviceSocket::open(&sites.rack)?;
    let healthy = sites.endpoint(HEALTHY)?;
    let mut controller = traffic::open_echo(&sites.client, healthy)?;
    for end in &link {
        end.limit_rate("4mbit")?;
    }
    let downloads = Bulk::download(&sites.client, healthy, 40)?;
    let _uploads = Bulk::upload(&sites.client, healthy, 40)?;
    wait_until("every download is under way", || Ok(downloads.counts().iter().all(|&count| count > 32_000)))?;
    let shares_before = downloads.counts();

    // The median of three tries is judged, so that a pause of this thread cannot fail the scenario.
    let check = |what: &str, step: &mut dyn FnMut(usize) -> Result<()>| {
        let mut ahead = Vec::new();
        for number in 0..3 {
            let before = downloads.total();
            step(number)?;
            ahead.push(downloads.total() - before);
        }
        ahead.sort();
        ensure!(ahead[1] < MAX_BULK_AHEAD, "{ahead:?} bytes of bulk data crossed before {what}");
        Ok(())
    };
    check("a command's answer", &mut |_| traffic::ping(&mut controller))?;
    check("a new connection's answer", &mut |_| traffic::open_echo(&sites.client, healthy).map(drop))?;
    let listener = DeviceSocket::open(&sites.client)?;
    check("the news of a device", &mut |number| {
        let name = format!("cam:news{number}");
        newcomer.send(&Device::new(name.as_str()).packet())?;
        listener.wait_for("the device is announced", |packet| packet.ends_with(name.as_bytes()))?;
        Ok(())
    })?;

    // Every download gets a further turn before any has had many.
    let gains = || downloads.counts().into_iter().zip(&shares_before).map(|(count, before)| count - before);
    wait_until("every download has gone on", || Ok(gains().all(|gain| gain > 32_000)))?;
    ensure!(gains().all(|gain| gain < 256_000), "the shares are {:?}", Vec::from_iter(gains()));
    for end in &link {
        assert_eq!(end.gateway.metric("lanyard_link_failures_total", &[])?, 0);
    }
    Ok(())
}

fn idle_and_stalled_connections_leave_the_window_to_a_busy_one(lab: &Lab) -> Result<()> {
    /// Four times the window that yamux gives every stream.
    const WIDE: usize = 1 << 20;
    let sites = Sites::new(lab)?;
    let [for_near, for_far] = sites.world.keygen()?;
    let far = sites.world.gateway(&sites.there, 1, &format!("--credentials {for_far} --listen :7400"))?;
    let relay = DelayingRelay::start(&far.host, 7401, "127.0.0.1:7400".parse()?, Duration::from_millis(200))?;
    let flags = format!("--credentials {for_near} --connect {}:7401", far.wan_address);
    let _near = sites.world.gateway(&sites.here, 2, &flags)?;
    let healthy = sites.endpoint(HEALTHY)?;
    let mut echo = traffic::open_echo(&sites.client, healthy)?;

    // Reads enough for a window to grow as far as it can.
    let warm_up = || {
        let mut stream = sites.client.connect(healthy)?;
        traffic::start_download(&mut stream)?;
        stream.read_exact(&mut vec![0; 24 << 20])?;
        anyhow::Ok(stream)
    };
    let mut idle = warm_up()?;
    traffic::finish_download(&mut idle)?;
    let _stalled = warm_up()?;
    wait_until("only pings cross", || {
        traffic::ping(&mut echo)?;
        Ok(relay.take_peak() < 1000)
    })?;

    let _busy = Bulk::download(&sites.client, healthy, 1)?;
    wait_until("the next connection has a wide window", || Ok(relay.take_peak() > WIDE))
}

fn each_address_of_a_name_gets_its_turn(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let [ours, theirs] = world.keygen()?;
    let [strangers, _] = world.keygen()?;

    // The name's addresses are, in order: silent, refusing, mute after accepting, another link's gateway, and the right
    // gateway twice.
    let silent = lab.host(&world.wan, 2)?;
    silent.drop_incoming("ip protocol tcp")?;
    let refusing = lab.host(&world.wan, 3)?;
    let mute = lab.host(&world.wan, 4)?;
    let _mute = mute.listen(7400)?;
    let stranger = world.gateway(&here, 2, &format!("--credentials {strangers} --listen :7400"))?;
    let listener = world.gateway(&here, 2, &format!("--credentials {ours} --listen :7400"))?;
    for (end, number) in [(&stranger, 5), (&listener, 6), (&listener, 7)] {
        end.host.run(&format!("ip address add {}/24 dev wan", world.wan.address(number)))?;
    }
    let hosts: String = (2..=7).map(|number| format!("{} lab.test\n", world.wan.address(number))).collect();
    let script = format!(
        "mount --bind {} /etc/hosts && RESOLV_HOST_CONF={} exec {} \"$@\"",
        lab.write("hosts", hosts)?,
        lab.write("host.conf", "multi on\n")?,
        programs::path("lanyard-sidecar")?.display()
    );
    let script = lab.write("with-hosts.sh", script)?;
    let (host, _) = world.border_host(&there)?;
    let start = |arguments: &str| {
        Sidecar::spawn_program("unshare", lab, &host, "", &format!("--mount sh {script} {arguments} --interface media"))
    };

    // An NMOS Node gets past the silent address too. Its registry is at the second.
    let registry = refusing.listen(3210)?;
    registry.set_nonblocking(true)?;
    let node_file = programs::source("examples/nmos-node.json").display().to_string();
    let _node = start(&format!("run --standalone --nmos-node {node_file} --nmos-registry http://lab.test:3210"))?;

    let dialler =
        start(&format!("gateway --site-id 2 --remote-site-id 1 --credentials {theirs} --connect lab.test:7400"))?;
    listener.wait_for_link(true)?;
    dialler.process.wait_for_log("the link is up")?;
    assert_eq!(dialler.metric("lanyard_link_failures_total", &[])?, 0);
    wait_until("the Node connects to its registry", || Ok(registry.accept().is_ok()))
}
