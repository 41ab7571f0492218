//! The chart's alerts, in a real Prometheus. `LanyardDeviceDown` is in `inventory.rs`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use lanyard_e2e::admission::Policy;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::prometheus::Prometheus;
use lanyard_e2e::{Cluster, Host, Lab, Lan, wait_until};
use nix::sys::signal::Signal;

use crate::doctor::{NO_WEBHOOK, diagnosis};
use crate::operator::object;
use crate::{QUICK, scenarios};

scenarios![only_a_network_that_has_lost_multicast_is_deaf, each_fault_fires_its_own_alert];

/// A sidecar on a Node of its own, and where Prometheus finds it.
struct Scraped {
    node: Host,
    sidecar: Sidecar,
    address: SocketAddr,
}

impl Scraped {
    fn start(cluster: &Cluster<'_>, lan: &Lan, flags: &str) -> Result<Self> {
        let node = cluster.node(lan, 11)?;
        let interface = node.run("ip -brief -4 address show cluster")?;
        let address = interface.split([' ', '/']).find_map(|word| word.parse().ok()).context("no address")?;
        let sidecar = Sidecar::start(cluster, &node, &format!("--http-listen :9477 {flags}"))?;
        Ok(Self { node, sidecar, address: SocketAddr::new(address, 9477) })
    }
}

fn only_a_network_that_has_lost_multicast_is_deaf(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, NO_WEBHOOK)?;
    let operator = Operator::start(&cluster, "")?;
    let lans = [lab.lan("192.168.1")?, lab.lan("192.168.2")?, lab.lan("192.168.3")?];
    let [idle, emptied, pruned] = lans.each_ref().map(|lan| Scraped::start(&cluster, lan, QUICK));
    let [idle, emptied, pruned] = [idle?, emptied?, pruned?];
    let prometheus = Prometheus::start(lab, &[operator.http, idle.address, emptied.address, pruned.address])?;
    let last_camera = lab.host(&lans[1], 40)?;
    let announcing = Announcing::start(&last_camera, &[Device::new("cam:last")])?;
    let _unheard = Announcing::start(&lab.host(&lans[2], 40)?, &[Device::new("cam:unheard")])?;
    cluster.wait_for_online(2)?;

    // The other two networks have been silent for longer when the alert fires for this one.
    drop(announcing);
    last_camera.run("ip link set media down")?;
    emptied.sidecar.wait_for_names(&[])?;
    pruned.node.drop_incoming("ip daddr 224.0.0.0/4")?;
    wait_until("the multicast is missed", || Ok(pruned.sidecar.metric("lanyard_multicast_lost", &[])? > 0))?;
    prometheus.wait_for_alerts("LanyardSidecarWentDeaf", &[&pruned.address.to_string()])?;
    prometheus.wait_for_names(&["SidecarWentDeaf"])?;

    pruned.node.stop_dropping()?;
    prometheus.wait_for_names(&[])?;
    diagnosis(&cluster, &format!("--dns-server {}", operator.dns.0), 0, &["No faults"])?;
    let about_idle = format!(r#"count_over_time(ALERTS{{instance="{}"}}[1h])"#, idle.address);
    assert!(prometheus.query(&about_idle)?.is_empty());
    Ok(())
}

fn each_fault_fires_its_own_alert(lab: &Lab) -> Result<()> {
    const KEY: &str = "correct horse battery staple";
    let mut cluster = Cluster::with_chart(lab)?;
    let flags = format!(
        "--gateway-template {} --sidecar-template {} --certificate-lifetime 30s",
        cluster.template_file("gateway.json")?,
        cluster.template_file("sidecar.json")?
    );
    let operator = Operator::start(&cluster, &flags)?;
    let [lan, locked_lan] = [lab.lan("192.168.1")?, lab.lan("192.168.2")?];
    let plain = Scraped::start(&cluster, &lan, &format!("{QUICK} --max-peers 3"))?;
    let locked = Scraped::start(&cluster, &locked_lan, &format!("--key-file {}", lab.write("key", KEY)?))?;
    let host = lab.host(&lan, 40)?;
    let _camera = Announcing::start(&host, &[Device::new("cam:a")])?;
    cluster.wait_for_online(1)?;
    let prometheus = Prometheus::start(lab, &[operator.http, plain.address, locked.address])?;

    // The link's gateway never starts, because no kubelet runs here.
    cluster.apply(&(object("Site", "lab", "") + &object("Site", "truck", "")))?;
    cluster.apply(&object(
        "SiteLink",
        "uplink",
        "localSite: lab, remoteSite: truck, listen: ':7400', secretName: a",
    ))?;
    let forgery = Device::version_2("cam:forged", 1).signed_packet("another key, long enough", locked_lan.ip(40)?, 0);
    let forger = Announcing::packets(Duration::from_secs(1), &lab.host(&locked_lan, 40)?, vec![forgery])?;
    let policy = Policy::refuse(&cluster, &["peernodes"], "object.metadata.name.contains('guest')")?;
    let crowd = Announcing::start(&host, &Device::crowd("guest", 5))?;
    prometheus.wait_for_names(&[
        "BadSignatures",
        "LinkDown",
        "PeerTableFull",
        "SidecarBehind",
        "WritesHaveNoEffect",
    ])?;
    prometheus.wait_for_alerts("LanyardLinkDown", &["The site link uplink is down"])?;
    drop((forger, crowd));
    policy.lift(&cluster)?;
    cluster.kubectl("delete sitelink uplink")?;
    prometheus.wait_for_names(&[])?;

    plain.sidecar.process.signal(Signal::SIGSTOP)?;
    prometheus.wait_for_names(&["PeersUnobserved"])?;
    plain.sidecar.process.signal(Signal::SIGCONT)?;
    prometheus.wait_for_names(&[])?;

    cluster.kill_api_server();
    prometheus.wait_for_names(&["CertificateExpiring", "HasNoLeader", "OutOfTouch"])?;
    cluster.start_api_server()?;
    prometheus.wait_for_names(&[])
}
