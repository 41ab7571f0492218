//! One object that cannot be written never holds up the others, and nothing says that all is well meanwhile.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::ResourceExt;
use lanyard_crds::{Phase, Role};
use lanyard_e2e::admission::{Delay, OutdatedCrd, Policy};
use lanyard_e2e::cluster::API_SERVER;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, static_camera};
use lanyard_e2e::process::{command, output};
use lanyard_e2e::{Cluster, Lab, wait_until};
use serde_json::{Value, json};

use crate::doctor::{NO_WEBHOOK, diagnosis};
use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![
    a_policy_that_refuses_some_objects_holds_up_no_other,
    a_write_that_an_outdated_crd_alters_is_not_repeated,
    an_arrival_changes_one_slice_and_no_endpoint_leaves,
    a_slow_leader_works_or_says_that_it_does_not,
    the_pause_that_the_api_server_asks_for_is_taken_from_its_header,
];

const PROBLEMS: &str = "lanyard_write_problems";

/// Starts an operator with the chart's template for gateways, so that it runs SiteLinks.
pub fn operator_with_links(cluster: &Cluster<'_>) -> Result<Operator> {
    Operator::start(cluster, &format!("--gateway-template {}", cluster.template_file("gateway.json")?))
}

fn a_policy_that_refuses_some_objects_holds_up_no_other(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let lan = lab.lan("192.168.1")?;
    let resources = ["peernodes", "sites/status", "endpointslices", "deployments"];
    let policy = Policy::refuse(&cluster, &resources, "object.metadata.name.contains('guest')")?;
    let operator = operator_with_links(&cluster)?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "")?;

    // Of each kind, what is refused comes first.
    let _guests = Announcing::start(&lab.host(&lan, 40)?, &Device::crowd("guest", 40))?;
    cluster.create_service("guests", "lanyard.dev/protocol")?;
    cluster.apply(&object("Site", "a-guest", ""))?;
    cluster.apply(&(object("Site", "lab", "") + &object("Site", "truck", "")))?;
    for name in ["a-guest", "uplink"] {
        cluster.apply(&object(
            "SiteLink",
            name,
            "localSite: lab, remoteSite: truck, listen: ':7400', secretName: a",
        ))?;
    }
    let _cameras = Announcing::start(&lab.host(&lan, 41)?, &Device::crowd("cam", 100))?;
    cluster.create_service("cameras", "lanyard.dev/protocol")?;

    cluster.wait_for_online(100)?;
    wait_until("the other Service has its endpoints", || Ok(cluster.endpoints_of("cameras")? == 100))?;
    let has_gateway = |link| cluster.kubectl(&format!("-n lanyard get deployment lanyard-gateway-{link}")).is_ok();
    wait_until("the other link has its gateway", || Ok(has_gateway("uplink")))?;
    cluster.kubectl("wait sitelink a-guest --for=condition=Connected=False")?;
    wait_until("the metrics count them", || {
        Ok(sidecar.metric(PROBLEMS, &["refused"])? == 40 && operator.metric(PROBLEMS, &["refused"])? == 3)
    })?;
    wait_until("the Service has an Event", || {
        Ok(cluster.kubectl("events --for service/guests")?.contains(Policy::MESSAGE))
    })?;
    let dns = format!("--dns-server {}", operator.dns.0);
    let faults =
        ["for 40 PeerNodes (guest:", "for 1 Service (default/guests)", "for 1 Site (a-guest)", Policy::MESSAGE];
    diagnosis(&cluster, &dns, 1, &faults)?;
    diagnosis(&cluster, &format!("{dns} 192.168.1.40"), 1, &["cannot write the PeerNode of guest:", Policy::MESSAGE])?;
    for log in [sidecar.process.log(), operator.process.log()] {
        assert!(log.contains(Policy::MESSAGE) && !log.contains("RBAC"), "{log}");
    }

    policy.lift(&cluster)?;
    cluster.wait_for_online(140)?;
    wait_until("all that was refused is written", || {
        Ok(has_gateway("a-guest") && sidecar.metric(PROBLEMS, &[])? + operator.metric(PROBLEMS, &[])? == 0)
    })?;
    let ids = cluster.kubectl("get sites --output jsonpath={.items[*].status.id}")?;
    assert_eq!(ids.split(' ').collect::<BTreeSet<_>>(), ["0", "1", "2", "3"].into());
    Ok(())
}

fn a_write_that_an_outdated_crd_alters_is_not_repeated(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let lan = lab.lan("192.168.1")?;
    let crd = OutdatedCrd::without(&cluster, &["spec.roles", "status.address"])?;
    let operator = Operator::start(&cluster, "")?;
    let sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, QUICK)?;
    let host = lab.host(&lan, 40)?;
    let steady = Announcing::start(&host, &[Device::new("cam:a")])?;
    let leaving = Announcing::start(&host, &[Device::new("cam:b")])?;
    cluster.wait_for_online(2)?;

    let dns = format!("--dns-server {}", operator.dns.0);
    diagnosis(&cluster, &dns, 1, &["does not store spec.roles as sent", "does not store status.address as sent"])?;
    sidecar.process.wait_for_log("did not store spec.roles")?;
    operator.process.wait_for_log("did not store status.address")?;
    let writes = cluster.peer_writes()?;
    steady.wait_for_rounds(3)?;
    assert_eq!((cluster.peer_writes()?, sidecar.metric("lanyard_peers_unreflected", &[])?), (writes, 0));

    // The operator has made a write that changed nothing, and must still follow the peer.
    drop(leaving);
    operator.dns.wait_for_absence("b.cam.local.peers.internal")?;

    crd.upgrade(&cluster)?;
    wait_until("the fields are written once the CRD has them", || {
        let peer = cluster.peer("cam:a")?;
        Ok(peer.spec.roles == [Role::Source] && peer.status.is_some_and(|status| status.address == "0:cam:a"))
    })?;
    wait_until("no problem is left", || Ok(sidecar.metric(PROBLEMS, &[])? + operator.metric(PROBLEMS, &[])? == 0))
}

fn an_arrival_changes_one_slice_and_no_endpoint_leaves(lab: &Lab) -> Result<()> {
    const SLICES: &str = "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices";
    let cluster = Cluster::with_chart(lab)?;
    let _operator = Operator::start(&cluster, "")?;
    cluster.create_all((10..520).map(static_camera))?;
    cluster.wait_for_online(510)?;
    cluster.create_service("cameras", "lanyard.dev/protocol")?;
    wait_until("the Service has every peer", || Ok(cluster.endpoints_of("cameras")? == 510))?;
    let before = cluster.json(SLICES)?;

    // They have lower addresses than the rest, so by position they would belong in the first slice.
    for n in 0..3 {
        cluster.create_all([static_camera(n)])?;
        wait_until("the Service has the newcomer", || Ok(cluster.endpoints_of("cameras")? == 511 + n))?;
    }
    let version = before["metadata"]["resourceVersion"].as_str().context("no version")?;
    let events = cluster.kubectl(&format!("get --raw {SLICES}?watch=1&timeoutSeconds=1&resourceVersion={version}"))?;
    assert_eq!(events.lines().count(), 3);

    let addresses = |slice: &Value| {
        let slice: EndpointSlice = serde_json::from_value(slice.clone())?;
        let addresses = slice.endpoints.iter().map(|endpoint| endpoint.addresses[0].clone());
        anyhow::Ok((slice.name_any(), addresses.collect::<BTreeSet<_>>()))
    };
    let slices = before["items"].as_array().context("no slices")?.iter().map(addresses);
    let slices: BTreeMap<_, _> = slices.collect::<Result<_>>()?;
    for event in events.lines() {
        let (name, now) = addresses(&serde_json::from_str::<Value>(event)?["object"])?;
        ensure!(slices[&name].is_subset(&now), "{name} has lost an endpoint");
    }
    Ok(())
}

fn a_slow_leader_works_or_says_that_it_does_not(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let operator = Operator::start(&cluster, "")?;
    let leads = || anyhow::Ok(operator.metric("lanyard_leader", &[])? == 1);
    wait_until("it leads", leads)?;

    let _delay = Delay::start(&cluster, 3)?;
    cluster.create_all([static_camera(0)])?;
    cluster.wait_for_phase("cam:0", Phase::Online)?;

    // Each renewal now succeeds, and has run out by the time that it does.
    let delay = Delay::start(&cluster, 9)?;
    wait_until("it says that it does not lead", || Ok(!leads()?))?;
    wait_until("its Lease says why", || {
        Ok(cluster.kubectl("-n lanyard get lease lanyard-operator --output yaml")?.contains(r#""isTooSlow":true"#))
    })?;
    assert!(!leads()?);
    delay.end(&cluster)?;
    wait_until("it leads again", leads)
}

fn the_pause_that_the_api_server_asks_for_is_taken_from_its_header(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    // API Priority and Fairness runs one request at a time at this level, and rejects the rest.
    let limited =
        json!({"nominalConcurrencyShares": 0, "borrowingLimitPercent": 0, "limitResponse": {"type": "Reject"}});
    let account = json!({"kind": "ServiceAccount", "serviceAccount": {"namespace": "lanyard", "name": "*"}});
    let peers = json!({"verbs": ["*"], "apiGroups": ["lanyard.dev"], "resources": ["*"], "clusterScope": true});
    let schema = json!({
        "matchingPrecedence": 2,
        "priorityLevelConfiguration": {"name": "full"},
        "rules": [{"subjects": [account], "resourceRules": [peers]}],
    });
    for (kind, spec) in
        [("PriorityLevelConfiguration", json!({"type": "Limited", "limited": limited})), ("FlowSchema", schema)]
    {
        let version = "flowcontrol.apiserver.k8s.io/v1";
        cluster.apply(
            &json!({"apiVersion": version, "kind": kind, "metadata": {"name": "full"}, "spec": spec}).to_string(),
        )?;
    }
    cluster.kubectl("wait flowschema full --for=condition=Dangling=False")?;

    // Unlike kubectl, curl does not wait and try again when it is rejected.
    let as_sidecar = |flags: &str| {
        let [ca, certificate, key] =
            ["ca.crt", "admin.crt", "admin.key"].map(|name| lab.path(name).display().to_string());
        let line = format!(
            "-sS --http1.1 --cacert {ca} --cert {certificate} --key {key} \
             -H Impersonate-User:system:serviceaccount:lanyard:lanyard-sidecar \
             {flags} https://{API_SERVER}/apis/lanyard.dev/v1alpha1/peernodes"
        );
        command("curl", line.split_whitespace())
    };
    // A create whose body never ends takes the one seat, for a minute. The pause that is asked for grows while
    // requests are rejected each second.
    let mut create = as_sidecar("-H Content-Type:application/json -H Content-Length:100 --data {")?;
    let mut list = as_sidecar("--max-time 10")?;
    let mut creates = Vec::new();
    wait_until("requests are rejected", || {
        creates.push(lab.start("create", &mut create)?);
        // A watch cache that is still filling answers 429 too, but in other words.
        Ok(output(&mut list, "")?.contains("Too many requests, please try again later"))
    })?;

    let operator = Operator::spawn(lab, &cluster.kubeconfig_for("lanyard-operator")?, "")?;
    wait_until("it takes a pause of more than the default second", || {
        list.output()?;
        let reason = operator.get("/readyz")?;
        Ok(reason.contains("asks for a pause of") && !reason.contains("of 1s"))
    })?;
    cluster.kubectl("delete flowschema full")?;
    drop(creates);
    operator.ready().map(drop)
}
