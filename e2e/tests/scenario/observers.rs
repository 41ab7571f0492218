//! Lasting observers, the sidecars that stand by for them, and the API server's limit on them all.

use anyhow::{Context, Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::cluster::{NAMESPACE, sum};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, mdns_packet};
use lanyard_e2e::plant::PlantNode;
use lanyard_e2e::{Cluster, Lab, wait_until};

use crate::{QUICK, onvif, scenarios};

scenarios![
    a_rollout_writes_nothing_and_a_peer_that_dies_meanwhile_goes,
    two_processes_with_one_name_notice_each_other_and_one_writes,
    a_sidecar_stands_by_until_its_nodes_observer_stops_dies_or_hears_less,
    lanyards_requests_have_a_share_of_the_api_server_and_its_leases_another,
];

const STEADY: &str = "0.steady.local.peers.internal";

fn a_rollout_writes_nothing_and_a_peer_that_dies_meanwhile_goes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let host = lab.host(&lan, 40)?;
    let flags = "--protocols announce,mdns,onvif --peer-timeout 4s";
    let mut first = PlantNode::start(&cluster, &lan, 11, flags)?;
    let steady = Announcing::start(&host, &Device::crowd("steady", 20))?;
    let mortal = Announcing::start(&host, &[Device::new("cam:mortal")])?;
    let advertisement = mdns_packet("Stage", "_rtsp._tcp", lan.ip(40)?, 554)?;
    let _advertiser = Announcing::packets(std::time::Duration::from_secs(2), &host, vec![advertisement])?;
    let _camera = onvif::faulty_camera(lab, &lan, 41, "door", "token")?;
    onvif::wait_for_streams(&cluster, "door", 0, "login_needed")?;
    cluster.wait_for_online(23)?;
    let mut second = PlantNode::start(&cluster, &lan, 12, flags)?;
    let dns_check = operator.dns.start_check(STEADY, "192.168.1.40")?;

    let before = cluster.peer_writes()?;
    for node in [&mut first, &mut second] {
        node.stop_observer()?;
        node.start_observer(&cluster)?;
    }
    steady.wait_for_rounds(7)?;
    assert_eq!(cluster.peer_writes()?, before);

    // The other Node records the loss, although the peer's observer still has its Lease.
    first.stop_observer()?;
    drop(mortal);
    cluster.wait_for_phase("cam:mortal", Phase::Offline)?;
    assert_eq!(observer_of(&cluster, "steady:0")?, first.observer_name());

    // A run that is on another network leaves the peers of the first to others.
    second.stop_observer()?;
    let _elsewhere = first.inject(&cluster, &format!("--observer {} --network annex", first.observer_name()))?;
    second.start_observer(&cluster)?;
    wait_until("the second Node observes the first network's peers", || {
        let selector = "--field-selector spec.network=192.168.1.0/24,status.phase=Online";
        let observers = cluster.kubectl(&format!("get peernodes {selector} -o jsonpath={{..observer.name}}"))?;
        Ok(observers.split(' ').eq([second.observer_name().as_str(); 22]))
    })?;
    dns_check.end()
}

fn two_processes_with_one_name_notice_each_other_and_one_writes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let _operator = Operator::start(&cluster, "")?;
    let mut node = PlantNode::start(&cluster, &lan, 11, QUICK)?;
    let arguments = format!("run --namespace {NAMESPACE} --interface media {QUICK} --observer Node.node-11");
    let kubeconfig = cluster.kubeconfig_for("lanyard-sidecar")?;
    let rival = Sidecar::spawn(lab, &cluster.node(&lan, 12)?, &kubeconfig, &arguments)?;
    for sidecar in [node.observer.as_ref().context("it runs")?, &rival] {
        sidecar.process.wait_for_log("another process has this observer name")?;
        assert_eq!(sidecar.metric("lanyard_observer_rival", &[])?, 1);
    }
    assert!(rival.get("/readyz")?.contains("holds the Lease node.node-11"));
    wait_until("doctor names the fault", || {
        Ok(cluster.lanyard("doctor")?.1.contains("Two processes have the observer name node.node-11"))
    })?;

    let host = lab.host(&lan, 40)?;
    let _first = Announcing::start(&host, &[Device::new("cam:first")])?;
    cluster.wait_for_phase("cam:first", Phase::Online)?;
    rival.wait_for_names(&["cam:first"])?;
    assert_eq!(rival.metric("lanyard_peernode_writes_total", &[])?, 0);

    node.observer = None;
    let _second = Announcing::start(&host, &[Device::new("cam:second")])?;
    cluster.wait_for_online(2)?;
    rival.ready().map(drop)
}

fn a_sidecar_stands_by_until_its_nodes_observer_stops_dies_or_hears_less(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Operator::start(&cluster, "")?;
    let mut node = PlantNode::start(&cluster, &lan, 11, &format!("--protocols announce,mdns,onvif {QUICK}"))?;
    let host = lab.host(&lan, 40)?;
    let _steady = Announcing::start(&host, &Device::crowd("steady", 1))?;
    cluster.wait_for_online(1)?;
    let watches = || anyhow::Ok(sum(&cluster.get("/metrics")?, "apiserver_longrunning_requests", &["\"peernodes\""]));
    let wait_for_watches = |count| wait_until(&format!("PeerNodes have {count} watches"), || Ok(watches()? == count));
    // The operator has one, and the observer has one for its network and one for ONVIF.
    wait_for_watches(3)?;

    let _program = node.host.listen(9000)?;
    let injected = node.inject(&cluster, "--name app:mixer --port 9000 --interval 1s")?;
    let wait_for_standby = |value| {
        wait_until(&format!("lanyard_standby is {value}"), || Ok(injected.metric("lanyard_standby", &[])? == value))
    };
    assert_eq!(injected.metric("lanyard_standby", &[])?, 1);
    cluster.wait_for_phase("app:mixer", Phase::Online)?;
    injected.wait_for_names(&["app:mixer", "steady:0"])?;
    wait_for_watches(3)?;
    assert!(!cluster.kubectl("get leases --namespace lanyard")?.contains(&injected.observer()?));

    operator.dns.wait_for(STEADY, "192.168.1.40")?;
    let dns_check = operator.dns.start_check(STEADY, "192.168.1.40")?;
    let mut newcomers = Vec::new();
    for name in ["cam:stopped", "cam:killed"] {
        if name == "cam:stopped" {
            node.stop_observer()?
        } else {
            node.observer = None
        }
        newcomers.push(Announcing::start(&host, &[Device::new(name)])?);
        cluster.wait_for_phase(name, Phase::Online)?;
        assert_eq!(observer_of(&cluster, name)?, injected.observer()?);
        node.start_observer(&cluster)?;
        wait_for_standby(1)?;
        wait_until("the peer is handed back", || Ok(observer_of(&cluster, name)? == node.observer_name()))?;
        wait_for_watches(3)?;
    }
    dns_check.end()?;

    // What only the observer has asked a camera is in the local API too.
    let _camera = onvif::faulty_camera(lab, &lan, 41, "door", "token")?;
    let stored = onvif::wait_for_streams(&cluster, "door", 0, "login_needed")?;
    wait_until("the local API has the camera's details", || {
        Ok(injected.peers()?.iter().any(|peer| peer["attributes"] == serde_json::json!(stored.spec.attributes)))
    })?;
    assert_eq!(injected.metric("lanyard_standby", &[])?, 1);

    let key = lab.write("key", "a key that the Node's observer lacks")?;
    for (flags, reason) in [
        ("--mdns-types _ipp._tcp".to_owned(), "has mdns off, or other settings for it"),
        (format!("--key-file {key}"), "has announce off, or other settings for it"),
        ("--protocols sap".to_owned(), "has sap off"),
        ("--interface cluster".to_owned(), "does not listen to announce on"),
    ] {
        let sidecar = node.inject(&cluster, &flags)?;
        sidecar.process.wait_for_log(reason)?;
        ensure!(sidecar.metric("lanyard_standby", &[])? == 0, "it stands by with {flags}");
    }
    Ok(())
}

fn lanyards_requests_have_a_share_of_the_api_server_and_its_leases_another(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_values(lab, "--set sidecar.namespaces={default}")?;
    cluster.kubectl("wait flowschema lanyard lanyard-leases --for=condition=Dangling=False")?;
    cluster.kubectl("create serviceaccount app --namespace default")?;
    let schema_of = |account: &str, path: &str| {
        let request = format!("get --raw {path} --as system:serviceaccount:{account} -v 8");
        let log = String::from_utf8(cluster.tool("kubectl", &request)?.output()?.stderr)?;
        let uids =
            cluster.kubectl(r#"get flowschemas -o jsonpath={range.items[*]}{.metadata.uid},{.metadata.name};{end}"#)?;
        let mut schemas = uids.split(';').filter_map(|line| line.split_once(','));
        let (_, name) = schemas.rfind(|(uid, _)| log.contains(uid)).context("the answer names no schema")?;
        anyhow::Ok(name.to_owned())
    };
    let peers = "/apis/lanyard.dev/v1alpha1/peernodes";
    let leases = "/apis/coordination.k8s.io/v1/namespaces/lanyard/leases";
    for (account, path, expected) in [
        ("lanyard:lanyard-sidecar", peers, "lanyard"),
        ("lanyard:lanyard-operator", "/api/v1/services", "lanyard"),
        ("lanyard:lanyard-operator", leases, "lanyard-leases"),
        ("default:app", peers, "lanyard"),
        ("default:app", leases, "lanyard-leases"),
        ("default:app", "/api/v1/namespaces/default/configmaps", "service-accounts"),
    ] {
        assert_eq!(schema_of(account, path)?, expected, "{account} asks for {path}");
    }

    let metrics = cluster.get("/metrics")?;
    let seats = |level: &str| sum(&metrics, "apiserver_flowcontrol_upper_limit_seats", &[level]);
    let all = sum(&metrics, "apiserver_flowcontrol_nominal_limit_seats", &[]);
    let ours = seats("priority_level=\"lanyard");
    assert!(ours > 0 && ours * 8 < all, "Lanyard may have {ours} of {all} seats");
    Ok(())
}

fn observer_of(cluster: &Cluster<'_>, name: &str) -> Result<String> {
    Ok(cluster.peer(name)?.spec.observer.context("it has no observer")?.name)
}
