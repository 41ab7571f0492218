//! The zone, as a client finds it by following the released operator's own answers.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Result, ensure};
use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::{Cluster, Lab, scenarios, wait_until};
use serde_json::{Value, json};

use crate::build::Build;
use crate::compare::wait_until_kept;

scenarios![the_same_peers_have_the_same_names_and_records];

const ZONE: &str = "peers.internal.";
const TYPES: [RecordType; 7] = [
    RecordType::A,
    RecordType::AAAA,
    RecordType::SRV,
    RecordType::TXT,
    RecordType::PTR,
    RecordType::NS,
    RecordType::SOA,
];

/// Peers that need each of the rules for names.
fn peer_specs() -> Vec<Value> {
    let rtsp = json!({"name": "rtsp", "port": 554});
    let visca = json!({"name": "visca", "port": 52381, "transport": "UDP", "attributes": {"model": "ptz"}});
    vec![
        json!({
            "name": "v4l2:microscope", "addresses": ["192.168.1.40", "fd00::40"], "services": [rtsp, visca],
            "roles": ["source", "relay", "sink", "controller", "gateway"], "attributes": {"lens": "wide"},
        }),
        json!({"name": "Régie:Caméra 1", "addresses": ["10.9.0.7"], "services": [visca], "roles": ["sink"]}),
        json!({"name": "lonely", "addresses": ["10.9.0.8"], "attributes": {"long": "x".repeat(300)}}),
        json!({"name": "カメラ:一", "addresses": ["10.9.0.9"], "services": [rtsp]}),
        json!({"name": format!("long:{}", "name".repeat(20)), "addresses": ["10.9.0.10"], "services": [rtsp]}),
        json!({"name": "cam:far", "siteId": 9, "addresses": ["10.9.0.11"], "services": [rtsp], "roles": ["source"]}),
    ]
}

fn the_same_peers_have_the_same_names_and_records(lab: &Lab) -> Result<()> {
    let cluster = Cluster::empty(lab)?;
    let operator = serve_new_peers(Build::Released, &cluster)?;
    let names = crawl(&cluster, &operator)?;
    ensure!(names.len() > 60, "only {} names were found", names.len());
    let released = answers(&operator, &names)?;
    operator.process.terminate()?;

    // The names are kept in the statuses, so today's operator must be given objects that have none.
    cluster.kubectl("delete peernodes,sites --all")?;
    let operator = serve_new_peers(Build::Current, &cluster)?;
    wait_until_kept(&released, || answers(&operator, &names))
}

fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "lanyard.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

/// Creates the peers, and starts an operator that serves them all.
fn serve_new_peers(build: Build, cluster: &Cluster<'_>) -> Result<Operator> {
    build.install_chart(cluster, "")?;
    let mut objects = vec![object("Site", "lab", json!({"id": 1, "cidrs": ["192.168.1.0/24"]}))];
    for (number, spec) in peer_specs().into_iter().enumerate() {
        objects.push(object("PeerNode", &format!("peer-{number}"), spec));
    }
    cluster.apply(&json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string())?;

    let operator = build.operator(cluster, "")?;
    operator.dns.wait_for("microscope.v4l2.lab.peers.internal", "192.168.1.40")?;
    // This peer wants the same name. It comes later, since either of two that were made in one second could win.
    let rival = json!({"name": "V4L2:Microscope", "addresses": ["192.168.1.41"], "roles": ["source"]});
    cluster.apply(&object("PeerNode", "rival", rival).to_string())?;
    wait_until("every peer is served", || {
        for peer in cluster.wait_for_online(peer_specs().len() + 1)? {
            let name = peer.status.map(|status| status.dns_name).unwrap_or_default();
            ensure!(!operator.dns.addresses(&name)?.is_empty(), "{name} is not");
        }
        Ok(true)
    })?;
    Ok(operator)
}

/// The peers' names, and every name that can be reached from them by an answer, by browsing or by dropping a label.
fn crawl(cluster: &Cluster<'_>, operator: &Operator) -> Result<BTreeSet<Name>> {
    let zone = Name::from_ascii(ZONE)?;
    let mut unvisited = vec![Name::from_ascii(format!("nobody.{ZONE}"))?];
    for peer in cluster.peers()? {
        let name = peer.status.map(|status| status.dns_name).unwrap_or_default();
        for service in ["_rtsp._tcp", "_visca._udp"] {
            unvisited.push(Name::from_ascii(format!("{service}.{name}."))?);
        }
    }

    let mut names = BTreeSet::new();
    while let Some(name) = unvisited.pop() {
        if !zone.zone_of(&name) || !names.insert(name.clone()) {
            continue;
        }
        unvisited.push(name.base_name());
        // The zone and each site can be browsed.
        if name.num_labels() <= zone.num_labels() + 1 {
            unvisited.push(Name::from_ascii("_services._dns-sd._udp")?.append_domain(&name)?);
        }
        for record_type in [RecordType::PTR, RecordType::SRV, RecordType::NS] {
            for record in ask(operator, &name, record_type)?.answers {
                match record.data {
                    RData::PTR(target) => unvisited.push(target.0),
                    RData::SRV(service) => unvisited.push(service.target),
                    RData::NS(server) => unvisited.push(server.0),
                    _ => {}
                }
            }
        }
    }
    Ok(names)
}

/// The response to each type of question for each name.
fn answers(operator: &Operator, names: &BTreeSet<Name>) -> Result<Value> {
    let mut answers = json!({});
    for name in names {
        for record_type in TYPES {
            // In the release, the zone's name server had no address, which was a fault.
            if record_type == RecordType::A && name.to_ascii() == ZONE {
                continue;
            }
            let response = ask(operator, name, record_type)?;
            answers[format!("{record_type} {name}")] = json!({
                "code": response.metadata.response_code.to_string(),
                "authoritative": response.metadata.authoritative,
                "answers": describe(&response.answers),
                "authorities": describe(&response.authorities),
            });
        }
    }
    Ok(answers)
}

fn describe(records: &[Record]) -> BTreeSet<String> {
    let describe_one = |record: &Record| match &record.data {
        // The serial number is left out, because it differs from one run to the next.
        RData::SOA(soa) => format!("{} {} SOA {} {}", record.name, record.ttl, soa.mname, soa.minimum),
        // The weight is left out, because the release gave 0, for which a load balancer sends nothing.
        RData::SRV(it) => format!("{} {} SRV {} {} {}", record.name, record.ttl, it.priority, it.port, it.target),
        RData::TXT(text) => format!("{} {} TXT {:?}", record.name, record.ttl, strings(&text.txt_data)),
        _ => record.to_string(),
    };
    records.iter().map(describe_one).collect()
}

fn strings(data: &[Box<[u8]>]) -> Vec<String> {
    data.iter().map(|bytes| String::from_utf8_lossy(bytes).into_owned()).collect()
}

fn ask(operator: &Operator, name: &Name, record_type: RecordType) -> Result<Message> {
    const MAX_DATAGRAM: u16 = 1232;

    let mut edns = Edns::new();
    edns.set_max_payload(MAX_DATAGRAM);
    let mut question = Message::query();
    question.add_query(Query::query(name.clone(), record_type)).set_edns(edns);

    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    socket.send_to(&question.to_vec()?, operator.dns.0)?;
    let mut buffer = [0; MAX_DATAGRAM as usize];
    let length = socket.recv(&mut buffer)?;
    let response = Message::from_vec(&buffer[..length])?;
    ensure!(!response.metadata.truncation, "the answer for {record_type} {name} does not fit a datagram");
    Ok(response)
}
