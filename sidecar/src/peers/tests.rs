//! Senders that claim one id, with and without stored PeerNodes.

use std::collections::BTreeMap;

use lanyard_cluster::Change;
use lanyard_crds::names::object_name;
use lanyard_crds::{PeerNode, Presence};
use lanyard_discovery::{Peer, PeerEvent, PeerId, SenderKey, Service};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{PresentPeers, Sighting, spec};

const NETWORK: &str = "10.0.0.0/24";
const ID: &str = "cam";

/// The camera at 10.0.0.`host`, under the id `row`.
fn camera(row: &str, host: u8) -> Peer {
    let mut peer = Peer::new("test", PeerId::new(row), ID.into());
    peer.addresses = vec![[10, 0, 0, host].into()];
    peer.services = vec![Service::tcp("rtsp", 554)];
    peer.sender = Some(SenderKey::new([10, 0, 0, host], 554));
    if row != ID {
        peer.shared_id = Some(PeerId::new(ID));
    }
    peer
}

fn own(host: u8) -> String {
    format!("{ID}@10.0.0.{host}:554")
}

/// The table, and what a follower of its changes believes: the host of each id.
#[derive(Default)]
struct Harness {
    peers: PresentPeers,
    followed: BTreeMap<String, u8>,
}

impl Harness {
    /// A sidecar whose cluster has these objects, each with its id and its host.
    fn with_objects(objects: &[(&str, u8)]) -> Self {
        let mut harness = Self::default();
        harness.list(objects);
        harness
    }

    fn list(&mut self, objects: &[(&str, u8)]) {
        for &(id, host) in objects {
            self.store(id, host, Presence::Present);
        }
        self.observe(Change::Listed(objects.iter().map(|(id, _)| object_name("test", NETWORK, id)).collect()));
    }

    fn store(&mut self, id: &str, host: u8, presence: Presence) {
        let mut object = PeerNode::new(&object_name("test", NETWORK, id), spec::describe(&camera(id, host), NETWORK));
        object.spec.presence = presence;
        self.observe(Change::Applied(object));
    }

    fn observe(&mut self, change: Change<PeerNode>) {
        let changes = self.peers.observe(NETWORK.parse().unwrap(), NETWORK, &change);
        self.follow(changes);
    }

    fn hear(&mut self, event: PeerEvent) {
        let changes = self.peers.hear(NETWORK.parse().unwrap(), "test", event);
        self.follow(changes);
    }

    /// Hears the cameras as an engine reports them, which gives the plain row to the first.
    fn hear_cameras(&mut self, hosts: &[u8]) {
        for (place, &host) in hosts.iter().enumerate() {
            let row = if place == 0 { ID.to_owned() } else { own(host) };
            self.hear(PeerEvent::Present(camera(&row, host).into()));
        }
    }

    fn follow(&mut self, changes: Vec<Sighting>) {
        let entry = |peer: &Peer| {
            let host = peer.addresses[0].to_string().rsplit('.').next().unwrap().parse::<u8>().unwrap();
            (peer.id.to_string(), host)
        };
        for Sighting { peer, presence, .. } in changes {
            if presence == Presence::Present {
                self.followed.extend([entry(&peer)]);
            } else {
                assert!(self.followed.remove(peer.id.as_str()).is_some());
            }
        }
        let all: BTreeMap<_, _> = self.peers.all().iter().map(|sighting| entry(&sighting.peer)).collect();
        assert_eq!((all.len(), &all), (self.peers.len(), &self.followed));
    }

    fn keeper(&self) -> Option<u8> {
        self.followed.get(ID).copied()
    }
}

#[test]
fn without_a_cluster_the_lowest_key_keeps_the_id_and_nobody_inherits_it() {
    for hosts in [[4, 9], [9, 4]] {
        let mut harness = Harness::default();
        harness.hear_cameras(&hosts);
        assert_eq!(harness.followed, [(ID.to_owned(), 4), (own(9), 9)].into());
        let row = if hosts[0] == 4 { ID.to_owned() } else { own(4) };
        harness.hear(PeerEvent::Lost(PeerId::new(&row)));
        assert_eq!(harness.followed, [(own(9), 9)].into());
    }
}

#[test]
fn the_sender_that_the_object_describes_keeps_it_whichever_is_heard_first_and_however_late_the_list_is() {
    for hosts in [[4, 9], [9, 4]] {
        let mut listed_first = Harness::with_objects(&[(ID, 9)]);
        listed_first.hear_cameras(&hosts);
        let mut listed_late = Harness::default();
        listed_late.hear_cameras(&hosts);
        listed_late.list(&[(ID, 9)]);
        assert_eq!(listed_first.followed, [(ID.to_owned(), 9), (own(4), 4)].into());
        assert_eq!(listed_late.followed, listed_first.followed);
    }
}

#[test]
fn a_sender_has_its_own_id_for_as_long_as_its_own_object_lasts() {
    let mut harness = Harness::with_objects(&[(ID, 9), (&own(4), 4)]);
    harness.hear_cameras(&[4]);
    harness.store(ID, 9, Presence::Departed);
    assert_eq!(harness.followed, [(own(4), 4)].into());
    let name = object_name("test", NETWORK, &own(4));
    harness.observe(Change::Deleted(kube::api::ObjectMeta { name: Some(name), ..Default::default() }));
    assert_eq!(harness.followed, [(ID.to_owned(), 4)].into());
}

#[test]
fn a_keeper_that_moves_keeps_the_id() {
    let mut harness = Harness::with_objects(&[(ID, 9), (&own(4), 4)]);
    harness.hear_cameras(&[4, 9]);
    harness.hear(PeerEvent::Present(camera(&own(9), 20).into()));
    assert_eq!(harness.followed, [(ID.to_owned(), 20), (own(4), 4)].into());
}

#[test]
fn a_pod_inherits_the_id_of_the_pod_that_it_replaces() {
    let mut harness = Harness::with_objects(&[(ID, 9), (&own(4), 4)]);
    let mut pod = camera(ID, 4);
    pod.attributes.insert(spec::POD_ATTRIBUTE.into(), "media/new".into());
    harness.hear(PeerEvent::Present(pod.into()));
    assert_eq!(harness.keeper(), None);
    harness.store(ID, 9, Presence::Departed);
    assert_eq!(harness.keeper(), Some(4));
    harness.store(ID, 4, Presence::Present);
    assert_eq!(harness.keeper(), Some(4));
}

#[test]
fn a_name_that_only_looks_as_if_it_had_a_key_is_left_alone() {
    let mut harness = Harness::with_objects(&[(&own(7), 7)]);
    let mut lookalike = camera(&own(7), 7);
    lookalike.shared_id = None;
    harness.hear(PeerEvent::Present(lookalike.into()));
    harness.hear_cameras(&[4]);
    assert_eq!(harness.followed, [(ID.to_owned(), 4), (own(7), 7)].into());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), ..ProptestConfig::default() })]

    #[test]
    fn sidecars_that_hear_the_same_senders_in_any_order_agree(
        hosts in Just(vec![1u8, 2, 3, 4]).prop_shuffle(),
        described in 0..6u8,
        set_apart in prop::collection::btree_set(1..6u8, 0..4),
    ) {
        let ids: Vec<String> = set_apart.iter().map(|&host| own(host)).collect();
        let objects: Vec<(&str, u8)> = ids.iter().map(String::as_str).zip(set_apart).chain([(ID, described)]).collect();
        let mut one = Harness::with_objects(&objects);
        one.hear_cameras(&[1, 2, 3, 4]);
        let mut other = Harness::default();
        other.hear_cameras(&hosts);
        other.list(&objects);
        prop_assert_eq!(one.followed, other.followed);
    }
}
