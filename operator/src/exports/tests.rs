//! How endpoints are shared out among slices.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use k8s_openapi::api::discovery::v1::{Endpoint, EndpointSlice};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use lanyard_cluster::Change;
use lanyard_crds::{PeerNode, PeerNodeStatus, Phase};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::{Exports, Input};
use crate::fixtures::{later, peer, written};
use crate::reconcile::Reconciler;
use crate::replacement::Replacement;
use crate::time::Now;

/// One Service that selects every peer, and its slices as they are stored.
struct Harness {
    exports: Exports,
    now: Now,
    peers: BTreeMap<Arc<str>, Arc<PeerNode>>,
    slices: BTreeMap<String, EndpointSlice>,
}

impl Harness {
    fn with_peers(numbers: impl Iterator<Item = u32>) -> Self {
        let exports = Exports { peers_are_synced: true, ..Exports::default() };
        let mut harness = Self { exports, now: Now::read(), peers: BTreeMap::new(), slices: BTreeMap::new() };
        harness.observe(Input::Service(Change::Listed(HashSet::new()).into()));
        harness.observe(Input::Slice(Change::Listed(HashSet::new()).into()));
        harness.set_port_name("video");
        for n in numbers {
            harness.set_peer(n, Some(8000));
        }
        harness.settle(|_| {});
        harness
    }

    fn observe(&mut self, input: Input) {
        self.exports.observe(self.now.instant, input, self.peers.iter());
    }

    fn set_port_name(&mut self, name: &str) {
        self.set_service(json!({"spec": {"ports": [{"name": name, "port": 80}]}}));
    }

    /// Replaces the Service with a plain one that has this merge patch applied.
    fn set_service(&mut self, patch: serde_json::Value) {
        let annotations = json!({"lanyard.dev/peer-selector": "!absent"});
        let mut service = json!({
            "metadata": {"name": "cams", "namespace": "media", "uid": "1", "annotations": annotations},
            "spec": {"ipFamilies": ["IPv4"], "ports": [{"name": "video", "port": 80}]},
        });
        json_patch::merge(&mut service, &patch);
        self.observe(Input::Service(Change::Applied(serde_json::from_value(service).unwrap()).into()));
    }

    /// Gives peer number `n` a port, or with `None`, deletes it.
    fn set_peer(&mut self, n: u32, port: Option<u16>) {
        let mut object = peer(&format!("cam:{n}"));
        let name: Arc<str> = object.name_any().into();
        object.spec.addresses = vec![address(n).into()];
        object.spec.services[0].port = port.unwrap_or_default();
        object.status.insert(PeerNodeStatus::default()).phase = Some(Phase::Online);
        self.replace_peer(name, port.map(|_| Arc::new(object)));
    }

    /// Adds or changes a peer that is `age` seconds old, and whose DNS name is `name` in the zone `z`.
    fn set_named_peer(&mut self, name: &str, host: u32, age: i64, phase: Phase) {
        let mut object = peer(name);
        object.metadata.creation_timestamp = Some(Time(Timestamp::from_second(1000 - age).unwrap()));
        object.spec.addresses = vec![address(host).into()];
        let status = object.status.insert(PeerNodeStatus::default());
        status.phase = Some(phase);
        status.dns_name = format!("{name}.z");
        self.replace_peer(object.name_any().into(), Some(Arc::new(object)));
    }

    /// Each host name, without any hash at its end, and its address.
    fn hostnames(&mut self) -> Vec<String> {
        self.settle(|_| {});
        let endpoints = self.slices.values().flat_map(|slice| &slice.endpoints);
        let describe = |endpoint: &Endpoint| {
            let name = endpoint.hostname.as_deref().unwrap();
            format!("{} {}", name.split_inclusive("--").next().unwrap(), endpoint.addresses[0])
        };
        endpoints.map(describe).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn replace_peer(&mut self, name: Arc<str>, new: Option<Arc<PeerNode>>) {
        let old = match &new {
            Some(new) => self.peers.insert(name.clone(), new.clone()),
            None => self.peers.remove(&name),
        };
        self.exports.replace(self.now.instant, &Replacement { name, old, new });
    }

    /// Makes the writes one at a time, with `check` after each, and returns how many there were.
    fn settle(&mut self, check: impl Fn(&Self)) -> usize {
        let mut writes = 0;
        loop {
            self.now = later(self.now, 1);
            let Some((key, _)) = self.exports.pop_due(self.now.instant) else { return writes };
            let Some(write) = self.exports.plan(self.now, &key).into_iter().next() else { continue };
            writes += 1;
            let old = self.slices.remove(&write.target.name);
            let change = match written(old.as_ref(), &write) {
                Some(mut slice) => {
                    slice.metadata.resource_version = Some(writes.to_string());
                    self.slices.insert(slice.name_any(), slice.clone());
                    Change::Applied(slice)
                }
                None => Change::Deleted(old.unwrap().metadata),
            };
            self.observe(Input::Slice(change.into()));
            check(self);
        }
    }

    fn sizes(&self) -> Vec<usize> {
        let mut sizes: Vec<usize> = self.slices.values().map(|slice| slice.endpoints.len()).collect();
        sizes.sort();
        sizes
    }

    /// Every endpoint, with its port.
    fn endpoints(&self) -> Vec<(Ipv4Addr, i32)> {
        let of_slice = |slice: &EndpointSlice| -> Vec<_> {
            let port = slice.ports.as_ref().unwrap()[0].port.unwrap();
            slice.endpoints.iter().map(|endpoint| (endpoint.addresses[0].parse().unwrap(), port)).collect()
        };
        let mut endpoints: Vec<_> = self.slices.values().flat_map(of_slice).collect();
        endpoints.sort();
        endpoints
    }
}

fn address(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0000 + n)
}

#[test]
fn a_crowd_is_split_and_an_arrival_or_a_loss_changes_one_slice() {
    let mut harness = Harness::with_peers(100..1300);
    assert_eq!(harness.sizes(), [200, 500, 500]);
    harness.set_peer(1, Some(8000));
    assert_eq!((harness.settle(|_| {}), harness.sizes()), (1, vec![201, 500, 500]));
    harness.set_peer(100, None);
    assert_eq!((harness.settle(|_| {}), harness.sizes()), (1, vec![201, 499, 500]));
    harness.set_peer(700, None);
    harness.set_peer(2, Some(8000));
    assert_eq!((harness.settle(|_| {}), harness.sizes()), (1, vec![201, 499, 500]));
}

#[test]
fn an_edit_of_the_services_ports_changes_each_slice_in_place() {
    let mut harness = Harness::with_peers(0..600);
    harness.set_port_name("rtsp");
    assert_eq!(harness.settle(|harness| assert_eq!(harness.sizes(), [100, 500])), 2);
}

#[test]
fn each_peer_has_a_host_name_that_leads_to_no_other_even_while_it_is_offline() {
    let mut harness = Harness::with_peers(0..0);
    harness.set_service(json!({"spec": {"clusterIP": "None", "ports": null}}));
    for (name, host, age) in
        [("one.desk.lab", 1, 0), ("two.desk.lab", 1, 0), ("main.mic.lab", 2, 9), ("main.cam.lab", 3, 1)]
    {
        harness.set_named_peer(name, host, age, Phase::Online);
    }
    assert_eq!(harness.hostnames(), ["main 10.0.0.2", "main-- 10.0.0.3", "one 10.0.0.1", "two 10.0.0.1"]);
    harness.set_named_peer("main.mic.lab", 2, 9, Phase::Offline);
    assert_eq!(harness.hostnames(), ["main-- 10.0.0.3", "one 10.0.0.1", "two 10.0.0.1"]);
    harness.set_service(json!({}));
    assert_eq!(harness.hostnames().len(), 2, "a proxy would give one address twice its share");
}

#[test]
fn a_slice_gains_and_loses_its_services_labels_and_keeps_other_peoples() {
    let mut harness = Harness::with_peers(0..1);
    let mut slice = harness.slices.values().next().unwrap().clone();
    slice.labels_mut().insert("theirs".into(), "1".into());
    harness.observe(Input::Slice(Change::Applied(slice).into()));
    for (labels, expected) in [(json!({"proxy": "a", "kubernetes.io/service-name": "b"}), Some("a")), (json!({}), None)]
    {
        harness.set_service(json!({"metadata": {"labels": labels}}));
        assert_eq!(harness.settle(|_| {}), 1);
        let labels = harness.slices.values().next().unwrap().labels();
        let values = ["proxy", "theirs", "kubernetes.io/service-name"].map(|key| labels.get(key).map(String::as_str));
        assert_eq!(values, [expected, Some("1"), Some("cams")]);
    }
}

#[test]
fn a_service_that_can_carry_nothing_is_warned_of() {
    for (spec, expected) in [
        (json!({"ipFamilies": ["IPv6"]}), &["NoMatchingFamily"][..]),
        (json!({"ipFamilies": ["IPv6", "IPv4"]}), &[]),
        (json!({"internalTrafficPolicy": "Local"}), &["LocalTrafficPolicy"]),
        (json!({"externalTrafficPolicy": "Local"}), &["LocalTrafficPolicy"]),
        (json!({"internalTrafficPolicy": "Local", "clusterIP": "None"}), &[]),
    ] {
        let mut harness = Harness::with_peers(1..2);
        harness.set_service(json!({"spec": spec}));
        harness.settle(|_| {});
        assert_eq!(Vec::from_iter(harness.exports.take_notices().iter().map(|(_, it)| it.reason)), expected, "{spec}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(13), ..ProptestConfig::default() })]

    #[test]
    fn an_endpoint_that_stays_is_never_in_no_slice(
        batches in prop::collection::vec(
            prop::collection::vec((0..700u32, 1..150u32, prop::option::of(8000..8002u16)), 1..4),
            1..5,
        ),
    ) {
        let mut harness = Harness::with_peers(100..650);
        for batch in batches {
            let before: BTreeSet<_> = harness.endpoints().into_iter().collect();
            for (first, count, port) in batch {
                for n in first..first + count {
                    harness.set_peer(n, port);
                }
            }
            let endpoint = |peer: &Arc<PeerNode>| {
                (peer.spec.addresses[0].to_string().parse().unwrap(), i32::from(peer.spec.services[0].port))
            };
            let wanted: BTreeSet<(Ipv4Addr, i32)> = harness.peers.values().map(endpoint).collect();
            let staying: BTreeSet<_> = before.intersection(&wanted).copied().collect();
            harness.settle(|harness| assert!(staying.is_subset(&harness.endpoints().into_iter().collect())));
            prop_assert_eq!(harness.endpoints(), Vec::from_iter(wanted));
            prop_assert!(harness.sizes().iter().all(|size| (1..=500).contains(size)));
        }
    }
}
