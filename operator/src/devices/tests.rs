use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use lanyard_cluster::{Change, Error};
use lanyard_crds::matching::Matcher;
use lanyard_crds::{CONFLICT, Device, DeviceStatus, LABEL_CONFLICT, PeerNode, READY, labels};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, from_value, json};

use super::anchors::Anchors;
use super::record::{MAX_CANDIDATES, Name};
use super::{Devices, Served};
use crate::fixtures::{later, written};
use crate::reconcile::{Kind, Reconciler};
use crate::replacement::Replacement;
use crate::time::Now;

/// A reconciler, and the objects as its writes have left them.
struct Harness {
    reconciler: Devices,
    now: Now,
    devices: BTreeMap<String, Device>,
    peers: BTreeMap<String, PeerNode>,
    events: Vec<&'static str>,
}

/// A PeerNode of the object name `name`, which is `<protocol>-<instance>`, at 10.0.0.`host`.
fn peer(name: &str, host: u8, is_ready: bool) -> PeerNode {
    let (protocol, instance) = name.split_once('-').unwrap();
    let spec = json!({
        "protocol": protocol, "id": name, "name": format!("{protocol}:{instance}"),
        "addresses": [format!("10.0.0.{host}")], "attributes": {"serial": instance},
    });
    let status = json!({"site": "lab", "phase": if is_ready { "Online" } else { "Offline" }});
    from_value(json!({"metadata": {"name": name}, "spec": spec, "status": status})).unwrap()
}

impl Harness {
    fn new() -> Self {
        let reconciler = Devices::new("z".parse().unwrap());
        let mut harness =
            Self { reconciler, now: Now::read(), devices: BTreeMap::new(), peers: BTreeMap::new(), events: Vec::new() };
        harness.restart();
        harness
    }

    /// Replaces the reconciler with one that has just listed the objects.
    fn restart(&mut self) -> &mut Self {
        self.reconciler = Devices::new("z".parse().unwrap());
        for peer in self.peers.clone().into_values() {
            self.put_peer(peer);
        }
        for device in self.devices.clone().into_values() {
            self.put_device(device);
        }
        self.reconciler.observe(self.now.instant, Change::Listed(self.devices.keys().cloned().collect()));
        self.reconciler.peers_are_synced = true;
        self
    }

    fn put_peer(&mut self, peer: PeerNode) {
        let replacement = Replacement { name: peer.name_any().into(), old: None, new: Some(Arc::new(peer.clone())) };
        self.reconciler.replace_peer(self.now.instant, &replacement);
        self.peers.insert(peer.name_any(), peer);
    }

    fn put_device(&mut self, device: Device) {
        self.reconciler.observe(self.now.instant, Change::Applied(device.clone()));
        self.devices.insert(device.name_any(), device);
    }

    /// Changes a peer's address and phase, and keeps its labels.
    fn hear(&mut self, name: &str, host: u8, is_ready: bool) -> &mut Self {
        let mut new = peer(name, host, is_ready);
        if let Some(old) = self.peers.get(name) {
            new.metadata = old.metadata.clone();
        }
        self.put_peer(new);
        self
    }

    fn forget(&mut self, name: &str) -> &mut Self {
        self.peers.remove(name);
        self.reconciler.replace_peer(self.now.instant, &Replacement { name: name.into(), old: None, new: None });
        self
    }

    fn label(&mut self, name: &str, key: &str, value: &str) -> &mut Self {
        let mut peer = self.peers[name].clone();
        peer.labels_mut().insert(key.into(), value.into());
        self.put_peer(peer);
        self
    }

    fn declare(&mut self, name: &str, entries: Value, labels: Value) -> &mut Self {
        let status = self.devices.get(name).and_then(|old| old.status.clone());
        let device =
            json!({"metadata": {"name": name, "labels": labels}, "spec": {"match": entries}, "status": status});
        self.put_device(from_value(device).unwrap());
        self
    }

    fn delete(&mut self, name: &str) -> &mut Self {
        if let Some(device) = self.devices.remove(name) {
            self.reconciler.observe(self.now.instant, Change::Deleted(device.metadata));
        }
        self
    }

    /// Lets a second pass, makes every write that is due, and returns how many were for Devices and for peers.
    fn settle(&mut self) -> (usize, usize) {
        self.now = later(self.now, 1);
        let mut writes = (0, 0);
        while let Some((key, _)) = self.reconciler.pop_due(self.now.instant) {
            let Some(write) = self.reconciler.plan(self.now, &key).pop() else { continue };
            self.events.extend(write.notices.iter().map(|notice| notice.reason));
            if key.kind == Kind::Device {
                writes.0 += 1;
                self.put_device(written(self.devices.get(&*key.name), &write).unwrap());
            } else {
                writes.1 += 1;
                self.put_peer(written(self.peers.get(&*key.name), &write).unwrap());
            }
            assert!(writes.0 + writes.1 < 1000, "the writes do not end");
        }
        writes
    }

    fn status(&self, device: &str) -> &DeviceStatus {
        self.devices[device].status.as_ref().unwrap()
    }

    fn reason(&self, device: &str, kind: &str) -> &str {
        &self.status(device).condition(kind).unwrap().reason
    }

    fn labels(&self, peer: &str) -> Value {
        json!(self.peers[peer].labels())
    }
}

#[test]
fn a_join_costs_one_write_for_each_and_a_return_none_for_the_peer() {
    let mut harness = Harness::new();
    harness.declare("wide", json!([{"attributes": {"serial": "X1"}}]), json!({"owner": "news"})).settle();
    assert_eq!((harness.reason("wide", READY), &*harness.status("wide").dns_name), ("NeverSeen", "wide.z"));

    harness.put_peer(PeerNode { status: None, ..peer("onvif-x1", 41, true) });
    assert_eq!(harness.settle(), (0, 0));
    assert_eq!(harness.hear("onvif-x1", 41, true).settle(), (1, 1));
    assert_eq!(harness.labels("onvif-x1"), json!({"lanyard.dev/device": "wide", "owner": "news"}));
    assert_eq!(harness.hear("onvif-x10", 42, true).settle(), (0, 0));
    assert_eq!(harness.restart().settle(), (0, 0));

    assert_eq!(harness.hear("onvif-x1", 41, false).settle(), (1, 0));
    assert_eq!((harness.reason("wide", READY), &*harness.status("wide").peer), ("PeerOffline", ""));
    assert_eq!(harness.status("wide").last_ready_time, Some(harness.now.stamp()));
    assert_eq!(harness.hear("onvif-x1", 43, true).settle(), (1, 0));
    harness.forget("onvif-x1").settle();
    assert_eq!((harness.reason("wide", READY), &*harness.status("wide").address), ("NoPeer", "10.0.0.43"));
    assert_eq!(harness.events, ["Ready", "Down", "Ready", "AddressChanged", "Down"]);
}

#[test]
fn the_machine_that_it_has_stays_while_it_is_ready_and_a_spare_then_takes_over() {
    let mut harness = Harness::new();
    harness.declare("wide", json!([{"name": "main"}, {"name": "spare"}]), json!({}));
    harness.hear("onvif-spare", 42, true).hear("onvif-main", 41, true).settle();
    assert_eq!(harness.status("wide").peers, ["onvif-main"]);
    assert!(harness.status("wide").condition(CONFLICT).unwrap().message.contains("onvif:spare at 10.0.0.42"));

    harness.hear("onvif-main", 41, false).settle();
    harness.hear("onvif-main", 41, true).restart().settle();
    assert_eq!(harness.status("wide").peers, ["onvif-spare"]);
    assert_eq!(harness.labels("onvif-main"), json!({}));
    assert_eq!(harness.events, ["Ready", "Conflict", "Replaced", "AddressChanged", "Conflict"]);

    for device in harness.devices.values_mut() {
        device.status = None;
    }
    harness.restart().settle();
    assert_eq!(harness.status("wide").peers, ["onvif-spare"], "a backup has no statuses");
}

#[test]
fn a_spare_at_the_same_address_replaces_the_old_peer() {
    let mut harness = Harness::new();
    harness.declare("wide", json!([{"cidr": "10.0.0.41"}]), json!({})).hear("onvif-old", 41, true).settle();
    harness.hear("onvif-old", 41, false).hear("onvif-new", 41, true).settle();
    assert_eq!(harness.status("wide").peers, ["onvif-new"]);
    assert_eq!(harness.events, ["Ready", "Replaced"]);
}

#[test]
fn one_camera_with_two_protocols_is_one_machine_also_while_it_moves() {
    let mut harness = Harness::new();
    harness.declare("wide", json!([{"protocol": "onvif"}, {"protocol": "mdns"}]), json!({}));
    harness.hear("mdns-a", 41, true).settle();
    harness.hear("onvif-a", 41, true).settle();
    assert_eq!(harness.status("wide").peers, ["onvif-a", "mdns-a"]);
    harness.hear("onvif-a", 50, true).settle();
    harness.hear("mdns-a", 50, true).settle();
    harness.hear("onvif-a", 50, false).settle();
    assert_eq!(harness.status("wide").peers, ["mdns-a", "onvif-a"]);
    assert_eq!(harness.events, ["Ready", "AddressChanged"]);

    harness.hear("onvif-a", 50, true).settle();
    harness.hear("mdns-a", 60, true).settle();
    harness.now = later(harness.now, 30);
    harness.settle();
    assert!(harness.status("wide").holds(CONFLICT), "they have turned out to be two machines");
}

#[test]
fn a_shared_spare_goes_to_the_device_that_is_down() {
    let mut harness = Harness::new();
    for name in ["a", "b"] {
        harness.declare(name, json!([{"name": name}, {"name": "spare"}]), json!({}));
    }
    harness.hear("cam-a", 1, true).hear("cam-b", 2, true).hear("cam-spare", 3, true).settle();
    harness.hear("cam-b", 2, false).settle();
    harness.hear("cam-a", 1, false).settle();
    assert_eq!((harness.reason("a", READY), &*harness.status("b").peer), ("PeerTaken", "cam-spare"));
    harness.delete("b").settle();
    assert_eq!(harness.labels("cam-spare"), json!({"lanyard.dev/device": "a"}));
}

#[test]
fn of_devices_that_are_declared_together_the_narrower_gets_the_peer() {
    let mut harness = Harness::new();
    harness.hear("cam-1", 1, true).hear("cam-2", 2, true).settle();
    harness.declare("any", json!([{"cidr": "10.0.0.0/24"}]), json!({}));
    harness.declare("first", json!([{"name": "cam:1"}]), json!({})).settle();
    assert_eq!((&*harness.status("first").peer, &*harness.status("any").peer), ("cam-1", "cam-2"));
}

#[test]
fn deleting_a_device_takes_away_just_what_it_gave() {
    let mut harness = Harness::new();
    let entries = json!([{"name": "a"}]);
    harness.hear("cam-a", 1, true).label("cam-a", "owner", "news").label("cam-a", "rack", "c1");
    let given = json!({
        "owner": "news", "rack": "b4", "lens": "wide", "old": "1", "later": "1", "lanyard.dev/site": "elsewhere",
        "app.kubernetes.io/instance": "inventory", "kustomize.toolkit.fluxcd.io/name": "inventory",
    });
    harness.declare("wide", entries.clone(), given).settle();
    assert!(harness.status("wide").holds(LABEL_CONFLICT));
    harness.declare("wide", entries, json!({"owner": "news", "lens": "long", "later": "1"})).settle();
    let expected = json!({"lanyard.dev/device": "wide", "owner": "news", "rack": "c1", "lens": "long", "later": "1"});
    assert_eq!((harness.labels("cam-a"), harness.status("wide").holds(LABEL_CONFLICT)), (expected, false));

    harness.label("cam-a", "later", "mine").settle();
    harness.delete("wide").restart().settle();
    assert_eq!(harness.labels("cam-a"), json!({"owner": "news", "rack": "c1", "later": "mine"}));
    assert!(harness.peers["cam-a"].annotations().is_empty());
}

#[test]
fn a_match_that_is_too_broad_says_so_and_keeps_its_peer() {
    let mut harness = Harness::new();
    harness.declare("all", json!([{"name": "*"}]), json!({})).hear("cam-z", 1, true).settle();
    for n in 0..2 * MAX_CANDIDATES {
        harness.hear(&format!("cam-{n}"), 2, true);
    }
    assert_eq!(harness.settle(), (1, 0));
    harness.restart().settle();
    assert_eq!((harness.reason("all", CONFLICT), &*harness.status("all").peer), ("TooManyMatches", "cam-z"));
}

#[test]
fn a_device_is_served_only_while_the_peer_in_its_status_is_ready() {
    let mut harness = Harness::new();
    harness.declare("wide", json!([{"name": "a"}]), json!({})).hear("cam-a", 1, true).settle();
    assert!(matches!(harness.reconciler.take_served()[..], [(_, Served::By(_))]));
    assert!(matches!(harness.hear("cam-a", 1, false).reconciler.take_served()[..], [(_, Served::Down)]));
    assert!(harness.hear("cam-b", 2, true).reconciler.take_served().is_empty());
    assert!(matches!(harness.delete("wide").reconciler.take_served()[..], [(_, Served::Deleted)]));
}

#[test]
fn dns_waits_for_the_list_but_not_for_one_that_cannot_come() {
    let now = Now::read();
    for (error, seconds) in [(Error::MissingCrds, 0), (Error::Unavailable(String::new()), 10)] {
        let mut devices = Devices::new("z".parse().unwrap());
        assert!(devices.holds_up_dns(later(now, 60).instant));
        devices.observe(now.instant, Change::Failed(error));
        assert_eq!((0..60).find(|&second| !devices.holds_up_dns(later(now, second).instant)), Some(seconds));
    }
}

fn matchers(entries: impl IntoIterator<Item = Value>) -> Vec<(Name, Matcher)> {
    let matcher = |entry| Matcher::new(&from_value(entry).unwrap()).unwrap();
    entries.into_iter().enumerate().map(|(n, entry)| (n.to_string().into(), matcher(entry))).collect()
}

#[test]
fn a_peer_is_tried_against_its_own_device_alone() {
    let forms: [fn(u8) -> Value; 4] = [
        |n| json!({"protocol": "onvif", "site": "lab", "attributes": {"serial": format!("X{n}")}}),
        |n| json!({"protocol": "onvif", "cidr": format!("10.0.0.{n}")}),
        |n| json!({"name": format!("onvif:*x{n}"), "cidr": "10.0.0.0/8"}),
        |n| json!({"id": format!("*-X{n}"), "name": "*"}),
    ];
    for form in forms {
        let all = matchers((0..250).map(form));
        let anchors = Anchors::new(all.iter().map(|(name, matcher)| (name, matcher)));
        assert_eq!(Vec::from_iter(anchors.devices_for(&peer("onvif-x12", 12, true))), [&Name::from("12")]);
    }
}

fn entries() -> impl Strategy<Value = Value> {
    prop_oneof![
        "[ab*:mÉ ]{1,4}".prop_map(|name| json!({"name": name})),
        ("[ab*]{0,3}", "[mo*]").prop_map(|(serial, kind)| json!({"attributes": {"serial": serial}, "protocol": kind})),
        (0..4u8, 29..33u8).prop_map(|(host, length)| json!({"cidr": format!("10.0.0.{host}/{length}")})),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), ..ProptestConfig::default() })]

    #[test]
    fn the_anchors_overlook_no_match(
        entries in prop::collection::vec(entries(), 1..20),
        name in "[mo]-[abé ]{0,3}",
        host in 0..4u8,
    ) {
        let all = matchers(entries);
        let anchors = Anchors::new(all.iter().map(|(name, matcher)| (name, matcher)));
        let peer = peer(&name, host, true);
        for (device, matcher) in &all {
            prop_assert!(!matcher.matches(&peer) || anchors.devices_for(&peer).contains(device), "{matcher:?}");
        }
    }

    #[test]
    fn whatever_happens_a_peer_has_one_device_and_no_device_is_down_beside_a_free_peer(
        steps in prop::collection::vec(
            (0..8, "[mo]-[ab]{1,2}", 0..4u8, "[xyz]", prop::collection::vec(entries(), 1..3), any::<bool>()),
            1..40,
        ),
    ) {
        let mut harness = Harness::new();
        for (action, peer, host, device, entries, is_settled) in steps {
            match action {
                0..=2 => harness.hear(&peer, host, action != 0),
                3 => harness.forget(&peer),
                4 | 5 => harness.declare(&device, json!(entries), json!({"of": device})),
                6 => harness.delete(&device),
                _ => harness.restart(),
            };
            if is_settled {
                harness.settle();
            }
        }
        harness.settle();
        // A machine that may have been moving has had the time to.
        harness.now = later(harness.now, 30);
        harness.settle();

        let mut held = HashSet::new();
        for (name, device) in &harness.devices {
            let matches = |peer: &PeerNode| device.spec.matches.iter().flat_map(Matcher::new).any(|it| it.matches(peer));
            for peer in &harness.status(name).peers {
                prop_assert!(held.insert(peer) && matches(&harness.peers[peer]));
                prop_assert_eq!(harness.labels(peer), json!({"lanyard.dev/device": name, "of": name}));
            }
            let is_free = |peer: &PeerNode| peer.is_ready() && !peer.labels().contains_key(labels::DEVICE);
            prop_assert!(device.is_ready() || !harness.peers.values().any(|peer| is_free(peer) && matches(peer)));
        }
        for (name, peer) in &harness.peers {
            prop_assert!(held.contains(name) || peer.labels().is_empty());
        }
        prop_assert_eq!(harness.restart().settle(), (0, 0));
    }
}
