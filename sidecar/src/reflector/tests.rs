//! The ledger and its rules, on virtual time. Races between real sidecars are tested against a real API server.

use std::time::{Duration, Instant};

use lanyard_cluster::{Cause, Change, Error};
use lanyard_crds::names::object_name;
use lanyard_crds::{Observer, PeerNode, PeerNodeStatus, Phase, Presence};
use lanyard_discovery::{LastHeard, Liveness, Peer, PeerId, SenderKey, Stream};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::peers::Sighting;
use Presence::{Departed, Lost, Present};

const NETWORK: &str = "10.0.0.0/24";

/// A ledger for one network, with a clock and a resource version that the tests advance.
struct Harness {
    ledger: Ledger,
    now: Instant,
    version: u64,
}

fn peer(id: &str, session: u8) -> Peer {
    let mut peer = Peer::new("announce", PeerId::new(id), id.to_owned());
    peer.session = Some(session.to_string());
    peer
}

fn hearing(handover: Option<Duration>, max_objects: usize) -> Hearing {
    let timeout = Duration::from_secs(17);
    let extra_waits = vec![("sap", Duration::from_secs(60))];
    Hearing { protocols: vec!["announce", "sap"], timeout, extra_waits, handover, max_objects }
}

impl Harness {
    fn new() -> Self {
        Self::with(None, 2)
    }

    fn with(handover: Option<Duration>, max_objects: usize) -> Self {
        let observer = Observer::new("me", Some("node1".into()));
        let hearing = hearing(handover, max_objects);
        Self::of(Identity { observer, is_lasting: false, hearing })
    }

    /// The harness of a sidecar whose name lasts.
    fn lasting() -> Self {
        let observer = Observer::new("me", Some("node1".into()));
        Self::of(Identity { observer, is_lasting: true, hearing: hearing(None, 2) })
    }

    fn of(me: Identity) -> Self {
        let mut harness = Self { ledger: Ledger::new(me), now: Instant::now(), version: 0 };
        harness.ledger.attach(NETWORK, Some(harness.now));
        harness.ledger.observe(harness.now, NETWORK, Change::Listed(Default::default()));
        harness
    }

    fn hear(&mut self, peer: Peer, presence: Presence) -> &mut Self {
        let sighting = Sighting::new(NETWORK.parse().unwrap(), peer.into(), presence);
        self.ledger.hear(self.now, NETWORK, sighting);
        self
    }

    /// Makes a PeerNode with the next resource version. `observer` is `name@node`, or empty for a hand-written object.
    fn object(&mut self, peer: Peer, observer: &str, presence: Presence, phase: Phase) -> PeerNode {
        let name = object_name(peer.protocol, NETWORK, peer.id.as_str());
        let mut object = PeerNode::new(&name, crate::peers::spec::describe(&peer, NETWORK));
        self.version += 1;
        object.metadata.resource_version = Some(self.version.to_string());
        object.spec.observer = observer.split_once('@').map(|(name, node)| Observer::new(name, Some(node.into())));
        object.spec.presence = presence;
        object.status.insert(PeerNodeStatus::default()).phase = Some(phase);
        object
    }

    /// Shows the ledger a PeerNode, as its watch would.
    fn see(&mut self, peer: Peer, observer: &str, presence: Presence, phase: Phase) -> &mut Self {
        let object = self.object(peer, observer, presence, phase);
        self.ledger.observe(self.now, NETWORK, Change::Applied(object));
        self
    }

    /// A sign of life now, from a peer that announces every 30 s.
    fn sign_of_life(&self) -> Liveness {
        Liveness::new(SenderKey::new([10, 0, 0, 7], 80), self.now, Duration::from_secs(90))
    }

    /// Has the ledger hear a peer that an engine keeps, and returns what that engine shares with it.
    fn hear_from_engine(&mut self) -> LastHeard {
        let mut peer = peer("a:b", 1);
        peer.last_heard = LastHeard::new(self.sign_of_life());
        let last_heard = peer.last_heard.clone();
        self.hear(peer, Present);
        last_heard
    }

    fn pass(&mut self, seconds: u64) -> &mut Self {
        self.now += Duration::from_secs(seconds);
        self
    }

    /// The next write within two minutes, and how many whole seconds it waited.
    fn next_write(&mut self) -> Option<(Write, u64)> {
        let start = self.now;
        while let Some(due) = self.ledger.deadline(self.now).filter(|&due| due < start + Duration::from_secs(120)) {
            self.now = self.now.max(due);
            if let Some(write) = self.ledger.poll(self.now) {
                return Some((write, (self.now - start).as_secs()));
            }
        }
        None
    }

    fn next(&mut self) -> Option<(Action, u64)> {
        self.next_write().map(|(write, waited)| (write.action, waited))
    }
}

#[test]
fn a_new_sidecar_listens_for_a_namesake_before_it_moves_an_orphan() {
    let at = |host: u8| {
        let mut peer = peer("a:b", 1);
        peer.addresses = vec![[10, 0, 0, host].into()];
        peer.sender = Some(SenderKey::new([10, 0, 0, host], 80));
        peer
    };
    for (heard, wait) in [(7, 0), (8, 10)] {
        let mut harness = Harness::new();
        harness.see(at(7), "gone@node1", Present, Phase::Unknown).hear(at(heard), Present);
        assert_eq!(harness.next(), Some((Action::Claim, wait)));
    }
}

#[test]
fn each_situation_has_its_write_and_its_wait() {
    use Action::{Claim, Mark};
    use Phase::{Offline, Online, Suspect, Unknown};
    // Each case has the presence and the session that were heard; the seconds that pass after that; the observer, the
    // presence and the phase of the object; and the expected write, with the seconds that it waits.
    let cases = [
        (Some((Present, 1)), 30, "me@node1", Present, Online, None),
        (Some((Present, 2)), 30, "me@node1", Present, Online, Some((Claim, 0))),
        (Some((Lost, 1)), 0, "me@node1", Present, Online, Some((Mark(Lost), 0))),
        (Some((Departed, 1)), 0, "me@node1", Present, Online, Some((Mark(Departed), 0))),
        (Some((Present, 2)), 30, "", Present, Online, None),
        (Some((Present, 2)), 30, "other@node2", Present, Online, None),
        (Some((Present, 1)), 30, "other@node2", Present, Unknown, Some((Claim, 0))),
        (Some((Present, 1)), 30, "other@node2", Lost, Suspect, Some((Claim, 0))),
        (Some((Present, 1)), 30, "other@node2", Departed, Offline, Some((Claim, 17))),
        (Some((Present, 2)), 30, "other@node2", Departed, Offline, Some((Claim, 0))),
        (Some((Lost, 1)), 1, "other@node2", Present, Online, None),
        (Some((Lost, 1)), 10, "other@node2", Present, Unknown, Some((Mark(Lost), 3))),
        (Some((Lost, 1)), 90, "other@node2", Present, Unknown, None),
        (Some((Departed, 1)), 0, "other@node2", Present, Online, Some((Mark(Departed), 1))),
        (Some((Departed, 2)), 0, "other@node2", Present, Online, None),
        (None, 0, "other@node2", Present, Unknown, None),
        (None, 0, "predecessor@node1", Present, Unknown, Some((Mark(Lost), 17))),
    ];
    for case @ (heard, earlier, observer, presence, phase, expected) in cases {
        let mut harness = Harness::new();
        harness.see(peer("a:b", 1), "first@node3", Present, Online);
        if let Some((presence, session)) = heard {
            harness.hear(peer("a:b", session), presence);
        }
        assert_eq!(harness.pass(earlier).see(peer("a:b", 1), observer, presence, phase).next(), expected, "{case:?}");
    }
}

#[test]
fn after_a_goodbye_that_it_missed_a_sidecar_waits_for_a_new_sign_of_life() {
    // The goodbye may follow the arrival at once, be of a boot that this sidecar never heard, or have been deleted.
    for (earlier, session, is_deleted) in [(20, 1, false), (0, 1, false), (20, 2, false), (20, 1, true)] {
        let mut harness = Harness::new();
        let last_heard = harness.see(peer("a:b", 1), "other@node2", Present, Phase::Online).hear_from_engine();
        harness.pass(earlier).see(peer("a:b", session), "other@node2", Departed, Phase::Offline);
        if is_deleted {
            harness.ledger.observe(harness.now, NETWORK, Change::Listed(Default::default()));
        }
        assert_eq!(harness.next(), None);
        last_heard.set(harness.sign_of_life());
        assert_eq!(harness.next(), Some((if is_deleted { Action::Create } else { Action::Claim }, 0)));
    }
}

#[test]
fn a_sidecar_that_was_frozen_claims_no_peer_that_it_has_not_heard_since() {
    let mut harness = Harness::new();
    let last_heard = harness.hear_from_engine();
    assert_eq!(harness.pass(100).see(peer("a:b", 1), "other@node2", Lost, Phase::Offline).next(), None);
    last_heard.set(harness.sign_of_life());
    assert_eq!(harness.next(), Some((Action::Claim, 0)));
}

#[test]
fn a_successor_waits_longer_for_a_peer_that_it_cannot_ask() {
    let mut session = peer("a:b", 1);
    session.protocol = "sap";
    let mut harness = Harness::new();
    assert_eq!(
        harness.see(session, "predecessor@node1", Present, Phase::Unknown).next(),
        Some((Action::Mark(Lost), 77))
    );
}

#[test]
fn a_successor_with_a_lasting_name_gives_each_peer_its_timeout() {
    for (protocol, phase, wait) in
        [("announce", Phase::Online, 15), ("sap", Phase::Unknown, 75), ("sap", Phase::Offline, 0)]
    {
        let mut unheard = peer("a:b", 1);
        unheard.protocol = protocol;
        assert_eq!(
            Harness::lasting().see(unheard, "me@node1", Present, phase).next(),
            Some((Action::Mark(Lost), wait))
        );
    }
}

#[test]
fn a_successor_that_is_still_learning_takes_no_field_from_a_spec() {
    let with_streams = |count: usize, session| {
        let mut peer = peer("a:b", session);
        peer.streams = (0..count).map(|n| Stream::new(n.to_string())).collect();
        peer
    };
    for (observer, phase) in [("me@node1", Phase::Online), ("gone@node2", Phase::Unknown)] {
        for (heard, wait) in [(with_streams(1, 1), 17), (with_streams(2, 2), 0), (with_streams(3, 1), 0)] {
            let mut harness = Harness::lasting();
            harness.see(with_streams(2, 1), observer, Present, phase).hear(heard, Present);
            assert_eq!(harness.next(), Some((Action::Claim, wait)), "{observer}");
        }
    }
    let mut harness = Harness::lasting();
    harness.see(with_streams(2, 1), "me@node1", Present, Phase::Online).hear(with_streams(1, 1), Present);
    assert_eq!(harness.pass(16).hear(with_streams(2, 1), Present).next(), None);
}

#[test]
fn a_loss_that_a_live_observer_leaves_unrecorded_costs_one_look_at_its_lease() {
    let mut harness = Harness::new();
    for id in ["a:b", "a:c"] {
        harness.see(peer(id, 1), "other@node2", Present, Phase::Online).hear(peer(id, 1), Lost);
    }
    let (write, waited) = harness.next_write().unwrap();
    assert_eq!((write.action, waited), (Action::Mark(Lost), 1));
    assert_eq!(write.doubt.as_ref().map(|doubt| (&*doubt.observer, doubt.period.as_secs())), Some(("other", 15)));
    harness.ledger.finish(harness.now, &write, Outcome::Withheld);
    assert_eq!(harness.next(), None);
}

#[test]
fn a_sidecar_that_can_learn_more_takes_a_live_observers_place_once() {
    let mut better = peer("a:b", 2);
    better.replaces_observer = true;
    for (session, expected) in [(1, Some((Action::Claim, 1))), (2, None)] {
        let mut harness = Harness::new();
        harness.hear(better.clone(), Present).see(peer("a:b", session), "other@node2", Present, Phase::Online);
        assert_eq!(harness.next(), expected);
    }
}

#[test]
fn a_peer_that_is_renamed_is_no_evidence_against_an_orphan() {
    let mut harness = Harness::new();
    harness.hear(peer("a:b", 1), Present);
    let lost = Sighting::new(NETWORK.parse().unwrap(), peer("a:b", 1).into(), Lost);
    harness.ledger.hear(harness.now, NETWORK, Sighting { is_renamed: true, ..lost });
    assert_eq!(harness.see(peer("a:b", 2), "other@node2", Present, Phase::Unknown).next(), None);
}

#[test]
fn a_registry_waits_for_nodes_to_find_another_and_doubts_no_other_registry() {
    let marked = Some((Action::Mark(Lost), 45));
    for (heard, observer, phase, expected) in [
        (Some(Departed), "other@node2", Phase::Online, None),
        (Some(Lost), "other@node2", Phase::Unknown, marked),
        (None, "predecessor@node1", Phase::Unknown, marked),
        (Some(Present), "other@node2", Phase::Unknown, Some((Action::Claim, 0))),
    ] {
        let mut harness = Harness::with(Some(Duration::from_secs(45)), 2);
        harness.pass(100).see(peer("a:b", 1), "first@node3", Present, Phase::Online);
        if let Some(presence) = heard {
            harness.hear(peer("a:b", 1), presence);
        }
        assert_eq!(harness.see(peer("a:b", 1), observer, Present, phase).next(), expected, "{heard:?}");
    }
}

#[test]
fn a_status_that_predates_a_claim_does_not_start_another() {
    let mut harness = Harness::new();
    let mut object =
        harness.hear(peer("a:b", 1), Present).object(peer("a:b", 1), "other@node2", Present, Phase::Unknown);
    object.metadata.generation = Some(2);
    harness.ledger.observe(harness.now, NETWORK, Change::Applied(object));
    assert_eq!(harness.next(), None);
}

#[test]
fn an_answer_that_arrives_after_a_deletion_does_not_hide_it() {
    let mut harness = Harness::new();
    let (write, _) = harness.hear(peer("a:b", 1), Present).next_write().unwrap();
    let created = harness.object(peer("a:b", 1), "me@node1", Present, Phase::Online);
    let deleted = harness.object(peer("a:b", 1), "me@node1", Present, Phase::Online);
    harness.ledger.observe(harness.now, NETWORK, Change::Deleted(deleted.metadata));
    harness.ledger.finish(harness.now, &write, Outcome::Written(created.into()));
    assert_eq!(harness.next(), Some((Action::Create, 0)));
}

#[test]
fn a_hand_written_object_is_reported_and_its_deletion_lets_the_peer_in_although_no_watch_shows_it() {
    let mut harness = Harness::new();
    let (write, _) = harness.hear(peer("a:b", 1), Present).next_write().unwrap();
    let mut stand_in = harness.object(peer("a:b", 1), "", Present, Phase::Online);
    stand_in.spec.network.clear();
    harness.ledger.finish(harness.now, &write, Outcome::Raced(Some(stand_in.into())));
    assert_eq!(harness.ledger.blocked().count(), 1);

    let (write, waited) = harness.next_write().unwrap();
    assert_eq!((write.action, waited), (Action::Create, 10));
    let created = harness.object(peer("a:b", 1), "me@node1", Present, Phase::Online);
    harness.ledger.finish(harness.now, &write, Outcome::Written(created.into()));
    assert_eq!(harness.ledger.blocked().count(), 0);

    assert_eq!(harness.see(peer("a:b", 1), "", Present, Phase::Online).ledger.blocked().count(), 1);
    assert_eq!(harness.hear(peer("a:b", 1), Lost).ledger.blocked().count(), 0);
}

#[test]
fn known_peers_go_first_and_a_full_network_takes_no_more() {
    let mut harness = Harness::new();
    harness.hear(peer("new:1", 1), Present).hear(peer("old:1", 1), Present);
    harness.see(peer("old:1", 1), "other@node2", Lost, Phase::Suspect).pass(5);
    assert_eq!(harness.next(), Some((Action::Claim, 0)));
    assert_eq!(harness.see(peer("old:2", 1), "other@node2", Lost, Phase::Offline).next(), None);
}

#[test]
fn a_large_object_counts_as_several() {
    let large = |id| {
        let mut peer = peer(id, 1);
        peer.attributes.insert("key".into(), "x".repeat(1000));
        peer.streams = vec![Stream::new("x".repeat(1000))];
        peer
    };
    let mut harness = Harness::new();
    harness.see(large("old:1"), "other@node2", Lost, Phase::Offline).hear(peer("new:1", 1), Present);
    assert_eq!(harness.next(), None);
    assert_eq!(
        harness.see(peer("new:1", 1), "me@node1", Present, Phase::Online).hear(large("new:1"), Present).next(),
        None
    );
    assert_eq!(harness.hear(large("old:1"), Present).next(), Some((Action::Claim, 0)));
}

#[test]
fn a_newcomer_waits_while_another_sidecar_is_creating_but_not_for_ever() {
    let mut harness = Harness::new();
    harness.hear(peer("mine:1", 1), Present);
    let mut waited = 0;
    while harness.ledger.poll(harness.now).is_none() {
        // An empty list keeps the network below its limit.
        harness.ledger.observe(harness.now, NETWORK, Change::Listed(Default::default()));
        harness.see(peer(&format!("theirs:{waited}"), 1), "other@node2", Present, Phase::Online);
        harness.now += Duration::from_millis(500);
        waited += 1;
    }
    assert_eq!(waited, 7);
}

#[test]
fn a_crowd_is_left_to_the_sidecar_that_is_working_through_it() {
    let mut harness = Harness::with(None, 100);
    let crowd = (0..100).map(|n| peer(&format!("crowd:{n}"), 1));
    for peer in crowd.clone() {
        harness.hear(peer, Present);
    }
    for peer in crowd {
        harness.see(peer, "other@node2", Present, Phase::Online);
        harness.now += Duration::from_millis(300);
        assert!(harness.ledger.poll(harness.now).is_none());
    }
}

#[test]
fn creates_start_one_at_a_time_and_double_while_they_succeed() {
    let mut harness = Harness::with(None, 100);
    for n in 0..20 {
        harness.hear(peer(&format!("crowd:{n}"), 1), Present);
    }
    let (first, _) = harness.next_write().unwrap();
    assert_eq!(harness.ledger.deadline(harness.now), Some(harness.now + Duration::from_secs(2)));
    harness.hear(peer("old:1", 1), Present).see(peer("old:1", 1), "other@node2", Lost, Phase::Suspect);
    assert_eq!(harness.next(), Some((Action::Claim, 0)));

    // Its success makes this sidecar the only observer, and so first in turn for the rest.
    let mut open = vec![first];
    for expected in [1, 2, 4, 8, 4] {
        for write in open {
            let object = harness.object(peer(&write.spec.as_ref().unwrap().id, 1), "me@node1", Present, Phase::Online);
            harness.ledger.finish(harness.now, &write, Outcome::Written(object.into()));
        }
        open = std::iter::from_fn(|| harness.ledger.poll(harness.now)).collect();
        assert_eq!(open.len(), expected);
    }
}

#[test]
fn a_flapping_peer_is_slowed_to_one_write_in_two_seconds() {
    let mut harness = Harness::new();
    let start = harness.now;
    for session in 0..40 {
        let (write, _) = harness.hear(peer("a:b", session), Present).next_write().unwrap();
        let object = harness.object(peer("a:b", session), "me@node1", Present, Phase::Online);
        harness.ledger.finish(harness.now, &write, Outcome::Written(object.into()));
    }
    assert_eq!((harness.now - start).as_secs(), 60);
}

/// Answers each write at once for `seconds`, at 50 a second, and returns the ids of the peers that they were for.
fn serve(harness: &mut Harness, seconds: u64, mut answer: impl FnMut(&mut Harness, &Write) -> Outcome) -> Vec<String> {
    let mut written = Vec::new();
    for _ in 0..seconds * 50 {
        harness.now += Duration::from_millis(20);
        let Some(write) = harness.ledger.poll(harness.now) else { continue };
        let outcome = answer(harness, &write);
        harness.ledger.finish(harness.now, &write, outcome);
        written.push(write.spec.unwrap().id);
    }
    written
}

/// What an API server answers that stores a write without its session.
fn store_without_session(harness: &mut Harness, write: &Write) -> Outcome {
    let presence = if let Action::Mark(presence) = write.action { presence } else { Present };
    let mut object = harness.object(peer(&write.spec.as_ref().unwrap().id, 1), "me@node1", presence, Phase::Online);
    object.spec.session = None;
    Outcome::Written(object.into())
}

#[test]
fn a_write_that_is_altered_is_named_and_not_repeated_until_something_changes() {
    let mut harness = Harness::new();
    harness.hear(peer("a:b", 1), Present);
    assert_eq!(serve(&mut harness, 600, store_without_session).len(), 1);
    let (_, retry) = harness.ledger.retries().next().unwrap();
    assert_eq!((retry.cause(), retry.message()), (Cause::Altered, "spec.session"));

    let name = object_name("announce", NETWORK, "a:b");
    harness.ledger.observe(harness.now, NETWORK, Change::Listed([name].into()));
    assert_eq!(serve(&mut harness, 60, store_without_session).len(), 1, "the CRD may have been upgraded");
    harness.ledger.observe(harness.now, NETWORK, Change::Listed(Default::default()));
    assert_eq!(serve(&mut harness, 60, store_without_session).len(), 1, "the object has been deleted");
    assert_eq!(harness.hear(peer("a:b", 1), Departed).next(), Some((Action::Mark(Departed), 0)));
}

#[test]
fn refused_peers_back_off_and_delay_no_other() {
    let mut harness = Harness::with(None, 10_000);
    let refuse_guests = |harness: &mut Harness, write: &Write| {
        let id = &write.spec.as_ref().unwrap().id;
        if id.starts_with("guest") {
            return Outcome::Failed(Error::Forbidden("no guests".into()));
        }
        Outcome::Written(harness.object(peer(id, 1), "me@node1", Present, Phase::Online).into())
    };
    for n in 0..1000 {
        harness.hear(peer(&format!("guest:{n}"), 1), Present);
    }
    serve(&mut harness, 30, refuse_guests);
    assert!(serve(&mut harness, 10, refuse_guests).len() <= 110);
    for n in 0..30 {
        harness.hear(peer(&format!("cam:{n}"), 1), Present);
    }
    let written = serve(&mut harness, 1, refuse_guests);
    assert_eq!(written.iter().filter(|id| id.starts_with("cam")).count(), 30);

    harness.ledger.hear_all(harness.now, std::iter::empty());
    assert_eq!(harness.ledger.retries().count(), 0, "a peer that has gone is forgotten");
}

#[test]
fn neither_flapping_peers_nor_a_host_that_invents_them_keep_a_newcomer_out() {
    let mut harness = Harness::with(None, 10_000);
    let at = |id: &str, host: u8| {
        let mut peer = peer(id, 1);
        peer.addresses = vec![[10, 0, 0, host].into()];
        peer
    };
    for n in 0..300 {
        harness.see(peer(&format!("flaps:{n}"), 1), "me@node1", Present, Phase::Online);
        harness.hear(peer(&format!("flaps:{n}"), 2), Present);
    }
    for n in 0..3000 {
        harness.hear(at(&format!("invented:{n}"), 66), Present);
    }
    let mut session = 2u8;
    let mut store_and_flap = |harness: &mut Harness, write: &Write| {
        let spec = write.spec.clone().unwrap();
        let mut object = harness.object(peer(&spec.id, 1), "me@node1", Present, Phase::Online);
        if spec.id.starts_with("flaps") {
            session = session.wrapping_add(1);
            harness.hear(peer(&spec.id, session), Present);
        }
        let observer = object.spec.observer.take();
        object.spec = spec;
        object.spec.observer = observer;
        Outcome::Written(object.into())
    };
    serve(&mut harness, 5, &mut store_and_flap);
    harness.hear(at("cam:real", 7), Present);
    let written = serve(&mut harness, 12, &mut store_and_flap);
    assert!(written.contains(&"cam:real".to_owned()));
    let flapping: std::collections::HashSet<_> = written.iter().filter(|id| id.starts_with("flaps")).collect();
    assert_eq!(flapping.len(), 300, "each flapping peer has its turn too");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

    #[test]
    fn one_observer_goes_at_once_and_every_turn_fits_in_the_suspect_period(name in "[a-z]{8}", count in 1..40usize) {
        let observers: Vec<String> = (0..count).map(|n| format!("sidecar-{n}")).collect();
        let turn = |me: &str| rules::turn(me, &name, observers.iter().map(String::as_str));
        let mut turns: Vec<Duration> = observers.iter().map(|me| turn(me)).chain([turn("newcomer")]).collect();
        turns.sort();
        prop_assert!(turns[0].is_zero() && turns[1] >= Duration::from_millis(100));
        prop_assert!(turns[count] < Duration::from_millis(700));
    }

    #[test]
    fn whatever_came_before_one_write_settles_a_heard_peer(
        steps in prop::collection::vec((0..5usize, 0..3usize, 0..2u8, 0..5u64), 0..30),
    ) {
        let mut harness = Harness::new();
        for (source, presence, session, pause) in steps {
            let peer = peer("a:b", session);
            let presence = [Present, Lost, Departed][presence];
            match source {
                0 => harness.hear(peer, presence),
                1 => harness.see(peer, "me@node1", presence, Phase::Online),
                2 => harness.see(peer, "other@node2", presence, Phase::Unknown),
                3 => harness.see(peer, "other@node2", Lost, Phase::Suspect),
                _ => {
                    harness.ledger.observe(harness.now, NETWORK, Change::Listed(Default::default()));
                    &mut harness
                }
            };
            harness.pass(pause);
            if let Some(write) = harness.ledger.poll(harness.now) {
                harness.ledger.finish(harness.now, &write, Outcome::Failed(Error::Unavailable(String::new())));
            }
        }
        let (write, _) = harness.hear(peer("a:b", 9), Present).next_write().unwrap();
        prop_assert_eq!(write.spec.clone().unwrap().session, Some("9".to_owned()));
        let object = harness.object(peer("a:b", 9), "me@node1", Present, Phase::Online);
        harness.ledger.finish(harness.now, &write, Outcome::Written(object.into()));
        prop_assert_eq!((harness.next(), harness.ledger.observed(), harness.ledger.backlog()), (None, 1, 0));
    }
}
