//! The annotations of each protocol. Any of them turns its protocol on.

use k8s_openapi::api::core::v1::Pod;
use serde_json::json;

use super::annotations::{Annotations, PREFIX};
use super::extras::{Extras, Mount, expanded};
use super::template::Template;
use crate::json::escaped;

/// In a list of protocols, it stands for every one that needs no setting.
const ALL: &str = "all";
const CHIRP_SERVICES: [&str; 4] = ["control", "heartbeat", "monitoring", "data"];
const NMOS_FOLDER: &str = "/etc/lanyard-nmos";
const KRILL_FOLDER: &str = "/etc/lanyard-krill-pod";
const CORTEX_FOLDER: &str = "/tmp/cortex";

/// The protocols that one pod's sidecar runs.
pub struct Selection {
    pub names: Vec<String>,
    /// Whether the pod's annotations replace the chart's list, or add to it.
    pub overrides_chart: bool,
}

impl Selection {
    /// Whether the sidecar runs this protocol.
    pub fn includes(&self, protocol: &str) -> bool {
        self.names.iter().any(|name| name == protocol)
    }

    fn add(&mut self, protocol: &str) {
        if !self.includes(protocol) {
            self.names.push(protocol.to_owned());
        }
    }
}

/// The protocols that the pod lists, or else the chart's, and those that its other annotations turn on.
pub fn select(annotations: &Annotations<'_>, template: &Template) -> Result<Selection, String> {
    let listed = annotations.list("protocols", |name| protocol(name, template))?;
    let list = listed.as_deref().or(template.variable("LANYARD_PROTOCOLS")).unwrap_or("announce");
    let mut selection = Selection { names: Vec::new(), overrides_chart: listed.is_some() };
    for name in list.to_ascii_lowercase().split(',') {
        if name == ALL {
            template.protocols_in_all.iter().for_each(|name| selection.add(name));
        } else {
            selection.add(name);
        }
    }
    let implied = [
        ("chirp", annotations.has_any(&["chirp-groups", "chirp-name", "chirp-services"])),
        ("cortex", annotations.switch("cortex-relay")? == Some(true)),
        ("krill", annotations.get("krill-secret").is_some()),
    ];
    for (protocol, is_on) in implied {
        if is_on && !selection.includes(protocol) {
            selection.add(protocol);
            selection.overrides_chart = true;
        }
    }
    Ok(selection)
}

/// Checks one name in a list of protocols.
fn protocol(text: &str, template: &Template) -> Result<String, String> {
    let mut choices = template.protocols.clone();
    if !template.protocols_in_all.is_empty() {
        choices.push(ALL.to_owned());
    }
    let chosen = choices.iter().find(|choice| choice.eq_ignore_ascii_case(text));
    chosen.cloned().ok_or_else(|| format!("{text:?} is not a protocol; choose from {}", choices.join(", ")))
}

/// Mounts the ConfigMap that describes the pod's NMOS Node, if the pod names one.
pub fn nmos(annotations: &Annotations<'_>, extras: &mut Extras) -> Result<(), String> {
    let Some(text) = annotations.get("nmos-node") else { return Ok(()) };
    let (config_map, key) = text.split_once('/').unwrap_or((text, "node.json"));
    // A key is spelt like an object's name, except that it may have underscores.
    if !is_object_name(config_map) || !is_object_name(&key.replace('_', "-")) {
        return Err(format!("{PREFIX}nmos-node: {text:?} must be a ConfigMap's name, or name/key"));
    }
    extras.set("LANYARD_NMOS_NODE", format!("{NMOS_FOLDER}/{key}"));
    let volume = json!({"name": "lanyard-nmos", "configMap": {"name": config_map.to_ascii_lowercase()}});
    extras.mounts.push(Mount::private(volume, NMOS_FOLDER));
    Ok(())
}

/// Sets the CHIRP groups to join, and the name and the services to offer.
pub fn chirp(annotations: &Annotations<'_>, template: &Template, extras: &mut Extras) -> Result<(), String> {
    if let Some(groups) = annotations.get("chirp-groups") {
        extras.set("LANYARD_CHIRP_GROUPS", escaped(groups));
    } else if template.variable("LANYARD_CHIRP_GROUPS").is_none() {
        return Err(format!("{PREFIX}chirp-groups: it is needed, because the chart's sidecar.chirpGroups is empty"));
    }
    let services = annotations.list("chirp-services", chirp_service)?;
    match (annotations.get("chirp-name"), services) {
        (Some(name), Some(services)) => {
            extras.set("LANYARD_CHIRP_NAME", expanded(name));
            extras.set("LANYARD_CHIRP_SERVICES", services);
            Ok(())
        }
        (None, None) => Ok(()),
        _ => Err(format!("{PREFIX}chirp-name and {PREFIX}chirp-services must be given together")),
    }
}

/// Checks one `SERVICE=PORT`.
fn chirp_service(item: &str) -> Result<String, String> {
    if let Some((name, port)) = item.split_once('=')
        && CHIRP_SERVICES.contains(&name.to_ascii_lowercase().as_str())
        && port.parse::<u16>().is_ok_and(|port| port > 0)
    {
        return Ok(item.to_owned());
    }
    Err(format!("{item:?} must be SERVICE=PORT, with one of {}", CHIRP_SERVICES.join(", ")))
}

/// Shares Cortex's folder between the pod's containers and the sidecar. A publisher's socket admits only its own user,
/// so the sidecar runs as the same user as the pod's programs, if the pod states one.
pub fn cortex(
    annotations: &Annotations<'_>,
    pod: &Pod,
    template: &Template,
    extras: &mut Extras,
) -> Result<(), String> {
    let containers = || pod.spec.iter().flat_map(|spec| &spec.containers);
    let container_user = containers().find_map(|container| container.security_context.as_ref()?.run_as_user);
    let pod_user = pod.spec.as_ref().and_then(|spec| spec.security_context.as_ref()?.run_as_user);
    extras.user = container_user.or(pod_user);

    let relay = annotations.switch("cortex-relay")?;
    let chart_relays = template.variable("LANYARD_CORTEX_RELAY") == Some("true");
    if relay.unwrap_or(chart_relays) && extras.user.is_none() {
        return Err(format!(
            "{PREFIX}cortex-relay: set the pod's securityContext.runAsUser, so that the sidecar can run as the \
             publishers do and open their sockets"
        ));
    }
    if let Some(relay) = relay {
        extras.set("LANYARD_CORTEX_RELAY", relay.to_string());
    }

    share_cortex_folder(pod, extras);
    Ok(())
}

/// Gives every container the same folder for Cortex's sockets. If one mounts a volume there, all get that mount.
fn share_cortex_folder(pod: &Pod, extras: &mut Extras) {
    let mut containers =
        pod.spec.iter().flat_map(|spec| spec.containers.iter().chain(spec.init_containers.iter().flatten()));
    let own = containers.find_map(|container| {
        let mut mounts = container.volume_mounts.iter().flatten();
        Some((container, mounts.find(|mount| mount.mount_path.trim_end_matches('/') == CORTEX_FOLDER)?))
    });
    let volume = json!({"name": own.map_or("lanyard-cortex", |(_, mount)| &mount.name), "emptyDir": {}});
    let mut shared = Mount::shared(volume, CORTEX_FOLDER);
    if let Some((container, mount)) = own {
        shared.part = mount.sub_path.clone().map(|path| ("subPath", path));
        if let Some(expression) = &mount.sub_path_expr {
            shared.part = Some(("subPathExpr", expression.clone()));
            let variables = container.env.iter().flatten();
            let used = variables.filter(|variable| expression.contains(&format!("$({})", variable.name)));
            extras.borrowed_variables = used.map(|variable| json!(variable)).collect();
        }
    }
    extras.mounts.push(shared);
}

/// Mounts the Secret with the pod's Krill credentials, if the pod names one.
pub fn krill(annotations: &Annotations<'_>, extras: &mut Extras) -> Result<(), String> {
    let Some(secret) = annotations.get("krill-secret") else { return Ok(()) };
    if !is_object_name(secret) {
        return Err(format!("{PREFIX}krill-secret: it must be a Secret's name"));
    }
    extras.set("LANYARD_KRILL_CREDENTIALS", KRILL_FOLDER.to_owned());
    let volume = json!({"name": "lanyard-krill-pod", "secret": {"secretName": secret.to_ascii_lowercase()}});
    extras.mounts.push(Mount::private(volume, KRILL_FOLDER));
    Ok(())
}

/// Whether the text, in lower case, can be the name of a Kubernetes object.
fn is_object_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
    text.len() <= 253 && text.starts_with(|c: char| c.is_ascii_alphanumeric()) && text.chars().all(is_allowed)
}
