//! The annotations of each protocol. Any of them turns its protocol on.

use k8s_openapi::api::core::v1::Pod;
use serde_json::json;

use super::Template;
use super::request::{Annotations, Extras, Mount, PREFIX};

const CHIRP_SERVICES: [&str; 4] = ["control", "heartbeat", "monitoring", "data"];
const NMOS_FOLDER: &str = "/etc/lanyard-nmos";
const KRILL_FOLDER: &str = "/etc/lanyard-krill-pod";
const CORTEX_FOLDER: &str = "/tmp/cortex";

/// What the sidecar is to speak, and whether that differs from the chart's list.
pub fn chosen(annotations: &Annotations<'_>, template: &Template) -> Result<(Vec<String>, bool), String> {
    let named = annotations.list("protocols", |name| {
        let known = template.protocols.iter().find(|known| known.eq_ignore_ascii_case(name));
        known
            .cloned()
            .ok_or_else(|| format!("{name:?} is not a protocol; choose from {}", template.protocols.join(", ")))
    })?;
    let list = named.as_deref().or(template.variable("LANYARD_PROTOCOLS")).unwrap_or("announce").to_ascii_lowercase();
    let mut protocols: Vec<String> = list.split(',').map(str::to_owned).collect();
    let implied = [
        ("chirp", ["chirp-groups", "chirp-name", "chirp-services"].iter().any(|key| annotations.get(key).is_some())),
        ("cortex", annotations.switch("cortex-relay")? == Some(true)),
        ("krill", annotations.get("krill-secret").is_some()),
    ];
    let added: Vec<String> = implied
        .into_iter()
        .filter(|&(name, is_on)| is_on && !protocols.iter().any(|p| p == name))
        .map(|(name, _)| name.to_owned())
        .collect();
    let differs = named.is_some() || !added.is_empty();
    protocols.extend(added);
    Ok((protocols, differs))
}

pub fn nmos(annotations: &Annotations<'_>, extras: &mut Extras) -> Result<(), String> {
    let Some(text) = annotations.get("nmos-node") else { return Ok(()) };
    let (config_map, key) = text.split_once('/').unwrap_or((text, "node.json"));
    let config_map = object_name(config_map).filter(|_| object_name(&key.replace('_', "-")).is_some());
    let config_map =
        config_map.ok_or_else(|| format!("{PREFIX}nmos-node: {text:?} must be a ConfigMap's name, or name/key"))?;
    extras.variables.push(("LANYARD_NMOS_NODE", format!("{NMOS_FOLDER}/{key}")));
    extras.mounts.push(Mount::private(json!({"name": "lanyard-nmos", "configMap": {"name": config_map}}), NMOS_FOLDER));
    Ok(())
}

pub fn chirp(annotations: &Annotations<'_>, template: &Template, extras: &mut Extras) -> Result<(), String> {
    let groups = annotations.get("chirp-groups").map(|groups| groups.replace('$', "$$"));
    if groups.is_none() && template.variable("LANYARD_CHIRP_GROUPS").is_none() {
        return Err(format!("{PREFIX}chirp-groups: it is needed, because the chart's sidecar.chirpGroups is empty"));
    }
    let services = annotations.list("chirp-services", |item| {
        let is_valid = |(name, port): (&str, &str)| {
            CHIRP_SERVICES.contains(&&*name.to_ascii_lowercase()) && port.parse::<u16>().is_ok_and(|port| port > 0)
        };
        let advice = || format!("{item:?} must be SERVICE=PORT, with one of {}", CHIRP_SERVICES.join(", "));
        item.split_once('=').is_some_and(is_valid).then(|| item.to_owned()).ok_or_else(advice)
    })?;
    let name = annotations.get("chirp-name").map(super::request::expanded);
    if name.is_some() != services.is_some() {
        return Err(format!("{PREFIX}chirp-name and {PREFIX}chirp-services must be given together"));
    }
    let variables =
        [("LANYARD_CHIRP_GROUPS", groups), ("LANYARD_CHIRP_NAME", name), ("LANYARD_CHIRP_SERVICES", services)];
    extras.variables.extend(variables.into_iter().filter_map(|(name, value)| Some((name, value?))));
    Ok(())
}

/// A publisher's socket admits only its own user, so the sidecar runs as the pod's programs do, where that is stated.
pub fn cortex(
    annotations: &Annotations<'_>,
    pod: &Pod,
    template: &Template,
    extras: &mut Extras,
) -> Result<(), String> {
    let containers = || pod.spec.iter().flat_map(|spec| &spec.containers);
    let pods_user = pod.spec.as_ref().and_then(|spec| spec.security_context.as_ref()?.run_as_user);
    extras.user = containers().find_map(|container| container.security_context.as_ref()?.run_as_user).or(pods_user);
    let relay = annotations.switch("cortex-relay")?;
    if relay.unwrap_or(template.variable("LANYARD_CORTEX_RELAY") == Some("true")) && extras.user.is_none() {
        return Err(format!(
            "{PREFIX}cortex-relay: set the pod's securityContext.runAsUser, so that the sidecar can run as the publishers do and open their sockets"
        ));
    }
    extras.variables.extend(relay.map(|relay| ("LANYARD_CORTEX_RELAY", relay.to_string())));

    let own = containers()
        .flat_map(|container| container.volume_mounts.iter().flatten())
        .find(|mount| mount.mount_path.trim_end_matches('/') == CORTEX_FOLDER);
    let volume = json!({"name": own.map_or("lanyard-cortex", |mount| &mount.name), "emptyDir": {}});
    extras.mounts.push(Mount { is_shared: true, ..Mount::private(volume, CORTEX_FOLDER) });
    Ok(())
}

pub fn krill(annotations: &Annotations<'_>, extras: &mut Extras) -> Result<(), String> {
    let Some(text) = annotations.get("krill-secret") else { return Ok(()) };
    let secret = object_name(text).ok_or_else(|| format!("{PREFIX}krill-secret: it must be a Secret's name"))?;
    extras.variables.push(("LANYARD_KRILL_CREDENTIALS", KRILL_FOLDER.to_owned()));
    extras
        .mounts
        .push(Mount::private(json!({"name": "lanyard-krill-pod", "secret": {"secretName": secret}}), KRILL_FOLDER));
    Ok(())
}

fn object_name(text: &str) -> Option<String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
    let is_name =
        text.len() <= 253 && text.starts_with(|c: char| c.is_ascii_alphanumeric()) && text.chars().all(is_allowed);
    is_name.then(|| text.to_ascii_lowercase())
}
