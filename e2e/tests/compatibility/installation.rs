//! A whole installation of one build, on a LAN with a device of each protocol.

use std::fs;

use anyhow::{Result, ensure};
use lanyard_crds::Phase;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::Announcing;
use lanyard_e2e::process::Process;
use lanyard_e2e::sites::{Site, World};
use lanyard_e2e::{Cluster, Host, Lab, wait_until};

use crate::build::Build;
use crate::devices;

pub const REGISTRY_PORT: u16 = 3210;
pub const NODE_API_PORT: u16 = 3212;
/// Where the sidecar serves health and metrics alone.
pub const HEALTH_PORT: u16 = 9477;

/// The peers that an installation finds, besides its own NMOS registry.
const PEERS: [&str; 8] = [
    "v4l2:microscope",
    "cam:wide",
    "encoder:studio",
    "rtsp:Stage Left",
    "Mariner:One",
    "krill:pi",
    "cortex:cam",
    "nmos:Test card",
];

/// What stays the same while one build takes the place of the other: the cluster, the hosts and the devices.
pub struct Studio<'a> {
    pub cluster: Cluster<'a>,
    pub world: World<'a>,
    pub site: Site,
    /// The host of the sidecar and of the NMOS registry.
    pub node: Host,
    _announcers: Announcing,
    _servers: [Process; 2],
}

/// One build's chart and daemons.
pub struct Installation {
    pub operator: Operator,
    /// It speaks every protocol, announces a program, and is an NMOS Node.
    pub sidecar: Sidecar,
    pub registry: Sidecar,
    pub cortex_socket: String,
    _cortex_publisher: Process,
}

impl<'a> Studio<'a> {
    pub fn new(lab: &'a Lab) -> Result<Self> {
        let cluster = Cluster::empty(lab)?;
        let world = World::new(lab)?;
        let site = world.site(1)?;
        let node = cluster.node(&site.lan, 11)?;
        // This stands for the program that the sidecar announces.
        node.serve(9000, |_| Ok(()))?;
        let satellite = devices::chirp_satellite(lab, &lab.host(&site.lan, 41)?)?;
        let krill = devices::krill_server(lab, &lab.host(&site.lan, 42)?, &site.lan.address(42))?;
        let announcers = devices::announcers(lab, &site.lan)?;
        Ok(Self { cluster, world, site, node, _announcers: announcers, _servers: [satellite, krill] })
    }

    /// Installs a build, and waits until it knows all about every device.
    pub fn install(&self, build: Build) -> Result<Installation> {
        let lab = self.cluster.lab;
        build.install_chart(&self.cluster, "--set sidecar.namespaces={lanyard}")?;
        let template = self.cluster.template_file("sidecar.json")?;
        let operator = build.operator(&self.cluster, &format!("--sidecar-template {template}"))?;

        let arguments = format!("nmos-registry --listen :{REGISTRY_PORT} --instance main --no-mdns");
        let registry = build.sidecar(&self.cluster, &self.node, &arguments)?;

        let cortex_socket = lab.path("cortex/discovery.sock").display().to_string();
        let arguments = format!(
            "run --protocols announce,mdns,chirp,cortex,krill --http-listen :{HEALTH_PORT}
             --pod encoder-0 --pod-namespace media --name encoder:studio --port 9000 --roles source --attribute tally=on
             --chirp-groups {} --cortex-socket {cortex_socket} --krill-credentials {}
             --nmos-node {} --nmos-listen :{NODE_API_PORT} --nmos-registry http://{}:{REGISTRY_PORT}",
            devices::CHIRP_GROUP,
            devices::krill_credentials(lab)?,
            Build::Released.source("examples/nmos-node.json").display(),
            self.site.lan.address(11),
        );
        let sidecar = build.sidecar(&self.cluster, &self.node, &arguments)?;
        let publisher = devices::cortex_client(lab, &self.node, &cortex_socket, "publish cam /image", "status 0")?;

        self.wait_for_peers()?;
        Ok(Installation { operator, sidecar, registry, cortex_socket, _cortex_publisher: publisher })
    }

    /// Several protocols tell of a peer in steps, so this waits for the last step of each.
    fn wait_for_peers(&self) -> Result<()> {
        for name in PEERS {
            self.cluster.wait_for_phase(name, Phase::Online)?;
        }
        wait_until("every peer is described in full", || {
            let satellite = self.cluster.peer("Mariner:One")?.spec;
            ensure!(satellite.services.len() == 3 && satellite.attributes.contains_key("state"), "{satellite:?}");
            let krill = self.cluster.peer("krill:pi")?.spec;
            ensure!(krill.attributes.contains_key("nodeTypes"), "{krill:?}");
            let nmos = self.cluster.peer("nmos:Test card")?.spec;
            ensure!(nmos.roles.len() == 2, "{nmos:?}");
            Ok(true)
        })?;
        // The registry is a peer too.
        self.cluster.wait_for_online(PEERS.len() + 1)?;
        Ok(())
    }

    /// Stops an installation, and removes what it has stored, so that the next must work everything out for itself.
    pub fn uninstall(&self, installation: Installation) -> Result<()> {
        installation.operator.process.terminate()?;
        installation.sidecar.process.terminate()?;
        installation.registry.process.terminate()?;
        self.cluster.kubectl("delete peernodes --all")?;
        Ok(fs::remove_dir_all(self.cluster.lab.path("cortex"))?)
    }
}
