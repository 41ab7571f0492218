//! How endpoints are shared out among slices.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use k8s_openapi::api::discovery::v1::EndpointSlice;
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
        let annotations = json!({"lanyard.dev/peer-selector": "!absent"});
        let service = json!({
            "metadata": {"name": "cams", "namespace": "media", "uid": "1", "annotations": annotations},
            "spec": {"ipFamilies": ["IPv4"], "ports": [{"name": name, "port": 80}]},
        });
        self.observe(Input::Service(Change::Applied(serde_json::from_value(service).unwrap()).into()));
    }

    /// Gives peer number `n` a port, or with `None`, deletes it.
    fn set_peer(&mut self, n: u32, port: Option<u16>) {
        let mut object = peer(&format!("cam:{n}"));
        let name: Arc<str> = object.name_any().into();
        object.spec.addresses = vec![address(n).into()];
        object.spec.services[0].port = port.unwrap_or_default();
        object.status.insert(PeerNodeStatus::default()).phase = Some(Phase::Online);
        let new = port.map(|_| Arc::new(object));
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
