//! The link with no delay and no bottleneck: its speed beside `ssh -L`, in turns, and the gateways' memory.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::sites::{End, World};
use lanyard_e2e::{Host, Lab, wait_until};

use super::ssh::{self, CIPHERS};
use crate::statistics::median;

const ROUNDS: usize = 5;
const BULK_MIB: usize = 1024;
const PINGS: usize = 5000;
const PEERS: usize = 1000;
const STREAMS: usize = 200;

pub fn run(lab: &Lab) -> Result<()> {
    let world = World::new(lab)?;
    let here = world.site(1)?;
    let there = world.site(2)?;
    let client = lab.host(&here.lan, 40)?;
    let device = lab.host(&there.lan, 40)?;
    let neighbour = lab.host(&there.lan, 41)?;
    device.serve(8000, serve)?;
    let _device = Announcing::every(Duration::from_secs(5), &device, &[Device::new("bench:device")])?;
    let [far, near] = world.link(&there, &here, "")?;
    let sidecar = Sidecar::standalone(lab, &client, "")?;
    let endpoint = sidecar.endpoint_of("2:bench:device")?;
    let _ssh = ssh::forwards(lab, &near, &far)?;
    let forward = |n: u16| SocketAddr::new(endpoint.ip(), 2000 + n);

    let paths = [
        ("direct, on one LAN".to_owned(), &neighbour, "192.168.1.40:8000".parse()?),
        ("Lanyard".to_owned(), &client, endpoint),
        (format!("ssh -L, {}", CIPHERS[0]), &client, forward(0)),
        (format!("ssh -L, {}", CIPHERS[1]), &client, forward(1)),
    ];
    let mut samples = vec![(Vec::new(), Vec::new()); paths.len()];
    for _ in 0..ROUNDS {
        for ((_, host, address), (rates, delays)) in paths.iter().zip(&mut samples) {
            rates.push(throughput(host.connect(*address)?)?);
            delays.push(round_trip(host.connect(*address)?)?);
        }
    }
    let medians: Vec<(f64, f64)> = samples.into_iter().map(|(rates, delays)| (median(rates), median(delays))).collect();
    let (_, direct) = medians[0];
    let (our_rate, our_delay) = medians[1];
    println!(
        "{:40} {:>7} {:>14} {:>20} {:>20}",
        "path", "MiB/s", "round trip, µs", "Lanyard's rate ÷ it", "Lanyard's added ÷ it"
    );
    for (n, ((name, ..), (rate, delay))) in paths.iter().zip(medians).enumerate() {
        let ratios = format!("{:>19.2}x {:>19.2}x", our_rate / rate, (our_delay - direct) / (delay - direct));
        println!("{name:40} {rate:>7.0} {delay:>14.0} {}", if n < 2 { "" } else { &ratios });
    }

    // Ten hosts take turns, as real devices would, so that no socket buffer has to hold them all.
    let crowd = |n: u8| {
        let devices = Device::crowd(&format!("crowd{n}"), PEERS / 10);
        Announcing::every(Duration::from_secs(5), &lab.host(&there.lan, 50 + n)?, &devices)
    };
    let _crowd = (0..10).map(crowd).collect::<Result<Vec<_>>>()?;
    wait_until("every remote peer is announced", || Ok(sidecar.peers()?.len() > PEERS))?;
    println!(
        "\n{:40} {:>18} {:>18}",
        format!("peak RSS with {PEERS} remote peers, MB"),
        "importing gateway",
        "exporting gateway"
    );
    let peak = |end: &End| end.gateway.process.memory().map(|memory| memory.peak);
    let report = |load: &str| {
        println!("{load:40} {:>18.1} {:>18.1}", peak(&near)?, peak(&far)?);
        anyhow::Ok(())
    };
    report("no streams")?;
    many_streams(&client, endpoint, |stream| send(stream, 8))?;
    report(&format!("{STREAMS} streams at full speed"))?;
    many_streams(&client, endpoint, |mut stream| {
        stream.set_write_timeout(Some(Duration::from_secs(2)))?;
        while stream.write_all(&[b'!'; 1 << 16]).is_ok() {}
        Ok(stream)
    })?;
    report(&format!("{STREAMS} streams, all stalled"))
}

/// The device's side of a stream. If the first byte is `!`, it reads nothing. Otherwise it reads to the end and answers
/// with the number of bytes, and if the first byte is `?`, it also echoes them.
fn serve(mut stream: TcpStream) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 18];
    let mut total = 0;
    stream.peek(&mut buffer[..1])?;
    let mode = buffer[0];
    if mode == b'!' {
        std::thread::sleep(Duration::MAX);
    }
    while let len @ 1.. = stream.read(&mut buffer)? {
        total += len as u64;
        if mode == b'?' {
            stream.write_all(&buffer[..len])?;
        }
    }
    stream.write_all(&total.to_be_bytes())
}

/// Sends this many MiB, and checks that the device counted them all.
fn send(mut stream: TcpStream, mebibytes: usize) -> Result<TcpStream> {
    let block = vec![7; 1 << 20];
    let mut counted = [0; 8];
    for _ in 0..mebibytes {
        stream.write_all(&block)?;
    }
    stream.shutdown(Shutdown::Write)?;
    stream.read_exact(&mut counted)?;
    ensure!(u64::from_be_bytes(counted) == (mebibytes << 20) as u64, "bytes went missing");
    Ok(stream)
}

/// The rate of one bulk transfer, in MiB a second.
fn throughput(stream: TcpStream) -> Result<f64> {
    let start = Instant::now();
    send(stream, BULK_MIB)?;
    Ok(BULK_MIB as f64 / start.elapsed().as_secs_f64())
}

/// The median round trip of a small message, in microseconds.
fn round_trip(mut stream: TcpStream) -> Result<f64> {
    let mut delays = Vec::with_capacity(PINGS);
    for _ in 0..PINGS {
        let start = Instant::now();
        stream.write_all(&[b'?'; 64])?;
        stream.read_exact(&mut [0; 64])?;
        delays.push(start.elapsed().as_secs_f64() * 1e6);
    }
    Ok(median(delays))
}

/// Runs `work` on every stream at once, and keeps them all open until the last is done.
fn many_streams(host: &Host, endpoint: SocketAddr, work: fn(TcpStream) -> Result<TcpStream>) -> Result<()> {
    let streams = (0..STREAMS).map(|_| host.connect(endpoint)).collect::<Result<Vec<_>>>()?;
    let threads: Vec<_> = streams.into_iter().map(|stream| std::thread::spawn(move || work(stream))).collect();
    let mut finished = Vec::new();
    for thread in threads {
        let stream = thread.join().ok().context("a stream panicked")??;
        finished.push(stream);
    }
    Ok(())
}
