use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_cluster::Change;
use lanyard_crds::{Observer, PeerNode, Phase, Presence, Site, labels, names};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::plan::label_changes;
use super::{Index, Input};
use crate::fixtures::{PERIODS, later, peer, written};
use crate::reconcile::{Kind, Reconciler};
use crate::time::Now;

/// An index of an empty cluster, whose watches have all delivered their first list.
fn synced() -> Index {
    let mut index = Index::new("z".parse().unwrap(), PERIODS);
    let now = Instant::now();
    index.observe(now, Input::Peer(Change::Listed(HashSet::new()).into()));
    index.observe(now, Input::Site(Change::Listed(HashSet::new()).into()));
    index.observe(now, Input::Node(Change::Listed(HashSet::new()).into()));
    index.observe(now, Input::Lease(Change::Listed(HashSet::new()).into()));
    index
}

fn apply(index: &mut Index, object: PeerNode) {
    index.observe(Instant::now(), Input::Peer(Change::Applied(object).into()));
}

fn settle(index: &mut Index) -> usize {
    settle_at(index, Now::read())
}

/// Feeds each planned PeerNode write back in, and returns how many there were.
fn settle_at(index: &mut Index, now: Now) -> usize {
    let mut writes = 0;
    while let Some((key, _)) = index.pop_due(now.instant) {
        let Some(write) = index.plan(now, &key).into_iter().next().filter(|_| key.kind == Kind::PeerNode) else {
            continue;
        };
        let object = written(Some(&*index.peers[&key.name].object), &write).unwrap();
        writes += 1;
        index.observe(now.instant, Input::Peer(Change::Applied(object).into()));
    }
    writes
}

fn dns_name(index: &Index, object: &PeerNode) -> String {
    index.peers[object.name_any().as_str()].object.status.as_ref().unwrap().dns_name.clone()
}

#[test]
fn a_labelled_newcomer_costs_one_write_and_rest_costs_none() {
    let mut index = synced();
    let mut object = peer("a:b");
    object.metadata.labels = Some(labels::for_peer(&object.spec, "local"));
    apply(&mut index, object);
    assert_eq!(settle(&mut index), 1);
    index.do_chores(Instant::now());
    assert_eq!(settle(&mut index), 0);
}

#[test]
fn only_lanyards_own_labels_are_corrected() {
    let mut object = peer("a:b");
    let labels = ["role.lanyard.dev/sink", "role.lanyard.dev/mine", "lanyard.dev/mine", "team", "lanyard.dev/site"];
    object.metadata.labels = Some(labels.map(|key| (key.to_owned(), "lab".to_owned())).into());
    let changes = serde_json::json!(label_changes(&object, "lab"));
    let expected = serde_json::json!({
        "lanyard.dev/protocol": "static",
        "role.lanyard.dev/sink": null,
        "role.lanyard.dev/source": "true",
    });
    assert_eq!(changes, expected);
}

#[test]
fn a_new_leader_leaves_a_name_with_its_holder_when_ages_tie() {
    let mut first = synced();
    let mut second = synced();
    let holder = peer("cam:a");
    let rival = peer("CAM:A");
    apply(&mut first, holder.clone());
    apply(&mut first, rival.clone());
    settle(&mut first);
    for object in [&rival, &holder] {
        apply(&mut second, (*first.peers[object.name_any().as_str()].object).clone());
    }
    assert_eq!((settle(&mut second), dns_name(&second, &holder).as_str()), (0, "a.cam.local.z"));
}

/// A stalled etcd reports no error, and delays other sidecars' claims to a lost peer. An Offline status that was sent
/// during the stall could be stored before those claims.
#[test]
fn a_loss_becomes_offline_only_if_the_api_server_could_take_a_claim() {
    // Each case has the seconds after the loss at which a Lease is renewed, and the second when the peer is Offline.
    for (renewals, expected) in [(&[0, 2, 4][..], Some(2)), (&[1, 3], Some(2)), (&[0, 3], Some(3)), (&[0], None)] {
        let mut index = synced();
        let mut object = peer("a:b");
        let start = Now::read();
        object.spec.presence = Presence::Lost;
        object.status.get_or_insert_default().phase = Some(Phase::Online);
        object.spec.observer = Some(Observer::new("sidecar", None));
        object.metadata.labels = Some(labels::for_peer(&object.spec, "local"));
        index.observe(start.instant, Input::Peer(Change::Applied(object).into()));
        let is_offline_at = |second: &u64| {
            let now = later(start, *second);
            if renewals.contains(second) {
                index.observe(now.instant, Input::Lease(Change::Applied(Lease::default()).into()));
            }
            settle_at(&mut index, now);
            index.peers().all(|(_, object)| object.status.as_ref().unwrap().phase == Some(Phase::Offline))
        };
        assert_eq!((0..30).find(is_offline_at), expected, "{renewals:?}");
    }
}

#[test]
fn a_lost_peer_stays_suspect_while_others_of_its_observer_are_being_claimed() {
    // Each case has the seconds for which claims keep coming, and the second when the last peer is Offline.
    for (claims, expected) in [(0, 2), (6, 8), (60, 17)] {
        let mut index = synced();
        let start = Now::read();
        let observe = |index: &mut Index, now: Now, n: u64, observer: &str, presence| {
            let mut object = peer(&format!("cam:{n}"));
            object.status = index.peers.get(object.name_any().as_str()).and_then(|old| old.object.status.clone());
            object.status.get_or_insert_default().phase.get_or_insert(Phase::Online);
            object.spec.presence = presence;
            object.spec.observer = Some(Observer::new(observer, None));
            index.observe(now.instant, Input::Peer(Change::Applied(object).into()));
        };
        observe(&mut index, start, 0, "deaf", Presence::Lost);
        let last: super::Name = peer("cam:0").name_any().into();
        let is_offline_at = |&second: &u64| {
            let now = later(start, second);
            index.observe(now.instant, Input::Lease(Change::Applied(Lease::default()).into()));
            if second <= claims {
                observe(&mut index, now, second + 1, "deaf", Presence::Lost);
                settle_at(&mut index, now);
                observe(&mut index, now, second + 1, "other", Presence::Present);
            }
            settle_at(&mut index, now);
            !index.peers[&last].object.is_ready()
        };
        assert_eq!((0..100).find(is_offline_at), Some(expected), "{claims}");
    }
}

#[test]
fn sites_get_distinct_ids_by_age_although_no_write_is_stored() {
    let mut index = synced();
    for (name, age) in [("a", 3), ("b", 1), ("c", 2)] {
        let mut site = Site::new(name, Default::default());
        site.metadata.creation_timestamp = Some(Time(Timestamp::from_second(age).unwrap()));
        index.observe(Instant::now(), Input::Site(Change::Applied(site).into()));
    }
    let mut ids = BTreeMap::new();
    while let Some((key, _)) = index.pop_due(Instant::now()) {
        let site = written(Some(&Site::new(&key.name, Default::default())), &index.plan(Now::read(), &key)[0]);
        ids.insert(key.name.to_string(), site.unwrap().status.and_then(|status| status.id));
    }
    assert_eq!(serde_json::json!(ids), serde_json::json!({"a": 3, "b": 1, "c": 2, "local": null}));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), ..ProptestConfig::default() })]

    #[test]
    fn the_oldest_peer_has_the_name_and_no_two_peers_share_one(
        steps in prop::collection::vec((0..6i64, prop::option::of("cam:[aAb]"), any::<bool>()), 1..30),
    ) {
        let mut index = synced();
        let mut alive = BTreeMap::new();
        for (age, name, is_settled) in steps {
            let mut object = peer(&format!("device:{age}"));
            object.metadata.creation_timestamp = Some(Time(Timestamp::from_second(age).unwrap()));
            if let Some(name) = name {
                object.spec.name = name;
                alive.insert(age, object.clone());
                apply(&mut index, object);
            } else {
                alive.remove(&age);
                index.observe(Instant::now(), Input::Peer(Change::Deleted(object.metadata).into()));
            }
            if is_settled {
                settle(&mut index);
            }
        }
        settle(&mut index);

        let mut wanted = HashSet::new();
        let mut given = HashSet::new();
        for object in alive.values() {
            let plain = format!("{}.z", names::peer_name(&object.spec.name, "local"));
            prop_assert_eq!(dns_name(&index, object) == plain, wanted.insert(plain));
            prop_assert!(given.insert(dns_name(&index, object)));
        }
        prop_assert_eq!(index.counts.in_site("local").all as usize, alive.len());
    }
}
