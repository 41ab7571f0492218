//! What the PeerNodes and the SiteLinks say of themselves.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{Client, ResourceExt};
use lanyard_crds::{CONNECTED, NAME_CONFLICT, PeerNode, Phase, SiteLink};

use super::{Finding, Findings, Installation};
use crate::text::counted;
use crate::{cluster, peers};

fn condition<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == kind)
}

pub fn peers(all: &[PeerNode]) -> Findings {
    let conflict = |peer: &PeerNode| {
        let status = peer.status.as_ref().filter(|_| peer.is_ready())?;
        let conflict = condition(&status.conditions, NAME_CONFLICT).filter(|conflict| conflict.status == "True")?;
        let what =
            format!("{} has a name conflict, and answers as {}. {}", status.address, status.dns_name, conflict.message);
        Some(Finding::fault(what, "rename one of the devices; or, if the older is gone for good, delete its PeerNode"))
    };
    let mut findings: Vec<Finding> = all.iter().filter_map(conflict).collect();
    let count = |phase| all.iter().filter(|peer| peers::phase(peer) == Some(phase)).count();
    if let orphans @ 1.. = count(Phase::Unknown) {
        let what = format!("No live sidecar vouches for {}.", counted(orphans, "peer"));
        findings.push(Finding::warning(
            what,
            "start a sidecar on their network; see kubectl lanyard peers --phase unknown -o wide",
        ));
    }
    Finding::or_good(
        findings,
        format!("{} Online and {} Offline, with no name conflict.", count(Phase::Online), count(Phase::Offline)),
    )
}

pub async fn links(client: &Client, installation: &Installation) -> Findings {
    let links: Vec<SiteLink> = cluster::all(client).await?;
    let dead = |link: &SiteLink| {
        let (name, status) = (link.name_any(), link.status.clone().unwrap_or_default());
        let connected = condition(&status.conditions, CONNECTED);
        let fix = match connected.map(|connected| (&*connected.status, &*connected.reason)) {
            Some(("True", _)) => return None,
            Some((_, "InvalidSites")) => "create both Sites, each with an id that is not 0".to_owned(),
            Some((_, "LinkDown" | "Waiting")) => {
                "check that the other gateway runs and can be reached, and that both have their folders from one keygen"
                    .to_owned()
            }
            Some(_) => format!(
                "see why with: kubectl -n {} describe deployment lanyard-gateway-{name}",
                installation.namespace
            ),
            None => "the operator has not taken it up; check that it runs, and the chart's gateway.enabled".to_owned(),
        };
        Some(Finding::fault(
            format!("The link {name} is down. {}", connected.map_or("", |connected| &connected.message)),
            fix,
        ))
    };
    Finding::or_good(
        links.iter().filter_map(dead).collect(),
        format!("{}, none down.", counted(links.len(), "SiteLink")),
    )
}
