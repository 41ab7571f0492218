use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::api::apps::v1::Deployment;
use kube::ResourceExt;
use lanyard_cluster::{Change, Error};
use lanyard_crds::{PeerNode, PeerNodeStatus, PeerWorkload, Phase, Stream, labels};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{from_value, json};

use super::{Input, Workloads};
use crate::fixtures::{self, later, written};
use crate::reconcile::{Kind, Reconciler};
use crate::replacement::Replacement;
use crate::time::Now;

/// One workload with a grace period of a minute, and the Deployments that it has written.
struct World {
    workloads: Workloads,
    deployments: BTreeMap<String, Deployment>,
    now: Now,
    writes: usize,
    is_refusing: bool,
}

impl World {
    fn new(max_peers: usize) -> Self {
        let mut workloads = Workloads::new(&["media".to_owned()]);
        workloads.peers_are_synced = true;
        let mut world =
            Self { workloads, deployments: BTreeMap::new(), now: Now::read(), writes: 0, is_refusing: false };
        let template = json!({"spec": {"containers": [{"name": "app"}]}});
        let workload: PeerWorkload = from_value(json!({
            "metadata": {"name": "record", "namespace": "media", "uid": "1", "generation": 1},
            "spec": {"selector": {}, "maxPeers": max_peers, "template": template},
        }))
        .unwrap();
        world.observe(Input::Workload(Change::Applied(workload).into()));
        world.observe(Input::Deployment("media".into(), Change::Listed([].into()).into()));
        world
    }

    fn observe(&mut self, input: Input) {
        self.workloads.observe(self.now.instant, input, std::iter::empty());
    }

    fn set(&mut self, name: &str, peer: Option<PeerNode>) {
        self.replace(name, peer, false);
    }

    fn replace(&mut self, name: &str, peer: Option<PeerNode>, matches_device: bool) {
        let replacement = Replacement { name: name.into(), old: None, new: peer.map(Arc::new) };
        self.workloads.replace(self.now.instant, &replacement, matches_device);
        self.wait(2);
    }

    /// Lets time pass, and makes the writes of Deployments.
    fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.now = later(self.now, 1);
            while let Some((key, _)) = self.workloads.pop_due(self.now.instant) {
                let writes = self.workloads.plan(self.now, &key);
                let Some(write) = writes.first().filter(|_| key.kind == Kind::Deployment) else { continue };
                self.writes += 1;
                if self.is_refusing {
                    self.workloads.note_failure(self.now.instant, &key, &Error::Forbidden("full".into()));
                    continue;
                }
                let old = self.deployments.remove(&write.target.name);
                let change = match written(old.as_ref(), write) {
                    Some(new) => Change::Applied(self.deployments.entry(new.name_any()).or_insert(new).clone()),
                    None => Change::Deleted(old.unwrap().metadata),
                };
                self.observe(Input::Deployment("media".into(), change.into()));
            }
        }
    }

    /// The value that each Deployment gives one variable.
    fn values(&self, variable: &str) -> Vec<String> {
        let containers = self.deployments.values().map(|it| json!(it)["spec"]["template"]["spec"]["containers"].take());
        let variables = containers.flat_map(|containers| containers[0]["env"].as_array().unwrap().clone());
        variables.filter(|it| it["name"] == variable).map(|it| it["value"].as_str().unwrap().to_owned()).collect()
    }
}

/// A Ready peer at 10.0.0.`host`, with a stream.
fn camera(name: &str, host: u8, device: Option<&str>) -> PeerNode {
    let mut peer = fixtures::peer(name);
    peer.metadata.name = Some(name.to_owned());
    peer.spec.addresses = vec![[10, 0, 0, host].into()];
    peer.spec.streams = vec![Stream::new("main")];
    peer.spec.streams[0].url = Some(format!("rtsp://10.0.0.{host}/{name}"));
    peer.status.insert(PeerNodeStatus::default()).phase = Some(Phase::Online);
    peer.labels_mut().extend(device.map(|device| (labels::DEVICE.to_owned(), device.to_owned())));
    peer
}

fn without_streams(mut peer: PeerNode) -> Option<PeerNode> {
    peer.spec.streams.clear();
    Some(peer)
}

#[test]
fn a_pod_outlasts_missing_streams_and_a_short_absence_but_not_a_long_one() {
    let mut world = World::new(50);
    world.set("a", Some(camera("a", 1, None)));
    world.set("a", without_streams(camera("a", 1, None)));
    world.set("a", None);
    world.wait(50);
    world.set("a", Some(camera("a", 1, None)));
    world.wait(100);
    assert_eq!(world.writes, 1);
    world.set("a", without_streams(camera("a", 2, None)));
    assert_eq!(world.values("PEER_URL"), ["rtsp://10.0.0.2/a"]);
    world.set("a", None);
    world.wait(60);
    assert!(world.deployments.is_empty());
}

#[test]
fn an_outage_and_a_new_leader_start_the_grace_period_anew() {
    let mut world = World::new(50);
    world.set("a", Some(camera("a", 1, None)));
    world.set("a", None);
    world.wait(50);
    world.workloads.restart_periods(world.now.instant);
    world.wait(50);
    world.workloads.trusted_from = Some(world.now.instant);
    world.wait(50);
    assert_eq!(world.deployments.len(), 1);
    world.wait(11);
    assert!(world.deployments.is_empty());
}

#[test]
fn a_device_has_one_deployment_through_a_reboot_and_a_swap() {
    let mut world = World::new(50);
    world.set("onvif", Some(camera("onvif", 1, Some("dome"))));
    world.replace("mdns", Some(camera("mdns", 1, None)), true);
    world.set("mdns", Some(camera("mdns", 1, Some("dome"))));
    world.set("onvif", None);
    world.wait(30);
    world.set("onvif", Some(camera("onvif", 1, Some("dome"))));
    assert_eq!(world.writes, 1);

    let names: Vec<String> = world.deployments.keys().cloned().collect();
    world.set("spare", Some(camera("spare", 2, None)));
    world.set("onvif", None);
    world.set("mdns", None);
    world.set("spare", Some(camera("spare", 2, Some("dome"))));
    world.wait(2);
    assert!(world.deployments.keys().eq(&names));
    assert_eq!(world.values("PEER_OBJECT"), ["spare"]);
}

#[test]
fn a_peers_text_stays_text() {
    let mut world = World::new(50);
    let mut peer = camera("a", 1, None);
    peer.spec.name = "$(PASSWORD)\n$$".to_owned();
    world.set("a", Some(peer));
    assert_eq!(world.values("PEER_NAME"), ["$$(PASSWORD)\u{fffd}$$$$"]);
}

#[test]
fn a_workload_whose_creates_are_refused_tries_only_a_few() {
    let mut world = World::new(50);
    world.is_refusing = true;
    for n in 0..30 {
        world.set(&n.to_string(), Some(camera(&n.to_string(), n, None)));
    }
    assert_eq!(world.writes, 8);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn each_machine_ends_with_one_deployment_within_the_limit(
        steps in prop::collection::vec((0..6u8, any::<bool>(), prop::option::of("[xy]"), 0..40u64), 1..25),
        max_peers in 1..7usize,
    ) {
        let mut world = World::new(max_peers);
        let mut machines = BTreeMap::new();
        for (n, is_on, device, pause) in steps {
            let name = n.to_string();
            machines.remove(&name);
            if is_on {
                machines.insert(name.clone(), device.clone().unwrap_or(name.clone()));
            }
            world.set(&name, is_on.then(|| camera(&name, n, device.as_deref())));
            world.wait(pause);
            prop_assert!(world.deployments.len() <= max_peers);
            let peers = world.values("PEER_OBJECT");
            prop_assert_eq!(BTreeSet::from_iter(&peers).len(), peers.len());
        }
        world.wait(130);
        let served: Vec<&String> = world.values("PEER_OBJECT").iter().map(|peer| &machines[peer]).collect();
        prop_assert_eq!(BTreeSet::from_iter(&served).len(), served.len());
        prop_assert_eq!(served.len(), BTreeSet::from_iter(machines.values()).len().min(max_peers));
        let writes = world.writes;
        world.workloads.restart_periods(world.now.instant);
        world.wait(130);
        prop_assert_eq!(world.writes, writes);
    }
}
