//! The Deployment that runs a SiteLink's gateway.

use k8s_openapi::api::apps::v1::Deployment;
use kube::ResourceExt;
use lanyard_cluster::LinkReport;
use lanyard_crds::{Site, SiteLink, names};
use serde_json::{Value, json};

use crate::json::list;

/// On the Deployment and its pod: the SiteLink's name.
pub const LINK_LABEL: &str = "lanyard.dev/site-link";
/// A hash of what was asked for, since the API server adds much to it.
pub const REVISION: &str = "lanyard.dev/revision";

/// The two Sites of a link, with their ids.
pub struct Ends<'a> {
    pub local: &'a Site,
    pub ids: (u16, u16),
}

/// Fills in the chart's pod template.
pub fn deployment(link: &SiteLink, ends: &Ends<'_>, template: &Value) -> serde_json::Result<Deployment> {
    let (name, spec) = (link.name_any(), &link.spec);
    let roles: Vec<&str> = spec.export.roles.iter().map(|role| role.as_str()).collect();
    let flags = [
        ("site-link", Some(name.clone())),
        ("name", Some(format!("gateway:{name}"))),
        ("site-id", Some(ends.ids.0.to_string())),
        ("remote-site-id", Some(ends.ids.1.to_string())),
        ("listen", spec.listen.clone()),
        ("connect", spec.connect.clone()),
        ("interface", Some(spec.interfaces.join(","))),
        ("export-roles", Some(roles.join(","))),
        ("export-names", Some(spec.export.names.join(","))),
    ];
    let given = flags.into_iter().filter_map(|(flag, value)| Some((flag, value.filter(|value| !value.is_empty())?)));
    // Kubernetes would expand $(...) in an argument.
    let mut arguments: Vec<Value> =
        given.map(|(flag, value)| json!(format!("--{flag}={}", value.replace('$', "$$")))).collect();

    let mut pod = template.clone();
    let selector = if spec.node_selector.is_empty() { &ends.local.spec.node_selector } else { &spec.node_selector };
    json_patch::merge(
        &mut pod,
        &json!({"metadata": {"labels": {LINK_LABEL: name}}, "spec": {"nodeSelector": selector}}),
    );
    // Being optional, a missing Secret stops the gateway with a message, instead of leaving its pod to hang.
    let secret = json!({"secretName": spec.secret_name, "optional": true});
    list(&mut pod["spec"], "volumes").push(json!({"name": "credentials", "secret": secret}));
    if let Some(container) = list(&mut pod["spec"], "containers").first_mut() {
        if let Some(port) = spec.metrics_port {
            arguments.push(json!(format!("--http-listen=$(HOST_IP):{port}")));
            list(container, "ports").push(json!({"name": "http", "containerPort": port}));
        }
        list(container, "args").extend(arguments);
    }

    serde_json::from_value(json!({
        "metadata": {
            "name": LinkReport::object_name(&name),
            "labels": pod["metadata"]["labels"],
            "annotations": {REVISION: names::short_hash(&[&pod.to_string()])},
        },
        // Two gateways on one Node would fight over their ports.
        "spec": {"replicas": 1, "strategy": {"type": "Recreate"}, "selector": {"matchLabels": {LINK_LABEL: name}}, "template": pod},
    }))
}
