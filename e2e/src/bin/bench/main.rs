//! `make bench`. Each part measures Lanyard beside its baseline, in labs of its own; `docs/performance.md` has the method.

mod arrival;
mod bare;
mod dns;
mod latency;
mod link;
mod sidecar;
mod writes;

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use lanyard_e2e::dns::Resolver;
use lanyard_e2e::{Lab, PATIENCE, programs};

type Part = fn() -> Result<()>;

const PARTS: [(&str, Part); 6] = [
    ("latency", || in_a_lab(latency::run)),
    ("arrival", arrival::run),
    ("writes", writes::run),
    ("sidecar", || in_a_lab(sidecar::run)),
    ("dns", || in_a_lab(dns::run)),
    ("link", || in_a_lab(link::run)),
];

/// How often devices announce.
const INTERVAL: Duration = Duration::from_secs(5);
const NO_LIMIT: &str = "--write-rate 0";

fn main() -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "sshd and D-Bus need root, and so does this benchmark");
    let (wanted, names): (Vec<String>, _) = (std::env::args().skip(1).collect(), PARTS.map(|(name, _)| name));
    ensure!(wanted.iter().all(|name| names.contains(&&**name)), "the parts are {}", names.join(", "));
    programs::prepare(&[programs::CONTROL_PLANE, &["coredns"]].concat())?;
    for (name, run) in PARTS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|each| each == name)) {
        println!("\n== {name}");
        run()?;
    }
    Ok(())
}

fn in_a_lab<T: Send>(work: impl FnOnce(&Lab) -> Result<T> + Send) -> Result<T> {
    let folder = tempfile::tempdir()?;
    let outcome = std::thread::scope(|scope| scope.spawn(|| work(&Lab::new(folder.path())?)).join());
    outcome.map_err(|_| anyhow!("it panicked"))?
}

/// Asks with `gap` between questions, until `<namespace>:<instance>` has an address.
fn until_it_resolves(dns: Resolver, namespace: &str, instance: usize, gap: Duration) -> Result<()> {
    let (name, start) = (format!("{instance}.{namespace}.local.peers.internal"), Instant::now());
    while dns.addresses(&name)?.is_empty() {
        ensure!(start.elapsed() < PATIENCE, "{name} never resolved");
        std::thread::sleep(gap);
    }
    Ok(())
}

fn median(values: Vec<f64>) -> f64 {
    percentile(values, 50)
}

fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}
