//! What a pod's annotations ask for, or why they cannot be followed.

use k8s_openapi::api::core::v1::{ContainerPort, Pod};
use kube::ResourceExt;
use lanyard_crds::{Role, names};

use super::annotations::{Annotations, INJECT, PREFIX, truth};
use super::extras::{Extras, POD_NAME, expanded};
use super::protocols;
use super::resources::Wishes;
use super::template::Template;
use crate::json::escaped;

/// The most bytes in the `name` annotation. That leaves room for a pod's name in an announced name of 255 bytes.
const MAX_NAME: usize = 128;
/// The most bytes in one line of the `attributes` annotation, which is what a TXT record can hold.
const MAX_ATTRIBUTE: usize = 255;
/// The most bytes in all of them. That leaves room for the rest of an announcement in one datagram.
const MAX_ATTRIBUTES: usize = 512;
const MAX_ADVERTISED_TYPES: usize = 8;
/// Linux's limit on the bytes in an interface's name.
const MAX_INTERFACE_NAME: usize = 15;

/// Who may have asked for a sidecar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    /// Only the pod's own annotation can.
    Pod,
    /// The pod's namespace has, and the pod can only decline.
    Namespace,
}

/// What the pod's sidecar needs beyond the template, or `None` if the pod is to have no sidecar. An error says why it
/// cannot have one.
pub fn read(pod: &Pod, namespace: &str, template: &Template, asker: Asker) -> Result<Option<Extras>, String> {
    let annotations = Annotations::of(pod)?;
    if !annotations.switch("inject")?.unwrap_or(asker == Asker::Namespace) {
        return Ok(None);
    }
    if !template.grants(namespace) {
        return Err(format!(
            "a sidecar in the namespace {namespace} would have no right to write PeerNodes; add {namespace} to the \
             Lanyard chart's value sidecar.namespaces"
        ));
    }

    let interfaces = annotations.list("interface", interface)?;
    let protocols = protocols::select(&annotations, template)?;
    // Cortex alone needs no LAN, and its relay works on the pod network.
    let needs_lan = protocols.names != ["cortex"];
    let has_host_network = pod.spec.as_ref().and_then(|spec| spec.host_network) == Some(true);
    if needs_lan && interfaces.is_none() && !has_host_network {
        return Err(format!(
            "the sidecar would hear nothing, because multicast from the LAN does not reach the pod network; set \
             hostNetwork: true, or attach the LAN with Multus and name its interface in {PREFIX}interface"
        ));
    }
    let roles = annotations.list("roles", role)?;

    let mut extras = Extras { wishes: Wishes::read(&annotations)?, ..Extras::default() };
    if let Some(interfaces) = interfaces {
        extras.set("LANYARD_INTERFACE", interfaces);
    }
    if protocols.overrides_chart {
        extras.set("LANYARD_PROTOCOLS", protocols.names.join(","));
    }
    if let Some(roles) = roles {
        extras.set("LANYARD_ROLES", roles);
    }
    let advertised = advertised_types(&annotations)?;
    if annotations.has_any(&["name", "port", "roles", "attributes", "advertise"]) {
        if !protocols.includes("announce") && advertised.is_none() {
            return Err(format!("{PREFIX}protocols: add announce, because no other protocol can announce the pod"));
        }
        let name = announced_name(annotations.get("name"), pod, namespace)
            .map_err(|problem| format!("{PREFIX}name: {problem}"))?;
        let port = port(annotations.get("port"), pod).map_err(|problem| format!("{PREFIX}port: {problem}"))?;
        extras.set("LANYARD_NAME", name);
        extras.set("LANYARD_PORT", port.to_string());
    }
    if let Some(types) = advertised {
        extras.set("LANYARD_ADVERTISE", types);
    }
    extras.arguments = attribute_flags(annotations.get("attributes").unwrap_or_default())
        .map_err(|problem| format!("{PREFIX}attributes: {problem}"))?;
    protocols::nmos(&annotations, &mut extras)?;
    protocols::krill(&annotations, &mut extras)?;
    if protocols.includes("chirp") {
        protocols::chirp(&annotations, template, &mut extras)?;
    }
    if protocols.includes("cortex") {
        protocols::cortex(&annotations, pod, template, &mut extras)?;
    }
    Ok(Some(extras))
}

/// Whether a pod that does not ask for a sidecar looks as if it meant to.
pub fn seems_forgotten(pod: &Pod) -> bool {
    let has_only_settings = Annotations::of(pod).is_ok_and(|annotations| annotations.lacks_inject());
    let label = pod.labels().get(INJECT);
    if label.is_some_and(|value| truth(value) == Some(false)) {
        return false;
    }
    has_only_settings || (label.is_some() && !pod.annotations().contains_key(INJECT))
}

/// Checks an interface's name, which may end in `*`.
fn interface(name: &str) -> Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let stem = name.strip_suffix('*').unwrap_or(name);
    if stem.len() > MAX_INTERFACE_NAME || !stem.bytes().all(is_allowed) {
        return Err(format!("{name:?} is not an interface's name"));
    }
    Ok(name.to_owned())
}

/// Checks a role's name, and gives its proper spelling.
fn role(name: &str) -> Result<String, String> {
    match name.parse::<Role>() {
        Ok(role) => Ok(role.to_string()),
        Err(error) => Err(error.to_string()),
    }
}

/// The DNS-SD types to advertise the pod as, with commas between.
fn advertised_types(annotations: &Annotations<'_>) -> Result<Option<String>, String> {
    let check = |text: &str| match names::tcp_service(text) {
        Ok(service) => Ok(format!("_{service}._tcp")),
        Err(error) => Err(error.to_string()),
    };
    let types = annotations.list("advertise", check)?;
    if types.as_ref().is_some_and(|types| types.split(',').count() > MAX_ADVERTISED_TYPES) {
        return Err(format!("{PREFIX}advertise: it takes up to {MAX_ADVERTISED_TYPES} types"));
    }
    Ok(types)
}

/// A flag for each line of the `attributes` annotation.
fn attribute_flags(text: &str) -> Result<Vec<String>, String> {
    if text.len() > MAX_ATTRIBUTES {
        return Err(format!("it may have up to {MAX_ATTRIBUTES} bytes"));
    }
    let mut flags = Vec::new();
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let has_key = line.split_once('=').is_some_and(|(key, _)| !key.trim().is_empty());
        if !has_key || line.len() > MAX_ATTRIBUTE || line.contains(char::is_control) {
            return Err(format!("{line:?} must be KEY=VALUE, in at most {MAX_ATTRIBUTE} bytes"));
        }
        flags.push(format!("--attribute={}", escaped(line)));
    }
    Ok(flags)
}

/// The name to announce the pod by, from its `name` annotation. Each replica gets an instance name of its own.
fn announced_name(text: Option<&str>, pod: &Pod, namespace: &str) -> Result<String, String> {
    let text = text.unwrap_or(namespace);
    let is_plain = |part: &str| !part.is_empty() && !part.contains(char::is_control);
    if text.len() > MAX_NAME || !text.splitn(2, ':').all(is_plain) {
        return Err(format!("{text:?} must be namespace:instance, or only a namespace, in at most {MAX_NAME} bytes"));
    }
    let name = expanded(text);
    if name.contains(['{', '}']) {
        return Err(format!("{text:?} has a placeholder other than {{pod}} and {{node}}"));
    }
    if !name.contains(':') {
        return Ok(format!("{name}:{POD_NAME}"));
    }
    let has_placeholder = text.contains('{');
    let is_replica = pod.metadata.generate_name.is_some() || !pod.owner_references().is_empty();
    if has_placeholder || !is_replica {
        return Ok(name);
    }
    let stateful_set_index = pod.labels().get("apps.kubernetes.io/pod-index");
    let job_index = pod.labels().get("batch.kubernetes.io/job-completion-index");
    Ok(match stateful_set_index.or(job_index) {
        Some(index) => format!("{name}-{index}"),
        None => format!("{name}-{POD_NAME}"),
    })
}

/// The port to announce: the one that the `port` annotation names or numbers, or else the pod's only TCP port.
fn port(text: Option<&str>, pod: &Pod) -> Result<i32, String> {
    let declared = tcp_ports(pod);
    let Some(text) = text else {
        return match declared[..] {
            [only] => Ok(only.container_port),
            _ => Err(format!("it is needed, because the pod declares {} TCP ports and not one", declared.len())),
        };
    };
    let named = declared.iter().find(|port| port.name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(text)));
    let number = match named {
        Some(port) => Some(port.container_port),
        None => text.parse().ok(),
    };
    match number {
        Some(number @ 1..=65535) => Ok(number),
        _ => Err(format!("{text:?} is neither a number from 1 to 65535 nor the name of one of the pod's TCP ports")),
    }
}

/// The TCP ports that the pod's containers and init containers declare.
fn tcp_ports(pod: &Pod) -> Vec<&ContainerPort> {
    let Some(spec) = &pod.spec else { return Vec::new() };
    let containers = spec.containers.iter().chain(spec.init_containers.iter().flatten());
    let ports = containers.flat_map(|container| container.ports.iter().flatten());
    ports.filter(|port| port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP")).collect()
}
