//! A queue in which urgent work goes first, and no work waits for ever.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

/// A lane that has been passed over this many times in a row goes next.
const MAX_PASSED_OVER: u32 = 3;
/// The most keys of one flow in one round.
const FLOW_QUANTUM: u32 = 64;

/// Keys that wait for their turn, each at most once.
///
/// Keys wait in *lanes* of the type `L`. The lane that sorts first is served first, but a lane that is passed over
/// three times has the next turn. A lane is served in *rounds*. A key joins the round after the present one, so keys
/// that keep coming back cannot hold up one that was waiting before them.
#[derive(Debug)]
pub struct FairQueue<L, K> {
    lanes: BTreeMap<L, Lane<K>>,
    places: HashMap<K, (L, Place)>,
}

/// Where a key stands in its lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    round: u64,
    rank: u64,
}

/// The keys of one lane. A lane exists only while it has keys.
#[derive(Debug)]
struct Lane<K> {
    waiting: BTreeSet<(Place, K)>,
    /// The round of the key that was served last.
    round: u64,
    passed_over: u32,
    /// For each flow, the last round that it has keys in, and how many.
    flows: HashMap<u64, (u64, u32)>,
}

impl<L, K> Default for FairQueue<L, K> {
    fn default() -> Self {
        Self { lanes: BTreeMap::new(), places: HashMap::new() }
    }
}

impl<L: Copy + Ord, K: Clone + Ord + Hash> FairQueue<L, K> {
    /// How many keys are waiting.
    pub fn waiting(&self) -> usize {
        self.places.len()
    }

    /// The lane in which a key waits, if it does.
    pub fn lane_of(&self, key: &K) -> Option<L> {
        self.places.get(key).map(|(lane, _)| *lane)
    }

    /// Adds a key, or moves it to another lane. A key that waits in this lane already keeps its place.
    ///
    /// `rank` orders the keys of one round. Keys that have one source may name it as their `flow`. A flow has at most
    /// 64 keys in each round, so that a flood from one source does not hold up the others.
    pub fn push(&mut self, lane: L, key: K, rank: u64, flow: Option<u64>) {
        if self.lane_of(&key) == Some(lane) {
            return;
        }
        self.remove(&key);
        let state = self.lanes.entry(lane).or_insert_with(Lane::new);
        let place = Place { round: state.next_round(flow), rank };
        state.waiting.insert((place, key.clone()));
        self.places.insert(key, (lane, place));
    }

    /// Takes a key out, if it is waiting.
    pub fn remove(&mut self, key: &K) {
        let Some((key, (lane, place))) = self.places.remove_entry(key) else { return };
        let Some(state) = self.lanes.get_mut(&lane) else { return };
        state.waiting.remove(&(place, key));
        if state.waiting.is_empty() {
            self.lanes.remove(&lane);
        }
    }

    /// The first key of each lane that has any.
    pub fn heads(&self) -> impl Iterator<Item = (L, &K)> {
        self.lanes.iter().filter_map(|(lane, state)| Some((*lane, &state.waiting.first()?.1)))
    }

    /// Takes the key whose turn it is, from one of the `open` lanes.
    pub fn pop(&mut self, open: &[L]) -> Option<(L, K)> {
        let mut candidates: Vec<_> = self.lanes.iter_mut().filter(|(lane, _)| open.contains(lane)).collect();
        let overdue = candidates.iter().position(|(_, state)| state.passed_over >= MAX_PASSED_OVER);
        let chosen = overdue.unwrap_or(0);
        for (_, state) in candidates.iter_mut().skip(chosen + 1) {
            state.passed_over += 1;
        }
        let (lane, state) = candidates.into_iter().nth(chosen)?;
        let lane = *lane;
        let key = state.serve()?;
        self.remove(&key);
        Some((lane, key))
    }
}

impl<K: Clone + Ord> Lane<K> {
    fn new() -> Self {
        Self { waiting: BTreeSet::new(), round: 0, passed_over: 0, flows: HashMap::new() }
    }

    /// The round that a new key joins.
    fn next_round(&mut self, flow: Option<u64>) -> u64 {
        let Some(flow) = flow else { return self.round + 1 };
        let (round, count) = self.flows.entry(flow).or_insert((self.round + 1, 0));
        if *count == FLOW_QUANTUM {
            *round += 1;
            *count = 0;
        }
        *count += 1;
        *round
    }

    /// Gives the first key its turn, and returns it.
    fn serve(&mut self) -> Option<K> {
        let (place, key) = self.waiting.first()?;
        self.passed_over = 0;
        if place.round > self.round {
            self.round = place.round;
            self.flows.retain(|_, (round, _)| *round > place.round);
        }
        Some(key.clone())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const LANES: [u8; 4] = [0, 1, 2, 3];

    #[test]
    fn the_first_lane_has_three_turns_in_four_and_a_closed_lane_has_none() {
        let mut queue = FairQueue::default();
        for key in 0..30u8 {
            queue.push(key % 3, key, 0, None);
        }
        let lanes = [(); 8].map(|()| queue.pop(&[0, 2]).unwrap().0);
        assert_eq!(lanes, [0, 0, 0, 2, 0, 0, 0, 2]);
        assert_eq!(queue.pop(&[3]), None);
    }

    #[test]
    fn a_flood_from_one_source_holds_up_another_for_two_rounds() {
        let mut queue = FairQueue::default();
        for key in 0..5000 {
            queue.push(0, key, key, Some(1));
        }
        queue.pop(&[0]);
        queue.push(0, 9999, u64::MAX, Some(2));
        let ahead = std::iter::from_fn(|| queue.pop(&[0])).position(|(_, key)| key == 9999);
        assert_eq!(ahead, Some(127));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(11), ..ProptestConfig::default() })]

        #[test]
        fn keys_that_always_come_back_starve_none(keys in prop::collection::vec((0..4u8, any::<u64>()), 1..40)) {
            let mut queue = FairQueue::default();
            for (key, &(lane, rank)) in keys.iter().enumerate() {
                queue.push(lane, key, rank, None);
            }
            let mut served = BTreeSet::new();
            for _ in 0..16 * keys.len() {
                let (lane, key) = queue.pop(&LANES).unwrap();
                prop_assert_eq!(lane, keys[key].0);
                served.insert(key);
                queue.push(lane, key, keys[key].1, None);
            }
            prop_assert_eq!((served.len(), queue.waiting()), (keys.len(), keys.len()));
        }
    }
}
