//! The admission policy, with the tokens of real pods.

use anyhow::{Result, ensure};
use kube::ResourceExt;
use lanyard_crds::{Phase, names};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::process::output;
use lanyard_e2e::tenant::kubeconfig_of_pod;
use lanyard_e2e::{Cluster, Lab, wait_until};
use serde_json::{Value, json};

use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![a_media_pod_writes_only_as_itself, sidecars_work_under_the_policy_and_no_twin_joins_a_name];

const NETWORK: &str = "192.168.1.0/24";

fn cluster_with_tenants<'a>(lab: &'a Lab, values: &str) -> Result<Cluster<'a>> {
    let cluster = Cluster::with_values(lab, &format!("--set sidecar.namespaces={{default}} {values}"))?;
    // The API server loads a policy a moment after it is made.
    let caller = Caller { cluster: &cluster, kubeconfig: cluster.kubeconfig_for("lanyard-sidecar")? };
    wait_until("the policies hold", || {
        let lease = caller.attempt("delete lease lanyard", &Value::Null);
        Ok(lease.contains("only a sidecar's Lease") && caller.create(&peer("static", "x", "")).contains("hand-written"))
    })?;
    Ok(cluster)
}

/// Someone who tries writes as dry runs. Each gives "ok", or else the refusal.
struct Caller<'a> {
    cluster: &'a Cluster<'a>,
    kubeconfig: String,
}

impl Caller<'_> {
    fn attempt(&self, line: &str, input: &Value) -> String {
        let line = format!("{line} --namespace lanyard --dry-run=server --kubeconfig {}", self.kubeconfig);
        let input = if input.is_null() { String::new() } else { input.to_string() };
        let outcome = self.cluster.tool("kubectl", &line).and_then(|mut kubectl| output(&mut kubectl, &input));
        outcome.map_or_else(|error| error.to_string(), |_| "ok".to_owned())
    }

    fn create(&self, object: &Value) -> String {
        self.attempt("create --validate=false -f -", object)
    }

    fn patch(&self, object: &str, patch: Value) -> String {
        self.attempt(&format!("patch {object} --type merge --patch-file /dev/stdin"), &patch)
    }
}

/// A PeerNode named `id`, with an observer on node1.
fn peer(protocol: &str, id: &str, observer: &str) -> Value {
    let mut spec = json!({"name": format!("cam:{id}"), "protocol": protocol, "id": id, "network": NETWORK});
    if !observer.is_empty() {
        spec["observer"] = json!({"name": observer, "node": "node1"});
    }
    json!({"apiVersion": "lanyard.dev/v1alpha1", "kind": "PeerNode", "metadata": {"name": id}, "spec": spec})
}

fn lease(name: &str, kind: &str) -> Value {
    let metadata = json!({"name": name, "namespace": "lanyard", "labels": {"lanyard.dev/lease": kind}});
    json!({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": metadata})
}

fn with(mut object: Value, patch: Value) -> Value {
    json_patch::merge(&mut object, &patch);
    object
}

fn a_media_pod_writes_only_as_itself(lab: &Lab) -> Result<()> {
    let cluster = cluster_with_tenants(lab, &format!("--set admissionPolicy.tenantNetworks={{{NETWORK}}}"))?;
    let caller = |account, pod, node| {
        anyhow::Ok(Caller { cluster: &cluster, kubeconfig: kubeconfig_of_pod(&cluster, account, pod, node)? })
    };
    let tenant = caller("default/default", "app", "node1")?;
    let daemon = caller("lanyard/lanyard-sidecar", "lanyard-sidecar-x", "node1")?;
    let gateway = caller("lanyard/lanyard-gateway", "gateway", "node1")?;
    let controller = caller("default/controller", "controller", "node1")?;
    cluster.kubectl("create clusterrolebinding own --clusterrole cluster-admin --serviceaccount default:controller")?;

    let report = |node: &str| json!({"lanyard.dev/sidecar-report": format!(r#"{{"node":"{node}"}}"#)});
    let items = [
        peer("static", "hand", ""),
        peer("onvif", "theirs", "node.node1"),
        with(peer("onvif", "lost", "node.node1"), json!({"spec": {"presence": "Lost"}})),
        with(peer("onvif", "mine", "app-abc123"), json!({"metadata": {"annotations": {"lanyard.dev/seniority": "x"}}})),
        lease("lanyard-operator", "operator"),
        lease("node.node1", "sidecar"),
        lease("node.node2", "sidecar"),
        with(lease("app-abc123", "sidecar"), json!({"metadata": {"annotations": report("node1")}})),
        with(lease("app-def456", "sidecar"), json!({"metadata": {"annotations": report("node2")}})),
    ];
    cluster.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string())?;

    let me = || json!({"spec": {"observer": {"name": "app-abc123"}}});
    let new = || peer("announce", "new", "app-abc123");
    let metadata = |metadata: Value| json!({"metadata": metadata});
    let moved = || json!({"spec": {"addresses": ["10.6.6.6"]}});
    let held = || json!({"spec": {"holderIdentity": "x"}});
    let owner = json!({"apiVersion": "v1", "kind": "Node", "name": "a", "uid": "a"});
    let outcomes = [
        (tenant.create(&with(new(), metadata(json!({"labels": {"role.lanyard.dev/source": "true"}})))), "ok"),
        (tenant.patch("peernode mine", moved()), "ok"),
        (tenant.patch("peernode mine", metadata(json!({"annotations": {"lanyard.dev/traceparent": "a"}}))), "ok"),
        (tenant.patch("peernode lost", me()), "ok"),
        (tenant.patch("peernode theirs", moved()), "must name the pod"),
        (tenant.patch("peernode theirs", me()), "has a live observer"),
        (tenant.patch("peernode hand", moved()), "hand-written"),
        (tenant.patch("peernode hand", with(me(), json!({"spec": {"protocol": "onvif"}}))), "hand-written"),
        (tenant.patch("peernode mine", json!({"spec": {"observer": null}})), "hand-written"),
        (tenant.patch("peernode mine", json!({"spec": {"id": "theirs"}})), "cannot change"),
        (tenant.patch("peernode mine", metadata(json!({"labels": {"slot": "a"}}))), "only the labels"),
        (tenant.patch("peernode mine", metadata(json!({"annotations": null}))), "annotations that the operator"),
        (tenant.patch("peernode mine", metadata(json!({"finalizers": ["a.b/c"]}))), "finalizers"),
        (tenant.create(&with(new(), metadata(json!({"labels": {"lanyard.dev/device": "a"}})))), "only the labels"),
        (tenant.create(&with(new(), metadata(json!({"annotations": {"lanyard.dev/seniority": "a"}})))), "annotations"),
        (tenant.create(&with(new(), metadata(json!({"ownerReferences": [owner]})))), "owners"),
        (tenant.create(&with(new(), json!({"spec": {"observer": {"node": "node2"}}}))), "must name the pod"),
        (tenant.create(&with(new(), json!({"spec": {"network": "10.6.6.0/24"}}))), "tenantNetworks"),
        (tenant.create(&peer("announce", "new", "other-abc123")), "must name the pod"),
        (tenant.create(&peer("announce", "new", "node.node1")), "must name the pod"),
        (tenant.create(&peer("static", "new", "app-abc123")), "hand-written"),
        (tenant.create(&peer("nmos-registry", "new", "app-abc123")), "NMOS registry"),
        (tenant.create(&lease("app-xyz789", "sidecar")), "ok"),
        (tenant.attempt("delete lease app-abc123", &Value::Null), "ok"),
        (tenant.attempt("delete lease app-def456", &Value::Null), "another Node"),
        (tenant.attempt("delete lease lanyard", &Value::Null), "only a sidecar's Lease"),
        (tenant.patch("lease lanyard-operator", held()), "only a sidecar's Lease"),
        (tenant.patch("lease node.node1", held()), "its own pod"),
        (tenant.create(&lease("app-xyz789", "operator")), "only a sidecar's Lease"),
        (tenant.patch("lease app-abc123", metadata(json!({"labels": {"lanyard.dev/observer-of": "node1"}}))), "pose"),
        (daemon.patch("peernode theirs", moved()), "ok"),
        (daemon.patch("peernode mine", json!({"spec": {"observer": {"name": "node.node1"}}})), "ok"),
        (daemon.create(&peer("nmos-registry", "new", "lanyard-sidecar-x-abc123")), "ok"),
        (daemon.create(&peer("announce", "new", "node.node2")), "must name the pod"),
        (daemon.patch("peernode hand", moved()), "hand-written"),
        (daemon.patch("lease node.node1", held()), "ok"),
        (daemon.patch("lease node.node2", held()), "its own pod"),
        (gateway.create(&lease("lanyard-gateway-van", "gateway")), "ok"),
        (gateway.patch("lease lanyard", held()), "only a gateway's"),
        (controller.patch("peernode hand", moved()), "ok"),
        (controller.patch("lease node.node1", held()), "ok"),
    ];
    for (row, (outcome, expected)) in outcomes.iter().enumerate() {
        let is_expected = if *expected == "ok" { outcome == "ok" } else { outcome.contains(expected) };
        ensure!(is_expected, "row {row} should give {expected:?}: {outcome}");
    }
    Ok(())
}

fn sidecars_work_under_the_policy_and_no_twin_joins_a_name(lab: &Lab) -> Result<()> {
    const NAME: &str = "wide.cam.local.peers.internal";
    let cluster = cluster_with_tenants(lab, "")?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _camera = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:wide")])?;
    let host = cluster.node(&lan, 11)?;
    let start = |account: &str, pod: &str, flags: &str| {
        let kubeconfig = kubeconfig_of_pod(&cluster, account, pod, "node.example")?;
        let arguments = format!("run --namespace lanyard -i media {QUICK} --node node.example --pod {pod} {flags}");
        Sidecar::spawn(lab, &host, &kubeconfig, &arguments)?.ready()
    };

    // A name's DNS label differs from it if it has a dot or two hyphens, or is long.
    let long_name = "a-pod-with-a-long-name-".repeat(4) + "x";
    let mut previous: Option<Sidecar> = None;
    for (account, pod, flags) in [
        ("default/default", "app--v1.2", ""),
        ("default/default", &long_name, ""),
        ("lanyard/lanyard-sidecar", "lanyard-sidecar-x", "--observer node.node.example"),
    ] {
        let sidecar = start(account, pod, flags)?;
        previous.take().map(|previous| previous.process.terminate()).transpose()?;
        wait_until(&format!("{pod} observes the camera"), || {
            let observer = cluster.wait_for_phase("cam:wide", Phase::Online)?.spec.observer;
            Ok(observer.map(|observer| observer.name) == Some(sidecar.observer()?))
        })?;
        ensure!(!sidecar.process.log().contains("Policy"), "{}", sidecar.process.log());
        previous = Some(sidecar);
    }
    assert_eq!(cluster.kubectl("get leases -n lanyard -l lanyard.dev/lease=sidecar -o name")?.lines().count(), 1);

    let genuine = cluster.peer("cam:wide")?;
    assert_eq!(genuine.name_any(), names::object_name("announce", NETWORK, &genuine.spec.id));
    operator.dns.wait_for(NAME, "192.168.1.40")?;
    let dns_check = operator.dns.start_check(NAME, "192.168.1.40")?;
    let twin = format!(
        "name: 'cam:wide', protocol: announce, id: '{}', network: {NETWORK}, addresses: [10.6.6.6], \
         observer: {{name: app-abc123}}",
        genuine.spec.id
    );
    cluster.apply(&object("PeerNode", "twin", &twin))?;
    cluster.kubectl("wait peernode twin --for=jsonpath={.status.conditions[0].reason}=Impostor --timeout 60s")?;
    dns_check.end()
}
