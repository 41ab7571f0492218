//! The zone, for clients that are less forgiving than dig.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::dns::Resolver;
use lanyard_e2e::process::run;
use lanyard_e2e::servers::{bind, haproxy};
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::operator::object;
use crate::scenarios;

scenarios![haproxy_and_bind_use_the_zone];

const ZONE: &str = "peers.example.test";

fn haproxy_and_bind_use_the_zone(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let _operator = Operator::start(&cluster, &format!("--zone {ZONE} --dns-listen 0.0.0.0:53"))?;
    let camera = |number: u8| {
        let services = "roles: [source], services: [{name: web, port: 8000}]";
        let spec = format!("name: 'web:{number}', addresses: [10.7.0.{number}], {services}");
        object("PeerNode", &format!("web-{number}"), &spec)
    };
    cluster.apply(&(camera(1) + &camera(2)))?;
    // The kernel would answer this address from 127.0.0.1, and dig would drop the answer.
    let direct = Resolver(SocketAddr::from(([127, 0, 0, 53], 53)));
    direct.wait_for(&format!("2.web.local.{ZONE}"), "10.7.0.2")?;
    assert!(direct.short(&format!("+notcp 2.web.local.{ZONE} ANY"))?.contains("10.7.0.2"));
    assert_eq!(direct.short(&format!("b._dns-sd._udp.{ZONE} PTR"))?, format!("{ZONE}."));

    let sections = format!(
        "resolvers zone\n nameserver lanyard 127.0.0.53:53\n\
         listen stats\n bind 127.0.0.1:8404\n stats enable\n stats uri /\n\
         backend cameras\n server-template camera 4 _source._tcp.{ZONE} resolvers zone init-addr none"
    );
    let _haproxy = haproxy(lab, &sections)?;
    wait_until("HAProxy uses both cameras", || Ok(servers_in_use(8404)?.len() == 2))?;

    let parent =
        "$TTL 60\n@ SOA ns admin 1 60 60 60 1\n@ NS ns\nns A 127.0.0.1\npeers NS lanyard\nlanyard A 10.200.0.1\n";
    let parent = lab.write("example.zone", parent)?;
    let stub = format!("zone {ZONE:?} {{ type stub; primaries {{ 10.200.0.1; }}; }};");
    let delegation = format!("zone \"example.test\" {{ type primary; file {parent:?}; }};");
    for (number, zones) in [(3, stub), (4, delegation)] {
        let (_bind, resolver) = bind(lab, &zones)?;
        // From here on, BIND goes by what the zone itself says of its servers.
        resolver.wait_for(&format!("{ZONE} NS"), &format!("{ZONE}."))?;
        cluster.apply(&camera(number))?;
        resolver.wait_for(&format!("{number}.web.local.{ZONE}"), &format!("10.7.0.{number}"))?;
        resolver.wait_for_absence(&format!("9.web.local.{ZONE}"))?;
    }

    // HAProxy asks over UDP alone, and uses what fits in an answer.
    cluster.apply(&String::from_iter((5..=100).map(camera)))?;
    cluster.wait_for_online(100)?;
    let truncated = direct.dig(&format!("+ignore +noedns _source._tcp.{ZONE} SRV"))?;
    ensure!(truncated.contains(" tc ") && !truncated.contains("ANSWER: 0"), "{truncated}");
    let _second = haproxy(lab, &sections.replace("8404", "8405"))?;
    wait_until("a new HAProxy fills its places", || Ok(servers_in_use(8405)?.len() == 4))
}

/// The servers that are not in maintenance and have a weight, by the statistics on this port.
fn servers_in_use(port: u16) -> Result<BTreeSet<String>> {
    let table = run(&format!("curl -sS -m 10 http://127.0.0.1:{port}/;csv"))?;
    let mut names = BTreeSet::new();
    for line in table.lines().filter(|line| line.starts_with("cameras,camera")) {
        let cells: Vec<&str> = line.split(',').collect();
        let (name, status, weight) = (cells[1], cells[17], cells[18]);
        if !status.contains("MAINT") && weight != "0" {
            names.insert(name.to_owned());
        }
    }
    Ok(names)
}
