//! Devices, sidecars and operators on virtual time, through seeded faults.
//!
//! The engines, the ledger, the Lease's holder, the standby, the index and the zone are the real ones. What joins them
//! is modelled: the LAN, the daemons' shells, and a versioned map for the objects. `SEED=n` runs one schedule and
//! prints its log, and `SCHEDULES=n` runs more than the usual number.

mod faults;
mod invariants;
mod node;
mod operator;
mod protocol;
mod real_devices;
mod reflector;
mod restarts;
mod sidecar;
mod storage;
mod store;
mod time;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use world::{Tally, World};

/// How many schedules run unless the variable `SCHEDULES` is set.
const SCHEDULES: u64 = 2000;

/// The number in an environment variable, if it is set.
fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

/// Runs one schedule. Returns `None` if an invariant was broken.
fn run(seed: u64, schedule: fn(&mut World)) -> Option<World> {
    let mut world = World::new(seed);
    let outcome = catch_unwind(AssertUnwindSafe(|| schedule(&mut world)));
    if setting("SEED").is_some() {
        for line in &world.log {
            eprintln!("{line}");
        }
    }
    if outcome.is_err() {
        eprintln!("repeat it with SEED={seed}");
        return None;
    }
    Some(world)
}

#[test]
fn every_invariant_holds_in_every_schedule() {
    if let Some(seed) = setting("SEED") {
        assert!(run(seed, World::play).is_some());
        return;
    }
    let seeds = 0..setting("SCHEDULES").unwrap_or(SCHEDULES);
    // One thread runs the even seeds, and another runs the odd ones.
    let half = |first| {
        seeds.clone().skip(first).step_by(2).map(|seed| Some(run(seed, World::play)?.tally)).collect::<Vec<_>>()
    };
    let halves = std::thread::scope(|scope| {
        let threads = [0, 1].map(|first| scope.spawn(move || half(first)));
        threads.map(|thread| thread.join().unwrap())
    });
    let tallies: Vec<Tally> = halves.into_iter().flatten().collect::<Option<_>>().expect("a schedule failed");
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    let joins = sum(|one| one.joins);
    let writes = sum(|one| one.join_writes);
    let conflicts = sum(|one| one.conflicts);
    let handovers = sum(|one| one.handovers);
    println!("{writes} writes for {joins} joins; {conflicts} conflicts; {handovers} handovers");
    assert!(writes * 10 <= joins * 22, "3: a join costs about two writes");
    assert!(conflicts > joins / 10 && handovers > joins / 10, "the faults must bite");
    assert!(sum(|one| one.refusals) > joins / 10 && sum(|one| one.prunings) > joins / 10, "so must those of admission");
}

#[test]
fn namesakes_keep_their_objects_through_every_restart() {
    assert_eq!(failures_in_a_tenth(World::play_namesakes), 0);
}

#[test]
fn refused_and_altered_writes_delay_no_other_device() {
    assert_eq!(failures_in_a_tenth(World::play_bad_neighbours), 0);
}

#[test]
fn a_rollout_writes_nothing_and_hides_no_death() {
    assert_eq!(failures_in_a_tenth(World::play_rollout), 0);
}

#[test]
fn an_observer_that_was_long_away_brings_back_only_the_living() {
    assert_eq!(failures_in_a_tenth(World::play_long_absence), 0);
}

#[test]
fn two_processes_with_one_name_notice_each_other_and_one_writes() {
    assert_eq!(failures_in_a_tenth(World::play_rivals), 0);
}

#[test]
fn sidecars_stand_by_until_their_nodes_observer_fails() {
    assert_eq!(failures_in_a_tenth(World::play_standby), 0);
}

/// Runs a tenth of the usual number of schedules, and counts those that fail.
fn failures_in_a_tenth(schedule: fn(&mut World)) -> usize {
    let seeds = setting("SEED").map_or(0..setting("SCHEDULES").unwrap_or(SCHEDULES) / 10, |seed| seed..seed + 1);
    seeds.filter(|&seed| run(seed, schedule).is_none()).count()
}

#[test]
fn a_seed_always_tells_the_same_story() {
    for seed in 0..8 {
        assert_eq!(run(seed, World::play).unwrap().log, run(seed, World::play).unwrap().log);
    }
}
