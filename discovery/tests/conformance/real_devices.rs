//! The rules for real devices: they share names, move, miss questions, and outlast a sidecar that is not running.

use std::collections::BTreeSet;
use std::time::Duration;

use lanyard_discovery::PeerEvent;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::lan::{Device, Lan, Protocol};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

const FIRST: Device = Device { name: 1, host: 9 };
const NAMESAKE: Device = Device { name: 1, host: 4 };

/// Starts a device, and returns the events of the next ten seconds.
fn start<P: Protocol>(lan: &mut Lan<P>, device: Device) -> Vec<PeerEvent> {
    lan.start(device);
    lan.wait(10 * SECOND)
}

/// The peers that the events leave present, as their addresses, in the order of their ids.
fn addresses<P: Protocol>(events: &[PeerEvent]) -> Vec<String> {
    Lan::<P>::present(events).into_values().collect()
}

pub fn two_devices_with_one_name_are_two_peers<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    let first = start(&mut lan, FIRST);
    let second = start(&mut lan, NAMESAKE);
    let [PeerEvent::Present(namesake)] = &second[..] else { panic!("expected one more peer, got {second:?}") };
    assert_eq!(namesake.shared_id.as_ref(), Some(first[0].id()));
    assert_eq!(addresses::<P>(&[first, second].concat()), ["[10.0.0.9]", "[10.0.0.4]"]);
    assert_eq!(lan.wait(10 * MINUTE), []);
}

pub fn a_device_that_moves_is_one_peer<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    let before = start(&mut lan, FIRST);
    lan.stop(FIRST);
    let after = start(&mut lan, NAMESAKE);
    assert!(after.iter().all(|event| matches!(event, PeerEvent::Present(peer) if peer.id == *before[0].id())));
    assert_eq!(addresses::<P>(&after), ["[10.0.0.4]"]);
    assert_eq!(lan.wait(10 * MINUTE), []);
}

pub fn a_namesake_that_leaves_takes_nobody_with_it<P: Protocol>() {
    for (leaving, staying) in [(FIRST, "[10.0.0.4]"), (NAMESAKE, "[10.0.0.9]")] {
        let mut lan = Lan::<P>::new(10);
        let mut events = [start(&mut lan, FIRST), start(&mut lan, NAMESAKE)].concat();
        lan.stop(leaving);
        if let Some(goodbye) = P::goodbye(leaving) {
            lan.send(leaving.host, &goodbye).unwrap();
        }
        let ending = lan.wait(10 * MINUTE);
        assert_eq!(ending.len(), 1, "{ending:?}");
        events.extend(ending);
        assert_eq!(addresses::<P>(&events), [staying]);
    }
}

pub fn whatever_namesakes_do_the_table_ends_with_those_that_run<P: Protocol>() {
    let step = (1..3u8, 1..5u8, any::<bool>(), 0..9000u64);
    let config =
        ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() };
    let outcome = TestRunner::new(config).run(&prop::collection::vec(step, 0..20), |steps| {
        let mut lan = Lan::<P>::new(20);
        let mut running = BTreeSet::new();
        let mut events = Vec::new();
        for (name, place, says_goodbye, pause) in steps {
            let device = Device { name, host: 10 * name + place };
            if running.insert(device) {
                lan.start(device);
            } else {
                running.remove(&device);
                lan.stop(device);
                if says_goodbye && let Some(goodbye) = P::goodbye(device) {
                    lan.send(device.host, &goodbye).unwrap();
                }
            }
            events.extend(lan.wait(Duration::from_millis(pause)));
        }
        events.extend(lan.wait(2 * MINUTE + P::HEARD_ONCE_LOST_WITHIN));
        let mut listed = addresses::<P>(&events);
        listed.sort();
        let expected: Vec<String> = running.iter().map(|device| format!("[10.0.0.{}]", device.host)).collect();
        prop_assert_eq!(listed, expected);
        prop_assert_eq!(lan.wait(3 * MINUTE), []);
        Ok(())
    });
    outcome.unwrap();
}

pub fn a_link_that_loses_a_third_of_the_questions_loses_no_device<P: Protocol>() {
    let mut lan = Lan::<P>::new(100);
    lan.loss = 1.0 / 3.0;
    for number in 1..=40 {
        lan.start(Device::number(number));
        lan.wait(SECOND / 7);
    }
    let losses = lan.wait(10 * MINUTE).into_iter().filter(|event| matches!(event, PeerEvent::Lost(_))).count();
    assert!(losses <= 1, "{losses} false losses");
    lan.stop(Device::number(7));
    assert!(matches!(lan.wait(P::LOST_WITHIN)[..], [PeerEvent::Lost(_)]));
}

pub fn a_device_is_found_again_after_an_outage<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    start(&mut lan, FIRST);
    lan.stop(FIRST);
    assert!(matches!(lan.wait(5 * MINUTE)[..], [PeerEvent::Lost(_)]));
    lan.reconnect(FIRST);
    assert_eq!(addresses::<P>(&lan.wait(65 * SECOND)), ["[10.0.0.9]"]);
}

pub fn a_pause_is_no_silence<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    let crashing = Device::number(2);
    start(&mut lan, FIRST);
    let id = start(&mut lan, crashing)[0].id().clone();
    lan.stop(crashing);
    lan.pause(10 * MINUTE);
    assert_eq!(lan.wait(P::LOST_WITHIN), [PeerEvent::Lost(id)]);
    assert_eq!(lan.wait(MINUTE), []);
}
