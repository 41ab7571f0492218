//! The link on a truck's paths: one of 4 Mbit/s, and one with a round trip of 100 ms.

use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::Result;
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::process::Process;
use lanyard_e2e::sites::{End, World};
use lanyard_e2e::traffic::{self, Bulk};
use lanyard_e2e::{Host, Lab, wait_until};

use super::{delay_line, ssh};
use crate::statistics::median;

const BULK_STREAMS: usize = 8;
/// The time for the queues to fill, before a narrow path is measured.
const WARM_UP: Duration = Duration::from_secs(5);
/// The shortest time for which a narrow path is measured.
const NARROW_DURATION: Duration = Duration::from_secs(20);
const PING_INTERVAL: Duration = Duration::from_millis(170);
const ONE_WAY_DELAY: Duration = Duration::from_millis(50);
const FETCH_DURATION: Duration = Duration::from_secs(8);

/// Two linked sites, with a client at one and a device at the other.
struct Testbed {
    near: End,
    far: End,
    client: Host,
    /// The far gateway's host, which serves as the device does.
    direct: SocketAddr,
    lanyard: SocketAddr,
    _announcing: Announcing,
    _ssh: Vec<Process>,
}

impl Testbed {
    fn new(lab: &Lab, delay: Option<Duration>) -> Result<Self> {
        let world = World::new(lab)?;
        let here = world.site(1)?;
        let there = world.site(2)?;
        let client = lab.host(&here.lan, 40)?;
        let device = lab.host(&there.lan, 40)?;
        device.serve(8000, traffic::serve)?;
        let announcing = Announcing::start(&device, &[Device::new("bench:device")])?;
        let [for_far, for_near] = world.keygen()?;
        let far = world.gateway(&there, 1, &format!("--credentials {for_far} --listen :7400"))?;
        far.host.serve(8000, traffic::serve)?;

        let (near_host, near_address) = world.border_host(&here)?;
        if let Some(delay) = delay {
            let [near_end, far_end] = delay_line::join(lab, [&near_host, &far.host], delay)?;
            near_host.run(&format!("ip route add {} via {far_end} src {near_address}", far.wan_address))?;
            far.host.run(&format!("ip route add {near_address} via {near_end}"))?;
        }
        let flags = format!("--credentials {for_near} --connect {}:7400", far.wan_address);
        let near = world.gateway_on((near_host, near_address), "lanyard-sidecar", &here, 2, &flags)?;
        let lanyard = Sidecar::standalone(lab, &client, "")?.endpoint_of("2:bench:device")?;
        let ssh = ssh::forwards(lab, &near, &far)?;
        let direct = format!("{}:8000", far.wan_address).parse()?;
        Ok(Self { near, far, client, direct, lanyard, _announcing: announcing, _ssh: ssh })
    }

    /// Each path's name, the host that connects, and where to.
    fn paths(&self) -> [(String, &Host, SocketAddr); 3] {
        [
            ("direct".to_owned(), &self.near.host, self.direct),
            ("Lanyard".to_owned(), &self.client, self.lanyard),
            (format!("ssh -L, {}", ssh::CIPHERS[1]), &self.client, SocketAddr::new(self.lanyard.ip(), 2001)),
        ]
    }
}

/// Fills a path of 4 Mbit/s with downloads, and times a small message beside them.
pub fn narrow(lab: &Lab) -> Result<()> {
    let testbed = Testbed::new(lab, None)?;
    testbed.near.limit_rate("4mbit")?;
    testbed.far.limit_rate("4mbit")?;
    let title = format!("at 4 Mbit/s, with {BULK_STREAMS} downloads");
    println!(
        "\n{title:40} {:>7} {:>15} {:>12} {:>22}",
        "Mbit/s", "round trip, ms", "longest, ms", "direct beside it, ms"
    );
    for (name, host, address) in testbed.paths() {
        let mut pinged = traffic::open_echo(host, address)?;
        let mut beside = traffic::open_echo(&testbed.near.host, testbed.direct)?;
        let bulk = Bulk::download(host, address, BULK_STREAMS)?;
        std::thread::sleep(WARM_UP);

        let start = Instant::now();
        let before = bulk.total();
        let mut delays = Vec::new();
        let mut delays_beside = Vec::new();
        while start.elapsed() < NARROW_DURATION {
            delays.push(round_trip_ms(&mut pinged)?);
            delays_beside.push(round_trip_ms(&mut beside)?);
            std::thread::sleep(PING_INTERVAL);
        }
        let rate = megabits_per_second(bulk.total() - before, start);
        let longest = delays.iter().copied().fold(0.0, f64::max);
        println!("{name:40} {rate:>7.2} {:>15.0} {longest:>12.0} {:>22.0}", median(delays), median(delays_beside));
        drop(bulk);
        wait_until("the path has drained", || Ok(round_trip_ms(&mut pinged)? < 10.0))?;
    }
    Ok(())
}

/// Times a download across 100 ms, and then a second while the first connection stays open and idle.
pub fn long(lab: &Lab) -> Result<()> {
    let testbed = Testbed::new(lab, Some(ONE_WAY_DELAY))?;
    println!("\n{:40} {:>15} {:>15} {:>15}", "at 100 ms", "round trip, ms", "first, Mbit/s", "second, Mbit/s");
    for (name, host, address) in testbed.paths() {
        let mut pinged = traffic::open_echo(host, address)?;
        let delay = median((0..9).map(|_| round_trip_ms(&mut pinged)).collect::<Result<_>>()?);
        let mut idle = host.connect(address)?;
        let first = fetch(&mut idle)?;
        let second = fetch(&mut host.connect(address)?)?;
        println!("{name:40} {delay:>15.0} {first:>15.0} {second:>15.0}");
    }
    Ok(())
}

/// Downloads for [`FETCH_DURATION`], and returns the rate in Mbit/s. It leaves the connection open and idle.
fn fetch(stream: &mut TcpStream) -> Result<f64> {
    let start = Instant::now();
    traffic::start_download(stream)?;
    let mut buffer = vec![0; 1 << 18];
    let mut total = 0;
    while start.elapsed() < FETCH_DURATION {
        stream.read_exact(&mut buffer)?;
        total += buffer.len() as u64;
    }
    let rate = megabits_per_second(total, start);
    traffic::finish_download(stream)?;
    Ok(rate)
}

fn round_trip_ms(stream: &mut TcpStream) -> Result<f64> {
    let start = Instant::now();
    traffic::ping(stream)?;
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

fn megabits_per_second(bytes: u64, since: Instant) -> f64 {
    bytes as f64 * 8e-6 / since.elapsed().as_secs_f64()
}
