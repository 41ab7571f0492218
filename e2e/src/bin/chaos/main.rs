//! `make chaos`: ten minutes of real faults, in a random order, under a client that never stops checking DNS.
//!
//! One device arrives and one dies during each fault. The next fault waits until every replica has caught up with both.

mod client;
mod faults;
mod system;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lanyard_e2e::{Lab, lab, programs};

use system::System;

const LENGTH: Duration = Duration::from_secs(600);
/// How much private memory a process may gain, in MB. A heap keeps the room that its largest backlog or relist took,
/// which is less than this. Remembering the 3,000 devices that come and go would take more.
const MAX_GROWTH: f64 = 5.0;

fn main() -> Result<()> {
    let seed = match std::env::args().nth(1) {
        Some(text) => text.trim().parse().context("the seed must be a whole number")?,
        None => fastrand::u32(..),
    };
    programs::prepare(programs::CONTROL_PLANE)?;
    lab::become_root_in_a_user_namespace()?;
    let folder = tempfile::Builder::new().prefix("lanyard-").tempdir()?;
    println!("SEED={seed}");
    run(&Lab::new(folder.path())?, seed).with_context(|| format!("the logs are in {}", folder.keep().display()))
}

fn run(lab: &Lab, seed: u32) -> Result<()> {
    let mut system = System::start(lab)?;
    let mut rng = fastrand::Rng::with_seed(seed.into());
    // The gateways' heaps keep the room that 450 connections took. Only what they gain after that can be a leak.
    faults::hang_remote_device(&mut system, &mut rng).context("the first hung device")?;
    let start = Instant::now();
    let mut order = faults::ALL;
    let mut count = 0;
    let mut first_memory = system.private_memory()?;
    let mut has_had_services = BTreeSet::new();
    let mut most_growth = 0.0;
    // However slow the machine, each fault happens once.
    while count < order.len() || start.elapsed() < LENGTH {
        if count % order.len() == 0 {
            rng.shuffle(&mut order);
        }
        let (what, fault) = order[count % order.len()];
        let began = Instant::now();
        let memory_before = system.private_memory()?;
        system.replace_a_device()?;
        fault(&mut system, &mut rng).context(what)?;
        system.wait_for_recovery().context(what)?;
        count += 1;

        let memory = system.private_memory()?;
        // An operator's heap keeps the room that its first Services took. Only what it gains later can be a leak.
        for (id, now) in &memory {
            if what == faults::SERVICES
                && has_had_services.insert(*id)
                && let (Some(first), Some(before)) = (first_memory.get_mut(id), memory_before.get(id))
            {
                *first += now - before;
            }
        }
        let growth = memory.iter().filter_map(|(id, now)| Some(now - first_memory.get(id)?)).fold(0.0, f64::max);
        let at = (began - start).as_secs();
        let took = began.elapsed().as_secs();
        println!("{at:3} s  {what:44} whole after {took:2} s; the most that any process has grown: {growth:.2} MB");
        most_growth = growth.max(most_growth);
        // A process that a fault restarted is measured from here on.
        for (id, now) in memory {
            first_memory.entry(id).or_insert(now);
        }
    }
    let answers = system.finish()?;
    println!("{count} faults, {answers} answers checked: no live peer went missing, and no dead one lingered.");
    ensure!(most_growth <= MAX_GROWTH, "a process's memory grew by {most_growth:.2} MB");
    Ok(())
}
