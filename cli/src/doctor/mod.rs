//! `kubectl lanyard doctor`: follows a device's path from the LAN to DNS. It changes nothing.
//!
//! Each check returns its findings. One that cannot be made, say for want of a permission, is reported as such, and
//! never as passed.

mod cluster_dns;
mod crds;
mod device;
mod dns_client;
mod finding;
mod hearing;
mod installation;
mod inventory;
mod kept_out;
mod objects;
mod placement;
mod platform;
mod pods;
mod replicas;
mod report;
mod streams;
mod workloads;
mod writes;
mod zone;

use std::io::Write;

use kube::Client;
use lanyard_crds::PeerNode;

use crate::cli::Doctor;
use crate::cluster;
use finding::Finding;
use installation::Installation;
use report::Report;

const ADVICE: &str = "If a device is still missing, run `kubectl lanyard doctor ADDRESS-OR-NAME`.";

/// Makes every check, or follows one device, and says whether there is no fault. If there is none, but a check could
/// not be made, that is an error.
pub async fn run(
    client: &Client,
    namespace: Option<&str>,
    options: &Doctor,
    out: &mut impl Write,
) -> anyhow::Result<bool> {
    lanyard_cluster::call(client.apiserver_version()).await?;
    let mut report = Report::new(out);
    if options.device.is_none() {
        report.add("CRDs", crds::check(client).await)?;
    }
    let Some(installation) = Installation::find(client, namespace).await? else {
        let fix = "helm install lanyard charts/lanyard --namespace lanyard --create-namespace, or give --namespace";
        report.add("operator", Ok(vec![Finding::fault("Lanyard is not installed.", fix)]))?;
        return report.finish(ADVICE);
    };
    if let Some(device) = &options.device {
        return device::follow(client, &installation, options, device, report).await;
    }
    let peers = cluster::all::<PeerNode>(client).await;
    let sidecars = installation.reporting_sidecars();
    let spread = replicas::check(client, &installation.namespace).await;
    report.add("operator", installation.operator().map(|findings| findings.into_iter().chain(spread).collect()))?;
    report.add("webhook", pods::webhook(client, &installation).await)?;
    report.add("namespaces", pods::namespaces(client, &installation).await)?;
    report.add("sidecars", installation.sidecars(client).await)?;
    report.add("hearing", hearing::silence(&sidecars))?;
    report.add("packets", hearing::refusals(&sidecars))?;
    report.add("kept out", kept_out::check(&sidecars))?;
    report.add("writes", writes::check(&installation.writers()))?;
    let known_peers = peers.as_deref().unwrap_or_default().to_vec();
    let has_peers = peers.is_ok();
    report.add("peers", peers.and_then(|peers| objects::peers(&peers)))?;
    if has_peers {
        report.add("streams", streams::check(&known_peers))?;
    }
    report.add("Devices", inventory::check(client).await)?;
    report.add("workloads", workloads::check(client).await)?;
    if has_peers {
        report.add("placement", placement::check(client, &known_peers).await)?;
    }
    report.add("links", objects::links(client, &installation).await)?;
    report.add("DNS", zone::check(client, &installation, options, zone::steadiest_name(&known_peers)).await)?;
    report.finish(ADVICE)
}
