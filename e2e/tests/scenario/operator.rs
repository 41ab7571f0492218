//! Sites, hand-written PeerNodes and the DNS protocol.

use anyhow::Result;
use futures::StreamExt;
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use kube::core::PartialObjectMeta;
use lanyard_cluster::Change;
use lanyard_crds::Phase;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::{Cluster, Lab, programs, wait_until};
use serde_json::Value;

use crate::scenarios;

scenarios![
    the_api_server_sends_only_the_metadata_of_nodes,
    sites_move_peers_and_their_names,
    the_older_of_two_peers_keeps_a_name,
    dig_gets_what_the_protocol_asks_for,
    the_api_server_refuses_what_the_schema_forbids,
];

/// One YAML document for one of Lanyard's kinds. `spec` is the inside of a flow mapping, such as `id: 1, cidrs: []`.
pub fn object(kind: &str, name: &str, spec: &str) -> String {
    format!("---\n{{apiVersion: lanyard.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n")
}

fn sites_move_peers_and_their_names(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "")?;
    let _devices =
        Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a"), Device { site: 7, ..Device::new("cam:far") }])?;
    let uid = cluster.wait_for_phase("cam:a", Phase::Online)?.uid();
    let status = |site: &str| {
        let mut object = cluster.json(&format!("/apis/lanyard.dev/v1alpha1/sites/{site}"))?;
        anyhow::Ok(object["status"].take())
    };
    let wait_for_move = |from: &str, to: &str, id: u16| {
        operator.dns.wait_for(&format!("a.cam.{to}.peers.internal"), "192.168.1.40")?;
        operator.dns.wait_for_absence(&format!("a.cam.{from}.peers.internal"))?;
        wait_until("the label follows", || Ok(cluster.peer("cam:a")?.labels()["lanyard.dev/site"] == to))?;
        let peer = cluster.peer("cam:a")?;
        assert_eq!((peer.uid(), peer.status.unwrap().address), (uid.clone(), format!("{id}:cam:a")));
        wait_until("the Site counts it", || Ok(status(to)?["readyPeers"] == 1 && status(to)?["id"] == id))
    };

    cluster.apply(&object("Site", "campus", "cidrs: [192.168.0.0/16]"))?;
    wait_for_move("local", "campus", 1)?;
    cluster.apply(&object("Site", "lab", "cidrs: [192.168.1.0/24]"))?;
    wait_for_move("campus", "lab", 2)?;
    cluster.apply(&object("Site", "lab", "cidrs: [192.168.9.0/24]"))?;
    wait_for_move("lab", "campus", 1)?;
    cluster.kubectl("delete site campus local")?;
    wait_for_move("campus", "local", 0)?;

    operator.dns.wait_for("far.cam.site-7.peers.internal", "192.168.1.40")?;
    cluster.apply(&object("Site", "truck", "id: 7"))?;
    operator.dns.wait_for("far.cam.truck.peers.internal", "192.168.1.40")?;
    let without_spec = "---\n{apiVersion: lanyard.dev/v1alpha1, kind: Site, metadata: {name: bare}}";
    cluster.apply(&(object("Site", "clash", "id: 7") + without_spec))?;
    wait_until("the freed id is given out", || Ok(status("bare")?["id"] == 1))?;
    wait_until("the clash is reported", || Ok(status("clash")?.to_string().contains("The Site truck has id 7")))?;
    assert_eq!((status("lab")?["id"].take(), status("clash")?["id"].take()), (2.into(), Value::Null));
    let refusal = cluster.apply(&object("Site", "truck", "id: 8")).unwrap_err().to_string();
    assert!(refusal.contains("id never changes"), "{refusal}");
    Ok(())
}

fn the_older_of_two_peers_keeps_a_name(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    cluster.kubectl(&format!("apply -f {}", programs::source("examples/static-peer.yaml").display()))?;
    let name = "stage-left.ptz.local.peers.internal";
    operator.dns.wait_for(&format!("SRV _rtsp._tcp.{name}"), &format!("0 1 554 {name}."))?;
    let dns_check = operator.dns.start_check(name, "192.168.1.50")?;

    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "")?;
    let _device = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("PTZ:Stage Left")])?;
    let rival = cluster.wait_for_phase("PTZ:Stage Left", Phase::Online)?;
    let status = rival.status.as_ref().unwrap();
    assert!(status.dns_name.starts_with("stage-left--"), "{}", status.dns_name);
    operator.dns.wait_for(&status.dns_name, "192.168.1.40")?;
    cluster.kubectl(&format!("wait pn {} --for=condition=NameConflict", rival.name_any()))?;
    cluster.kubectl("wait pn stage-left --for=jsonpath={.metadata.labels.lanyard\\.dev/protocol}=static")?;
    dns_check.end()?;

    cluster.kubectl("delete pn stage-left")?;
    operator.dns.wait_for(name, "192.168.1.40")?;
    cluster.kubectl(&format!("wait pn {} --for=condition=NameConflict=False", rival.name_any()))?;
    Ok(())
}

fn dig_gets_what_the_protocol_asks_for(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, "--zone Media.Example.")?;
    let peer = |n: usize| {
        let role = if n < 12 { "source, relay" } else { "source" };
        let spec = format!(
            "name: 'cam:c{n}', addresses: [10.0.0.{n}], roles: [{role}], services: [{{name: RTSP, port: 554}}]"
        );
        object("PeerNode", &format!("c{n}"), &spec)
    };
    let mut manifests: String = (0..60).map(peer).collect();
    manifests += &object("PeerNode", "six", "name: 'cam:six', addresses: ['fd00::6']");
    cluster.apply(&manifests)?;
    cluster.wait_for_online(61)?;
    operator.dns.wait_for("AAAA six.cam.local.media.example", "fd00::6")?;
    wait_until("all are served", || Ok(operator.dns.dig("SRV _source._tcp.media.example")?.contains("ANSWER: 60,")))?;

    let cases: [(&str, &[&str]); 15] = [
        ("C1.Cam.LOCAL.media.example", &["flags: qr aa rd;", "C1.Cam.LOCAL.media.example. 5", "10.0.0.1", "udp: 1232"]),
        ("+tcp SRV _rtsp._tcp.c1.cam.local.media.example", &["0 1 554 c1.cam.local.media.example.", "10.0.0.1"]),
        ("AAAA c1.cam.local.media.example", &["NOERROR", "ANSWER: 0, AUTHORITY: 1", "SOA"]),
        ("cam.local.media.example", &["NOERROR", "ANSWER: 0, AUTHORITY: 1"]),
        ("nobody.cam.local.media.example", &["NXDOMAIN", "media.example.\t\t1\tIN\tSOA", "86400 1"]),
        ("c1\\.cam.local.media.example", &["NXDOMAIN"]),
        ("+noedns +ignore SRV _relay._tcp.media.example", &["flags: qr aa tc rd;", "ANSWER: 9,"]),
        ("+ignore SRV _relay._tcp.media.example", &["flags: qr aa rd;", "ANSWER: 12,"]),
        ("+ignore +bufsize=4096 SRV _source._tcp.media.example", &["flags: qr aa tc rd;", "udp: 1232"]),
        (
            "PTR _source._tcp.local.media.example",
            &["ANSWER: 60,", "cam:c59._source._tcp.local.media.example.", "(TCP)"],
        ),
        ("TXT cam:c5._source._tcp.local.media.example", &["\"address=0:cam:c5\""]),
        ("example.org", &["REFUSED", "flags: qr rd;"]),
        ("+edns=1 +noednsnegotiation c1.cam.local.media.example", &["BADVERS"]),
        ("+opcode=update media.example", &["NOTIMP"]),
        ("AXFR media.example", &["Transfer failed"]),
    ];
    for (question, expected) in cases {
        let response = operator.dns.dig(question)?;
        assert!(
            expected.iter().all(|text| response.contains(text)),
            "{question} lacks one of {expected:?}:\n{response}"
        );
    }
    assert!(operator.metric("lanyard_dns_responses_total", &["NXDOMAIN"])? >= 2);
    Ok(())
}

fn the_api_server_refuses_what_the_schema_forbids(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    for (yaml, message) in [
        (object("PeerNode", "a", "name: a, addresses: [camera.local]"), "must be an IP address"),
        (object("PeerNode", "a", "name: a, services: [{name: a, port: 70000}]"), "less than or equal to 65535"),
        (object("PeerNode", "a", "name: a, services: [{name: a, port: 0}]"), "port must be from 1"),
        (object("PeerNode", "a", "name: a, roles: [camera]"), "supported values: \"source\""),
        (object("PeerNode", "a", "addresses: []"), "spec.name: Required"),
        (object("Site", "a", "cidrs: [10.0.0.1]"), "must be a subnet"),
        (object("SiteLink", "a", "localSite: a, remoteSite: b, secretName: c"), "either spec.listen or spec.connect"),
        (
            object("SiteLink", "a", "localSite: a, remoteSite: b, secretName: c, connect: truck"),
            "spec.connect in body should match",
        ),
        (object("Site", "a.b", ""), "one DNS label"),
        (object("Site", "local", "id: 3"), "always has id 0"),
    ] {
        let refusal = cluster.apply(&yaml).unwrap_err().to_string();
        assert!(refusal.contains(message), "{refusal}");
    }
    wait_until("kubectl explains a field", || {
        Ok(cluster.kubectl("explain pn.spec.session")?.contains("when the peer restarts"))
    })?;

    let chart = programs::source("charts/lanyard");
    for value in ["operator.replica=3", "operator.retention=soon", "sidecar.protocols={pigeon}"] {
        let refusal = cluster.helm(&format!("template {} --set {value}", chart.display())).unwrap_err().to_string();
        assert!(refusal.contains("specifications of the schema"), "{refusal}");
    }
    for forbidden in
        ["patch peernodes --subresource status", "delete peernodes", "create sites", "get secrets -n lanyard"]
    {
        let answer =
            cluster.kubectl(&format!("auth can-i {forbidden} --as system:serviceaccount:lanyard:lanyard-sidecar"));
        assert!(answer.unwrap_err().to_string().ends_with("no\n"), "a sidecar may {forbidden}");
    }
    Ok(())
}

/// The operator watches Nodes in this way. A whole Node would come with the kind `Node`.
fn the_api_server_sends_only_the_metadata_of_nodes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::empty(lab)?;
    cluster.apply("apiVersion: v1\nkind: Node\nmetadata: {name: one}")?;
    let nodes = kube::Api::all(cluster.client.clone());
    let mut changes = lanyard_cluster::watch::<PartialObjectMeta<Node>>(nodes, Default::default());
    while !matches!(cluster.runtime.block_on(changes.next()), Some(Change::Listed(_))) {}
    cluster.kubectl("label node one rack=b4")?;
    let Some(Change::Applied(node)) = cluster.runtime.block_on(changes.next()) else { panic!("the watch failed") };
    assert_eq!(node.types.unwrap().kind, "PartialObjectMetadata");
    Ok(())
}
