//! Devices, sidecars and operators on virtual time, through seeded faults.
//!
//! The engines, the ledger, the index and the zone are the real ones. What joins them is modelled: the LAN, the
//! daemons' shells, and a versioned map for the objects. `SEED=n` runs one schedule and prints its story, and
//! `SCHEDULES=n` runs more than the usual number.

mod engine;
mod faults;
mod invariants;
mod operator;
mod sidecar;
mod store;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use world::{Tally, World};

const SECOND: Duration = Duration::from_secs(1);
const SCHEDULES: u64 = 2000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

/// `None` if an invariant was broken.
fn run(seed: u64) -> Option<World> {
    let mut world = World::new(seed);
    let outcome = catch_unwind(AssertUnwindSafe(|| world.play()));
    if setting("SEED").is_some() {
        world.story.iter().for_each(|line| eprintln!("{line}"));
    }
    outcome.map(|()| world).inspect_err(|_| eprintln!("repeat it with SEED={seed}")).ok()
}

#[test]
fn every_invariant_holds_in_every_schedule() {
    if let Some(seed) = setting("SEED") {
        return assert!(run(seed).is_some());
    }
    let seeds = 0..setting("SCHEDULES").unwrap_or(SCHEDULES);
    let half = |first| seeds.clone().skip(first).step_by(2).map(|seed| Some(run(seed)?.tally)).collect::<Vec<_>>();
    let halves =
        std::thread::scope(|scope| [0, 1].map(|n| scope.spawn(move || half(n))).map(|each| each.join().unwrap()));
    let tallies: Vec<Tally> = halves.into_iter().flatten().collect::<Option<_>>().expect("a schedule failed");
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    let (joins, writes) = (sum(|one| one.joins), sum(|one| one.join_writes));
    let (conflicts, handovers) = (sum(|one| one.conflicts), sum(|one| one.handovers));
    println!("{writes} writes for {joins} joins; {conflicts} conflicts; {handovers} handovers");
    assert!(writes * 10 <= joins * 22, "3: a join costs about two writes");
    assert!(conflicts > joins / 10 && handovers > joins / 10, "the faults must bite");
}

#[test]
fn a_seed_always_tells_the_same_story() {
    (0..8).for_each(|seed| assert_eq!(run(seed).unwrap().story, run(seed).unwrap().story));
}
