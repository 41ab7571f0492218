//! What the page is told of each object. The scripts' types for these are in `assets/types.js`.

use kube::ResourceExt;
use lanyard_cluster::Change;
use lanyard_crds::{
    CONFLICT, Device, LABEL_CONFLICT, NAME_CONFLICT, PeerNode, PeerWorkload, READY, Site, SiteLink, labels,
};
use serde_json::{Value, json};

/// All that the page shows of one PeerNode, in its table and in its detail.
pub fn peer(object: &PeerNode) -> Value {
    let spec = &object.spec;
    let status = object.status.clone().unwrap_or_default();
    let condition = |kind: &str| status.conditions.iter().find(|condition| condition.type_ == kind);
    let conflict = condition(NAME_CONFLICT).filter(|condition| condition.status == "True");
    let stream = |it: &lanyard_crds::Stream| json!({"name": it.name, "url": it.url, "hasSdp": it.sdp.is_some()});
    let service = |it: &lanyard_crds::Service| json!({"name": it.name, "port": it.port, "transport": it.transport});
    json!({
        "key": object.metadata.name,
        "name": spec.name,
        "phase": status.phase.map_or("Pending", |phase| phase.as_str()),
        "why": condition(READY).map(|condition| &condition.message),
        "since": status.phase_since,
        "site": status.site,
        "network": spec.network,
        "via": spec.via,
        "protocol": spec.protocol,
        "address": status.address,
        "addresses": spec.addresses,
        "port": spec.reachable_services().next().map(|service| service.port),
        "services": Value::from_iter(spec.services.iter().map(service)),
        "streams": Value::from_iter(spec.streams.iter().map(stream)),
        "roles": spec.roles,
        "dnsName": status.dns_name,
        "conflict": conflict.is_some(),
        "conflictMessage": conflict.map(|condition| &condition.message),
        "device": object.labels().get(labels::DEVICE),
        "observer": spec.observer.as_ref().map(|observer| observer.node.as_ref().unwrap_or(&observer.name)),
        "pod": spec.pod.as_ref().map(|pod| format!("{}/{}", pod.namespace, pod.name)),
        "restarts": status.restarts,
        "attributes": spec.attributes,
    })
}

/// `is_served` says whether the Device's name is in DNS, which its stored status may not show yet.
pub fn device(object: &Device, is_served: bool) -> Value {
    let status = object.status.clone().unwrap_or_default();
    let conflicts = [CONFLICT, LABEL_CONFLICT].into_iter().filter(|kind| status.holds(kind));
    let conflicts: Vec<&String> = conflicts.filter_map(|kind| Some(&status.condition(kind)?.message)).collect();
    let ready = if status.holds(READY) == is_served { status.condition(READY) } else { None };
    json!({
        "key": object.metadata.name,
        "isReady": is_served,
        "why": ready.map(|condition| &condition.message),
        "since": ready.and(status.last_ready_time.as_ref()),
        "address": status.address,
        "dnsName": status.dns_name,
        "peers": status.peers,
        "conflicts": conflicts,
    })
}

pub fn site(site: &Site) -> Value {
    json!({"name": site.name_any(), "id": site.status.as_ref().and_then(|status| status.id)})
}

pub fn link(link: &SiteLink) -> Value {
    let connected = link.connected_condition();
    json!({
        "name": link.name_any(),
        "from": link.spec.local_site,
        "to": link.spec.remote_site,
        "up": link.is_connected(),
        "isKnown": connected.is_some_and(|condition| condition.reason != "NoReport"),
        "message": connected.map(|condition| &condition.message),
    })
}

pub fn workload(workload: &PeerWorkload) -> Value {
    let status = workload.status.clone().unwrap_or_default();
    let ready = workload.ready_condition();
    json!({
        "key": Change::<PeerWorkload>::key(&workload.metadata),
        "isReady": workload.is_ready(),
        "reason": ready.map_or("Pending", |condition| &condition.reason),
        "message": ready.map_or("The operator has not taken it up yet.", |condition| &condition.message),
        "peers": status.matching_peers,
        "deployments": status.deployments,
        "readyDeployments": status.ready_deployments,
    })
}
