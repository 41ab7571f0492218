//! Released programs beside today's. An injected sidecar stays old for as long as its pod lives, and the two ends of
//! a link are upgraded by different people.

use anyhow::{Context, Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::sites::World;
use lanyard_e2e::{Cluster, Lab, scenarios, wait_until};

use crate::build::{Build, link};
use crate::clients::{echo, ping};
use crate::devices;

scenarios![
    two_sidecars_share_one_object_for_each_peer_and_hand_over_both_ways,
    two_sidecars_accept_each_others_signatures,
    a_released_gateway_listens_for_a_new_one,
    a_released_gateway_dials_a_new_one,
];

/// The peers that the devices and the two sidecars announce, in sorted order.
const PEERS: [&str; 5] = ["app:current", "app:released", "cam:wide", "rtsp:Stage Left", "v4l2:microscope"];

fn two_sidecars_share_one_object_for_each_peer_and_hand_over_both_ways(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let operator = Build::Current.operator(&cluster, "")?;
    let devices = devices::announcers(lab, &lan)?;
    let released_host = cluster.node(&lan, 11)?;
    let current_host = cluster.node(&lan, 12)?;
    let _programs = [released_host.listen(9000)?, current_host.listen(9000)?];
    let arguments = "run --protocols announce,mdns --peer-timeout 4s --lease-duration 8s --interval 1s --port 9000";

    // The released sidecar starts alone, so that it observes the devices first.
    let released = Build::Released.sidecar(&cluster, &released_host, &format!("{arguments} --name app:released"))?;
    cluster.wait_for_online(PEERS.len() - 1)?;
    let current = Build::Current.sidecar(&cluster, &current_host, &format!("{arguments} --name app:current"))?;
    let rest = || -> Result<()> {
        for sidecar in [&released, &current] {
            sidecar.wait_for_names(&PEERS)?;
            wait_until(
                "a sidecar has nothing to write",
                || Ok(sidecar.metric("lanyard_peers_unreflected", &[])? == 0),
            )?;
        }
        cluster.wait_for_online(PEERS.len())?;
        let writes = cluster.peer_writes()?;
        // This outlasts both the peers' timeout and the sidecars' Leases.
        devices.wait_for_rounds(9)?;
        let later_writes = cluster.peer_writes()? - writes;
        ensure!(later_writes == 0, "there were {later_writes} writes at rest");
        Ok(())
    };
    rest()?;

    let before = cluster.peer("cam:wide")?;
    operator.dns.wait_for("wide.cam.local.peers.internal", &lan.address(40))?;
    let client = operator.dns.start_check("wide.cam.local.peers.internal", &lan.address(40))?;
    wait_for_observer(&cluster, "cam:wide", &released)?;
    for (deaf_host, successor) in [(&released_host, &current), (&current_host, &released)] {
        deaf_host.drop_incoming(&format!("ip saddr {}", lan.address(40)))?;
        wait_for_observer(&cluster, "cam:wide", successor)?;
        wait_for_observer(&cluster, "v4l2:microscope", successor)?;
        deaf_host.stop_dropping()?;
        rest()?;
    }

    // Today's sidecar also takes over from a released one that dies without a word.
    drop(released);
    for name in ["cam:wide", "rtsp:Stage Left"] {
        wait_for_observer(&cluster, name, &current)?;
    }
    client.end()?;
    ensure!(cluster.peer("cam:wide")?.metadata.uid == before.metadata.uid, "the PeerNode was made again");
    ensure!(cluster.peers()?.len() == PEERS.len(), "a peer has two PeerNodes");
    Ok(())
}

fn wait_for_observer(cluster: &Cluster<'_>, name: &str, sidecar: &Sidecar) -> Result<()> {
    let expected = sidecar.observer()?;
    wait_until(&format!("{expected} observes {name}"), || {
        let observer = cluster.peer(name)?.spec.observer.context("it has no observer")?;
        Ok(observer.name == expected)
    })?;
    cluster.wait_for_phase(name, Phase::Online)?;
    Ok(())
}

fn two_sidecars_accept_each_others_signatures(lab: &Lab) -> Result<()> {
    let lan = lab.lan("192.168.1")?;
    let key = lab.write("key", "a key that both of the sidecars share")?;
    let start = |build: Build, number: u8, name: &str| {
        let host = lab.host(&lan, number)?;
        host.serve(9000, echo)?;
        build.standalone(lab, &host, &format!("--key-file {key} --interval 1s --name {name} --port 9000"))
    };
    for sidecar in &[start(Build::Released, 11, "app:released")?, start(Build::Current, 12, "app:current")?] {
        sidecar.wait_for_names(&["app:current", "app:released"])?;
    }
    Ok(())
}

fn a_released_gateway_listens_for_a_new_one(lab: &Lab) -> Result<()> {
    peers_and_connections_cross_both_ways(lab, Build::Released, Build::Current)
}

fn a_released_gateway_dials_a_new_one(lab: &Lab) -> Result<()> {
    peers_and_connections_cross_both_ways(lab, Build::Current, Build::Released)
}

fn peers_and_connections_cross_both_ways(lab: &Lab, listener: Build, dialler: Build) -> Result<()> {
    let world = World::new(lab)?;
    let first = world.site(1)?;
    let second = world.site(2)?;
    let _link = link(lab, &world, [(listener, &first), (dialler, &second)], "--interval 1s")?;

    // Each site's sidecar is of the other build than its gateway.
    for (camera_site, viewer_site, sidecar_build) in [(&first, &second, listener), (&second, &first, dialler)] {
        let camera = lab.host(&camera_site.lan, 40)?;
        camera.serve(8000, echo)?;
        let mut device = Device::version_2("cam:a", 1);
        device.fields.push((5, b"lens=wide".to_vec()));
        let _announcing = Announcing::start(&camera, &[device])?;

        let viewer = lab.host(&viewer_site.lan, 11)?;
        let sidecar = sidecar_build.standalone(lab, &viewer, "")?;
        let id = format!("{}:cam:a", camera_site.id);
        ping(&viewer, sidecar.endpoint_of(&id)?)?;
        let peer = sidecar.peers()?.into_iter().find(|peer| peer["id"] == id).context("the peer has gone")?;
        ensure!(peer["attributes"]["lens"] == "wide" && peer["roles"][0] == "source", "it crossed as {peer}");
    }
    Ok(())
}
