//! The rules of the peer table. `conformance_suite!` makes a test of each, for one protocol.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use lanyard_discovery::engine::{Datagram, Engine};
use lanyard_discovery::{PeerEvent, PeerId, printable};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::lan::{Device, Lan, Protocol, address};

macro_rules! conformance_suite {
    ($protocol:ty) => {
        conformance_suite!(
            $protocol, suite:
            a_keepalive_is_no_event,
            a_full_table_refuses_newcomers_and_keeps_its_peers,
            a_goodbye_where_there_is_one_is_departed,
            silence_is_lost_at_the_peers_own_timeout,
            the_table_knows_each_peers_sender,
            what_is_refused_is_remembered_with_its_sender,
            no_input_panics_or_breaks_the_table
        );
        conformance_suite!(
            $protocol, real_devices:
            two_devices_with_one_name_are_two_peers,
            a_device_that_moves_is_one_peer,
            a_namesake_that_leaves_takes_nobody_with_it,
            whatever_namesakes_do_the_table_ends_with_those_that_run,
            a_link_that_loses_a_third_of_the_questions_loses_no_device,
            a_device_is_found_again_after_an_outage,
            a_pause_is_no_silence
        );
    };
    ($protocol:ty, $module:ident: $($rule:ident),+) => {$(
        #[test]
        fn $rule() {
            crate::$module::$rule::<$protocol>();
        }
    )+};
}

const SECOND: Duration = Duration::from_secs(1);
/// An engine may hold a change back for this long, to gather what belongs with it.
const SETTLING: Duration = Duration::from_secs(2);
/// No device of any protocol is kept through this much silence.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(2 * 3600);

/// Has a device say hello, and returns the id of the one peer that this makes.
#[track_caller]
fn join<P: Protocol>(lan: &mut Lan<P>, device: u8) -> PeerId {
    lan.send(device, &P::hello(Device::number(device))).unwrap();
    let events = lan.wait(SETTLING);
    let [PeerEvent::Present(peer)] = &events[..] else { panic!("expected one present peer, got {events:?}") };
    assert_eq!(peer.addresses, [IpAddr::from(address(device))]);
    peer.id.clone()
}

pub fn a_keepalive_is_no_event<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    join(&mut lan, 1);
    for _ in 0..200 {
        lan.send(1, &P::hello(Device::number(1))).unwrap();
        assert_eq!(lan.wait(5 * SECOND), []);
    }
}

pub fn a_full_table_refuses_newcomers_and_keeps_its_peers<P: Protocol>() {
    let mut lan = Lan::<P>::new(2);
    join(&mut lan, 1);
    let leaving = join(&mut lan, 2);
    assert_eq!(lan.send(3, &P::hello(Device::number(3))), Err("table_full"));

    let mut events = Vec::new();
    for _ in 0..P::HEARD_ONCE_LOST_WITHIN.as_secs() / 5 {
        lan.send(1, &P::hello(Device::number(1))).unwrap();
        events.extend(lan.wait(5 * SECOND));
    }
    assert_eq!(events, [PeerEvent::Lost(leaving)]);
    join(&mut lan, 3);
}

pub fn a_goodbye_where_there_is_one_is_departed<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    let id = join(&mut lan, 1);
    let Some(goodbye) = P::goodbye(Device::number(1)) else {
        return assert_eq!(lan.wait(LONGEST_TIMEOUT), [PeerEvent::Lost(id)], "it has no goodbye, so none may depart");
    };
    lan.send(1, &goodbye).unwrap();
    assert_eq!(lan.wait(SETTLING), [PeerEvent::Departed(id.clone())]);
    lan.send(1, &goodbye).unwrap();
    assert_eq!(lan.wait(LONGEST_TIMEOUT), [], "a repeated goodbye is no event, and no loss follows it");
    assert_eq!(join(&mut lan, 1), id);
}

pub fn silence_is_lost_at_the_peers_own_timeout<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    let id = join(&mut lan, 1);
    let time_left = lan.engine.liveness(&id).unwrap().expires() - lan.now.instant;
    assert_eq!(lan.wait(time_left - Duration::from_millis(1)), []);
    assert_eq!(lan.wait(SETTLING), [PeerEvent::Lost(id.clone())]);
    assert_eq!(lan.wait(LONGEST_TIMEOUT), []);
    assert_eq!(lan.engine.liveness(&id), None);
    assert_eq!(join(&mut lan, 1), id);
}

pub fn the_table_knows_each_peers_sender<P: Protocol>() {
    let mut lan = Lan::<P>::new(10);
    for device in [1, 2] {
        let joined = lan.now.instant;
        let id = join(&mut lan, device);
        let liveness = lan.engine.liveness(&id).unwrap();
        assert_eq!(liveness.sender.address(), address(device));
        assert_eq!(liveness.heard, joined);
    }
}

pub fn what_is_refused_is_remembered_with_its_sender<P: Protocol>() {
    let mut lan = Lan::<P>::new(1);
    join(&mut lan, 1);
    let full = lan.send(2, &P::hello(Device::number(2))).unwrap_err();
    let cut_short = lan.send(3, &P::hello(Device::number(3))[..9]).unwrap_err();
    let refusals: Vec<_> = lan.engine.refusals().iter().map(|refusal| (refusal.sender, refusal.reason)).collect();
    assert_eq!(refusals, [(address(2).into(), full), (address(3).into(), cut_short)]);
    assert!(lan.engine.refusals().iter().all(|refusal| refusal.remedy.is_some()));
}

/// What is done to a valid datagram.
#[derive(Clone, Debug)]
enum Damage {
    None,
    Byte(Index, u8),
    Cut(Index),
    Replaced(Vec<u8>),
}

#[derive(Clone, Debug)]
struct Step {
    device: u8,
    /// It comes from another device's address, or by another of the engine's sockets.
    stray: Option<(u8, Index)>,
    is_goodbye: bool,
    damage: Damage,
    pause: Duration,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let damage = prop_oneof![
        3 => Just(Damage::None),
        3 => any::<(Index, u8)>().prop_map(|(place, byte)| Damage::Byte(place, byte)),
        1 => any::<Index>().prop_map(Damage::Cut),
        1 => prop::collection::vec(any::<u8>(), 0..300).prop_map(Damage::Replaced),
    ];
    let stray = prop::option::weighted(0.2, any::<(u8, Index)>());
    let pause = (0..6000u64).prop_map(Duration::from_millis);
    let step = (1..6u8, stray, prop::bool::weighted(0.2), damage, pause)
        .prop_map(|(device, stray, is_goodbye, damage, pause)| Step { device, stray, is_goodbye, damage, pause });
    prop::collection::vec(step, 0..40)
}

fn play<P: Protocol>(lan: &mut Lan<P>, step: Step) -> Vec<PeerEvent> {
    let goodbye = if step.is_goodbye { P::goodbye(Device::number(step.device)) } else { None };
    let mut bytes = goodbye.unwrap_or_else(|| P::hello(Device::number(step.device)));
    match step.damage {
        Damage::None => {}
        Damage::Byte(place, byte) => *place.get_mut(&mut bytes) = byte,
        Damage::Cut(place) => bytes.truncate(place.index(bytes.len())),
        Damage::Replaced(other) => bytes = other,
    }
    let (sender, socket) = match step.stray {
        Some((sender, socket)) => (sender, *socket.get(P::Engine::SOCKETS)),
        None => (step.device, P::socket()),
    };
    let _ = lan.deliver(Datagram { socket, from: SocketAddr::from((address(sender), P::PORT)), bytes: &bytes });
    lan.wait(step.pause)
}

pub fn no_input_panics_or_breaks_the_table<P: Protocol>() {
    const MAX_PEERS: usize = 3;
    let config = ProptestConfig { rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Default::default() };
    let outcome = TestRunner::new(config).run(&steps(), |steps| {
        let mut lan = Lan::<P>::new(MAX_PEERS);
        let mut events: Vec<PeerEvent> = steps.into_iter().flat_map(|step| play(&mut lan, step)).collect();
        events.extend(lan.wait(LONGEST_TIMEOUT));

        let mut table = BTreeMap::new();
        for event in events {
            match event {
                PeerEvent::Present(peer) => {
                    let attributes = peer.attributes.iter().flat_map(|(key, value)| [key.as_str(), value]);
                    for text in attributes.chain([peer.id.as_str(), &peer.name]) {
                        prop_assert_eq!(printable(text.as_bytes()), text);
                    }
                    let is_usable = |address: &IpAddr| !address.is_loopback() && !address.is_unspecified();
                    prop_assert!(!peer.addresses.is_empty() && peer.addresses.iter().all(is_usable));
                    prop_assert_ne!(table.insert(peer.id.clone(), peer.clone()), Some(peer), "nothing changed");
                }
                PeerEvent::Lost(id) | PeerEvent::Departed(id) => prop_assert!(table.remove(&id).is_some()),
            }
            prop_assert!(table.len() <= MAX_PEERS);
        }
        prop_assert!(table.is_empty(), "silence left {table:?}");
        Ok(())
    });
    outcome.unwrap();
}
