//! The two builds that are compared: the release, and the checkout.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use lanyard_e2e::cluster::NAMESPACE;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::run;
use lanyard_e2e::sites::{End, Site, World};
use lanyard_e2e::{Cluster, Host, Lab, programs};

/// The folder that `release.sh` has made.
static RELEASE: OnceLock<PathBuf> = OnceLock::new();

/// Finds or builds the release. It may need the network, so call it outside any lab.
pub fn prepare_release() -> Result<()> {
    let output = Command::new(programs::source("e2e/compatibility/release.sh")).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "cannot build the release");
    let folder = String::from_utf8(output.stdout)?;
    RELEASE.get_or_init(|| folder.trim_end().into());
    Ok(())
}

fn release() -> &'static PathBuf {
    RELEASE.get().expect("the release is prepared before any scenario runs")
}

#[derive(Clone, Copy, Debug)]
pub enum Build {
    Released,
    Current,
}

impl Build {
    /// The name or the path by which the harness runs this build of a program.
    pub fn program(self, name: &str) -> String {
        match self {
            Self::Released => release().join("bin").join(name).display().to_string(),
            Self::Current => name.to_owned(),
        }
    }

    /// A path in this build's source tree.
    pub fn source(self, path: &str) -> PathBuf {
        match self {
            Self::Released => release().join("source").join(path),
            Self::Current => programs::source(path),
        }
    }

    /// Installs this build's chart, or upgrades to it.
    pub fn install_chart(self, cluster: &Cluster<'_>, flags: &str) -> Result<()> {
        let chart = self.source("charts/lanyard");
        cluster.helm(&format!("upgrade --install lanyard {} --create-namespace {flags}", chart.display()))?;
        cluster.kubectl("wait --for=condition=Established crd --all")?;
        Ok(())
    }

    /// Starts an operator, and waits until it is ready.
    pub fn operator(self, cluster: &Cluster<'_>, flags: &str) -> Result<Operator> {
        let kubeconfig = cluster.kubeconfig_for("lanyard-operator")?;
        Operator::spawn_program(&self.program("lanyard-operator"), cluster.lab, &kubeconfig, flags)?.ready()
    }

    /// Starts `run` or `nmos-registry` on the host's `media` interface, and waits until it is ready.
    pub fn sidecar(self, cluster: &Cluster<'_>, host: &Host, arguments: &str) -> Result<Sidecar> {
        let kubeconfig = cluster.kubeconfig_for("lanyard-sidecar")?;
        let arguments = format!("{arguments} --namespace {NAMESPACE} --interface media");
        Sidecar::spawn_program(&self.program("lanyard-sidecar"), cluster.lab, host, &kubeconfig, &arguments)?.ready()
    }

    /// Starts `run` without a cluster, and waits until it is ready.
    pub fn standalone(self, lab: &Lab, host: &Host, flags: &str) -> Result<Sidecar> {
        let arguments = format!("run --standalone {flags}");
        Sidecar::spawn_program(&self.program("lanyard-sidecar"), lab, host, "", &arguments)?.ready()
    }
}

/// Links two sites, each with its own build of the gateway, and waits until both ends are connected.
/// The first listens. The credentials are the release's, as those of an existing link would be.
pub fn link(lab: &Lab, world: &World<'_>, ends: [(Build, &Site); 2], flags: &str) -> Result<[End; 2]> {
    let [(listener_build, listener_site), (dialler_build, dialler_site)] = ends;
    let credentials = lab.path(&format!("credentials{}", lab.next_serial())).display().to_string();
    run(&format!("{} gateway keygen {credentials}a {credentials}b", Build::Released.program("lanyard-sidecar")))?;

    let program = listener_build.program("lanyard-sidecar");
    let listen = format!("--credentials {credentials}a --listen :7400 {flags}");
    let listener = world.gateway_program(&program, listener_site, dialler_site.id, &listen)?;

    let program = dialler_build.program("lanyard-sidecar");
    let connect = format!("--credentials {credentials}b --connect {}:7400 {flags}", listener.wan_address);
    let dialler = world.gateway_program(&program, dialler_site, listener_site.id, &connect)?;

    listener.wait_for_link(true)?;
    dialler.wait_for_link(true)?;
    Ok([listener, dialler])
}
