//! The table against a plain model of it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Liveness, Peer, PeerEvent, PeerId, SenderKey};

const SECOND: Duration = Duration::from_secs(1);

fn heard(at: Instant, timeout: Duration) -> Liveness {
    Liveness { sender: SenderKey::new(Ipv4Addr::LOCALHOST, 0), heard: at, timeout }
}

#[test]
fn only_a_change_is_reported_and_only_a_reported_peer_ends() {
    let now = Instant::now();
    let mut table = PeerTable::<()>::new(2);
    let sender = Some(heard(now, SECOND).sender);
    let peer = |name: &str| Peer { sender, ..Peer::new("test", PeerId::new("a"), name.to_owned()) };
    let mut entry = table.get_or_insert("a", heard(now, SECOND), || ()).unwrap();
    assert_eq!(["one", "one", "two"].map(|name| entry.report(peer(name))), [true, false, true]);
    table.get_or_insert("never reported", heard(now, SECOND), || ()).unwrap();
    table.remove("never reported", Ending::Lost);
    table.remove("a", Ending::Departed);
    let events: Vec<PeerEvent> = std::iter::from_fn(|| table.poll_event()).collect();
    let present = |name| PeerEvent::Present(peer(name).into());
    assert_eq!(events, [present("one"), present("two"), PeerEvent::Departed(PeerId::new("a"))]);
}

#[test]
fn a_removed_peer_gives_its_memory_back() {
    let liveness = heard(Instant::now(), SECOND);
    let mut table = PeerTable::<()>::new(10);
    table.get_or_insert("heavy", liveness, || ()).unwrap().set_weight(1 << 20);
    assert!(table.get_or_insert("newcomer", liveness, || ()).is_err());
    assert!(table.get_or_insert("heavy", liveness, || ()).is_ok());
    table.remove("heavy", Ending::Lost);
    assert!(table.get_or_insert("newcomer", liveness, || ()).is_ok());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(13), ..ProptestConfig::default() })]

    #[test]
    fn each_deadline_comes_once_and_on_time(steps in prop::collection::vec((0..4u8, 0..5u8, 0..8u32), 0..80)) {
        const CAPACITY: usize = 3;
        let mut now = Instant::now();
        let mut table = PeerTable::<()>::new(CAPACITY);
        // Each peer's timeout and timer, while they are still to come.
        let mut model: BTreeMap<String, [Option<Instant>; 2]> = BTreeMap::new();
        for (action, number, seconds) in steps {
            let id = number.to_string();
            let time = SECOND * seconds;
            match action {
                0 => {
                    let has_room = model.len() < CAPACITY || model.contains_key(&id);
                    let entry = table.get_or_insert(&id, heard(now, time), || ());
                    prop_assert_eq!(entry.is_ok(), has_room);
                    if let Ok(mut entry) = entry {
                        entry.renew(heard(now, time));
                        model.entry(id).or_default()[0] = Some(now + time);
                    }
                }
                1 => {
                    if let Some(mut entry) = table.get_mut(&id) {
                        entry.set_timer(Some(now + time));
                        model.get_mut(&id).unwrap()[1] = Some(now + time);
                    }
                }
                2 => prop_assert_eq!(table.remove(&id, Ending::Lost).is_some(), model.remove(&id).is_some()),
                _ => {
                    now += time;
                    while let Some((id, due)) = table.pop_due(now) {
                        let deadline = model.get_mut(id.as_str()).unwrap()[usize::from(due == Due::Timer)].take();
                        prop_assert!(deadline.is_some_and(|deadline| deadline <= now));
                    }
                    prop_assert!(table.deadline().is_none_or(|deadline| deadline > now));
                }
            }
            prop_assert_eq!(table.deadline(), model.values().flatten().flatten().min().copied());
        }
    }
}
