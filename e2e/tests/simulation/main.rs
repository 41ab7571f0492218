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

use world::World;

const SECOND: Duration = Duration::from_secs(1);
const SCHEDULES: u64 = 2000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

fn run(seed: u64) -> World {
    let mut world = World::new(seed);
    let outcome = catch_unwind(AssertUnwindSafe(|| world.play()));
    if setting("SEED").is_some() {
        world.story.iter().for_each(|line| eprintln!("{line}"));
    }
    assert!(outcome.is_ok(), "repeat it with SEED={seed}");
    world
}

#[test]
fn every_invariant_holds_in_every_schedule() {
    if let Some(seed) = setting("SEED") {
        return drop(run(seed));
    }
    let half = |first| {
        let counts = (first..setting("SCHEDULES").unwrap_or(SCHEDULES)).step_by(2).map(|seed| run(seed).tally);
        counts.fold([0; 4], |sum, one| {
            [0, 1, 2, 3].map(|n| sum[n] + [one.joins, one.join_writes, one.conflicts, one.handovers][n])
        })
    };
    let halves = std::thread::scope(|scope| {
        [0, 1].map(|first| scope.spawn(move || half(first))).map(|each| each.join().unwrap())
    });
    let [joins, writes, conflicts, handovers] = [0, 1, 2, 3].map(|n| halves[0][n] + halves[1][n]);
    println!("{writes} writes for {joins} joins; {conflicts} conflicts; {handovers} handovers");
    assert!(writes * 10 <= joins * 22, "3: a join costs about two writes");
    assert!(conflicts > joins / 10 && handovers > joins / 10, "the faults must bite");
}

#[test]
fn a_seed_always_tells_the_same_story() {
    (0..8).for_each(|seed| assert_eq!(run(seed).story, run(seed).story));
}
