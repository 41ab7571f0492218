//! What the PeerWorkloads say of themselves.

use kube::Client;
use lanyard_cluster::Change;
use lanyard_crds::{PeerWorkload, labels};

use super::finding::{Finding, Findings};
use crate::cluster;
use crate::text::counted;

/// Finds the PeerWorkloads that are not Ready.
pub async fn check(client: &Client) -> Findings {
    let all: Vec<PeerWorkload> = cluster::all_if_installed(client).await?;
    let findings = all.iter().filter(|workload| !workload.is_ready()).map(trouble).collect();
    Finding::or_good(findings, format!("{}, none that is not Ready.", counted(all.len(), "PeerWorkload")))
}

fn trouble(workload: &PeerWorkload) -> Finding {
    let key = Change::<PeerWorkload>::key(&workload.metadata);
    let Some(ready) = workload.ready_condition() else {
        let what = format!("The operator has not taken up the PeerWorkload {key}.");
        return Finding::fault(what, "check that an operator of this release leads, with this release's chart");
    };
    let (namespace, name) = key.split_once('/').unwrap_or_default();
    let what = format!("The PeerWorkload {key} is not Ready. {}", ready.message);
    let fix = match ready.reason.as_str() {
        "NoPeers" => return Finding::warning(what, "compare its selector with: kubectl get peernodes --show-labels"),
        "TooManyPeers" => "raise its spec.maxPeers, or narrow its selector".to_owned(),
        "PodsNotReady" => format!("see why with: kubectl -n {namespace} describe pods -l {}={name}", labels::WORKLOAD),
        _ => format!("mend what that names; see also kubectl -n {namespace} describe peerworkload {name}"),
    };
    Finding::fault(what, fix)
}
