//! What a SiteLink's status should say: a pure function of its Sites, its gateway's pod and that gateway's report.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use lanyard_cluster::LinkReport;
use lanyard_crds::{CONNECTED, Site, SiteLink, SiteLinkStatus};

use super::gateway::Ends;
use crate::events::Notice;
use crate::status::Conditions;
use crate::time::Now;

const MAX_MESSAGE: usize = 1000;

/// The link's Sites, or why it cannot have a gateway.
pub fn ends<'a>(link: &SiteLink, sites: &'a BTreeMap<String, Site>) -> Result<Ends<'a>, String> {
    let end = |name: &str| {
        let site = sites.get(&name.trim().to_lowercase()).ok_or_else(|| format!("There is no Site named {name}."))?;
        match site.status.as_ref().and_then(|status| status.id) {
            None => Err(format!("The Site {name} has no id; see its Ready condition.")),
            Some(0) => Err(format!("The Site {name} has id 0, which cannot cross a link; make a Site for this LAN.")),
            Some(id) => Ok((site, id)),
        }
    };
    let ((local, local_id), (_, remote_id)) = (end(&link.spec.local_site)?, end(&link.spec.remote_site)?);
    if local_id == remote_id {
        return Err(format!(
            "The site ids clash: {} and {} are both site {local_id}.",
            link.spec.local_site, link.spec.remote_site
        ));
    }
    Ok(Ends { local, ids: (local_id, remote_id) })
}

/// `report` is the current one from `pod`, if there is one. The notice is for a link that came up or went down.
pub fn desired(
    link: &SiteLink,
    ends: &Result<Ends<'_>, String>,
    pod: Option<&Pod>,
    report: Option<LinkReport>,
    now: Now,
) -> (SiteLinkStatus, Option<Notice>) {
    let mut status = link.status.clone().unwrap_or_default();
    let was_connected = status.conditions.iter().any(|c| c.type_ == CONNECTED && c.status == "True");
    (status.local_site_id, status.remote_site_id) = ends.as_ref().map_or((0, 0), |ends| ends.ids);
    status.node = pod.and_then(|pod| pod.spec.as_ref()?.node_name.clone()).unwrap_or_default();
    let count = |count: fn(&LinkReport) -> usize| {
        report.as_ref().map_or(0, |report| count(report).try_into().unwrap_or(i32::MAX))
    };
    (status.imported_peers, status.exported_peers) = (count(|report| report.imported), count(|report| report.exported));

    let (reason, message, error) = match (ends, report, pod.and_then(trouble)) {
        (Err(problem), ..) => ("InvalidSites", problem.clone(), Some(problem.clone())),
        (_, _, Some(problem)) => ("GatewayFailed", problem.clone(), Some(problem)),
        (_, Some(LinkReport { remote: Some(remote), last_error, .. }), _) => {
            (CONNECTED, format!("Linked to {remote}."), last_error)
        }
        (_, Some(LinkReport { last_error: Some(error), .. }), _) => ("LinkDown", error.clone(), Some(error)),
        (_, Some(_), _) => ("Waiting", "The gateway is waiting for the other end.".to_owned(), None),
        (_, None, _) => {
            let name = LinkReport::object_name(&link.name_any());
            ("NoReport", format!("The gateway is not reporting; see the Deployment {name}."), None)
        }
    };
    let tidy = |text: String| text.trim().chars().filter(|c| !c.is_control()).take(MAX_MESSAGE).collect::<String>();
    status.last_error = error.map_or(status.last_error, tidy);
    let (is_connected, message) = (reason == CONNECTED, tidy(message));
    Conditions { list: &mut status.conditions, of: &link.metadata, now }.set(
        CONNECTED,
        is_connected,
        (reason, &message),
    );
    let notice =
        if is_connected { Notice::normal(CONNECTED, message) } else { Notice::warning("Disconnected", message) };
    (status, (is_connected != was_connected).then_some(notice))
}

/// Why the pod is not running, if it says.
fn trouble(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref()?;
    let Some(container) = status.container_statuses.iter().flatten().next() else {
        return status
            .conditions
            .iter()
            .flatten()
            .find(|c| c.type_ == "PodScheduled" && c.status == "False")?
            .message
            .clone();
    };
    let state = container.state.as_ref().filter(|state| state.running.is_none())?;
    let ended = state.terminated.as_ref().or(container.last_state.as_ref().and_then(|last| last.terminated.as_ref()));
    let last_words = ended.and_then(|ended| Some(ended.message.as_ref()?.lines().last()?.to_owned()));
    last_words.or_else(|| state.waiting.as_ref()?.message.clone())
}
