//! The settings and the steps that the parts of the benchmark share.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use lanyard_e2e::dns::Resolver;
use lanyard_e2e::{Lab, WAIT_TIMEOUT};

/// How often devices announce.
pub const INTERVAL: Duration = Duration::from_secs(5);
/// The flag that turns off a daemon's limit on writes.
pub const NO_LIMIT: &str = "--write-rate 0";

/// Runs `work` in a new lab. It gets a thread of its own, because a thread never leaves its lab.
pub fn in_a_lab<T: Send>(work: impl FnOnce(&Lab) -> Result<T> + Send) -> Result<T> {
    let folder = tempfile::tempdir()?;
    let outcome = std::thread::scope(|scope| scope.spawn(|| work(&Lab::new(folder.path())?)).join());
    outcome.map_err(|_| anyhow!("it panicked"))?
}

/// Waits until the peer `<namespace>:<instance>` has an address in DNS, with `gap` between questions.
pub fn until_it_resolves(dns: Resolver, namespace: &str, instance: usize, gap: Duration) -> Result<()> {
    let name = format!("{instance}.{namespace}.local.peers.internal");
    let start = Instant::now();
    while dns.addresses(&name)?.is_empty() {
        ensure!(start.elapsed() < WAIT_TIMEOUT, "{name} never resolved");
        std::thread::sleep(gap);
    }
    Ok(())
}
