//! When to browse a type with a one-shot query, which is sent from the browser's own port and answered to that port.
//!
//! Some devices answer only by unicast. An answer to port 5353 would reach just one of the programs that share it, so
//! those devices can be heard in no other way.
//!
//! No browser hears the answers to another's one-shot query. They take turns all the same, because a device gets its
//! PeerNode from whichever sidecar finds it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::service_type::is_all_types;

/// The id of a query that is a turn, by which other browsers know that they can skip theirs.
pub(super) const TURN_ID: u16 = u16::from_be_bytes(*b"LY");
/// A browser that starts asks this many times itself, with this time in between.
const FIRST_ROUNDS: u8 = 3;
const FIRST_INTERVAL: Duration = Duration::from_millis(1500);
const TURN_INTERVAL: Duration = Duration::from_secs(30);
/// Every device on the LAN answers for the list of types, so that is asked for less often.
const SURVEY_INTERVAL: Duration = Duration::from_secs(120);
/// However often others take the turn, a browser asks itself this often, for the sake of its own table.
const OWN_INTERVAL: Duration = Duration::from_secs(600);
/// The shortest time between two queries for one type.
const MIN_GAP: Duration = Duration::from_millis(900);

#[derive(Debug)]
struct Schedule {
    /// When this browser asks, unless another does first.
    turn: Instant,
    /// When it asks in any case.
    own: Instant,
    asked: Option<Instant>,
    rounds_left: u8,
}

/// The schedule of each type.
#[derive(Debug, Default)]
pub(super) struct OneShots(BTreeMap<Name, Schedule>);

impl OneShots {
    /// Asks for a type from `due`, unless it is being asked for.
    pub fn add(&mut self, name: Name, due: Instant) {
        self.0.entry(name).or_insert(Schedule { turn: due, own: due, asked: None, rounds_left: FIRST_ROUNDS });
    }

    /// Asks for every type from `due`, as at the start.
    pub fn restart(&mut self, due: Instant) {
        for name in std::mem::take(&mut self.0).into_keys() {
            self.add(name, due);
        }
    }

    /// Asks for a type as soon as may be.
    pub fn hasten(&mut self, now: Instant, name: &Name) {
        if let Some(schedule) = self.0.get_mut(name) {
            schedule.own = schedule.own.min(schedule.asked.map_or(now, |asked| asked + MIN_GAP));
        }
    }

    /// Notes that some browser has taken the turn for a type.
    pub fn overhear(&mut self, now: Instant, name: &Name, jitter: Duration) {
        if let Some(schedule) = self.0.get_mut(name) {
            schedule.turn = next_turn(now, name, jitter);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().map(|schedule| schedule.turn.min(schedule.own)).min()
    }

    /// The types that are to be asked for now.
    pub fn take_due(&mut self, now: Instant, jitter: Duration) -> Vec<Name> {
        let mut names = Vec::new();
        for (name, schedule) in self.0.iter_mut().filter(|(_, schedule)| schedule.turn.min(schedule.own) <= now) {
            schedule.rounds_left = schedule.rounds_left.saturating_sub(1);
            schedule.own = now + if schedule.rounds_left > 0 { FIRST_INTERVAL } else { OWN_INTERVAL };
            schedule.turn = next_turn(now, name, jitter);
            schedule.asked = Some(now);
            names.push(name.clone());
        }
        names
    }
}

fn next_turn(now: Instant, name: &Name, jitter: Duration) -> Instant {
    now + jitter + if is_all_types(name) { SURVEY_INTERVAL } else { TURN_INTERVAL }
}
