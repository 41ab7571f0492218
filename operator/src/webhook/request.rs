//! What a pod's annotations ask for, or why they cannot be followed.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ContainerPort, Pod};
use kube::ResourceExt;
use lanyard_crds::Role;
use serde_json::Value;

use super::{Template, protocols};

pub const INJECT: &str = "lanyard.dev/inject";
pub const PREFIX: &str = "lanyard.dev/";
const KEYS: [&str; 12] = [
    "inject",
    "name",
    "port",
    "roles",
    "protocols",
    "interface",
    "nmos-node",
    "chirp-groups",
    "chirp-name",
    "chirp-services",
    "cortex-relay",
    "krill-secret",
];
/// Leaves room for a pod's name, in an announced name of 255 bytes.
const MAX_NAME: usize = 128;
/// Kubernetes fills these in when the container starts, by when the pod has a name and a Node.
const POD: &str = "$(LANYARD_POD)";
const NODE: &str = "$(LANYARD_NODE)";

/// How a pod's sidecar differs from the template.
#[derive(Debug, Default, PartialEq)]
pub struct Extras {
    pub variables: Vec<(&'static str, String)>,
    pub mounts: Vec<Mount>,
    /// The user to run as, in place of the chart's.
    pub user: Option<i64>,
}

#[derive(Debug, PartialEq)]
pub struct Mount {
    pub volume: Value,
    pub folder: &'static str,
    /// The pod's containers get it too, and all may write there.
    pub is_shared: bool,
}

impl Mount {
    pub fn private(volume: Value, folder: &'static str) -> Self {
        Self { volume, folder, is_shared: false }
    }
}

/// A pod's `lanyard.dev/` annotations, by the rest of their key in lower case.
pub struct Annotations<'a>(BTreeMap<String, &'a str>);

/// `None` if the pod does not ask for a sidecar. An error is the message to refuse the pod with.
pub fn read(pod: &Pod, namespace: &str, template: &Template) -> Result<Option<Extras>, String> {
    let annotations = Annotations::of(pod)?;
    if annotations.switch("inject")? != Some(true) {
        return Ok(None);
    }
    if !template.namespaces.iter().any(|granted| granted == namespace) {
        return Err(format!(
            "a sidecar in the namespace {namespace} would have no right to write PeerNodes; add {namespace} to the \
             Lanyard chart's value sidecar.namespaces"
        ));
    }

    let interfaces = annotations.list("interface", interface)?;
    let (spoken, differs) = protocols::chosen(&annotations, template)?;
    let speaks = |name: &str| spoken.iter().any(|protocol| protocol == name);
    // Cortex alone needs no LAN, and its relay works on the pod network.
    let needs_lan = spoken != ["cortex"];
    if needs_lan && interfaces.is_none() && pod.spec.as_ref().and_then(|spec| spec.host_network) != Some(true) {
        return Err(format!(
            "the sidecar would hear nothing, because multicast from the LAN does not reach the pod network; set \
             hostNetwork: true, or attach the LAN with Multus and name its interface in {PREFIX}interface"
        ));
    }
    let roles = annotations
        .list("roles", |name| name.parse::<Role>().map(|role| role.to_string()).map_err(|e| e.to_string()))?;

    let optional = [
        ("LANYARD_INTERFACE", interfaces),
        ("LANYARD_PROTOCOLS", differs.then(|| spoken.join(","))),
        ("LANYARD_ROLES", roles),
    ];
    let mut variables: Vec<_> = optional.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    if ["name", "port", "roles"].iter().any(|key| annotations.get(key).is_some()) {
        if !speaks("announce") {
            return Err(format!("{PREFIX}protocols: add announce, because no other protocol can announce the pod"));
        }
        let name = announced_name(annotations.get("name"), pod, namespace)
            .map_err(|problem| format!("{PREFIX}name: {problem}"))?;
        let port = port(annotations.get("port"), pod).map_err(|problem| format!("{PREFIX}port: {problem}"))?;
        variables.extend([("LANYARD_NAME", name), ("LANYARD_PORT", port.to_string())]);
    }
    let mut extras = Extras { variables, ..Extras::default() };
    protocols::nmos(&annotations, &mut extras)?;
    protocols::krill(&annotations, &mut extras)?;
    if speaks("chirp") {
        protocols::chirp(&annotations, template, &mut extras)?;
    }
    if speaks("cortex") {
        protocols::cortex(&annotations, pod, template, &mut extras)?;
    }
    Ok(Some(extras))
}

/// Whether a pod that does not ask for a sidecar looks as if it meant to.
pub fn seems_forgotten(pod: &Pod) -> bool {
    let has_settings = Annotations::of(pod).is_ok_and(|found| !found.0.is_empty() && !found.0.contains_key("inject"));
    has_settings || pod.labels().contains_key(INJECT) && !pod.annotations().contains_key(INJECT)
}

impl<'a> Annotations<'a> {
    fn of(pod: &'a Pod) -> Result<Self, String> {
        let mut found = BTreeMap::new();
        for (key, value) in pod.annotations() {
            let Some(name) = key.to_ascii_lowercase().strip_prefix(PREFIX).map(str::to_owned) else { continue };
            if !KEYS.contains(&name.as_str()) {
                return Err(format!(
                    "{key} is not one of Lanyard's pod annotations, which are {PREFIX}{}",
                    KEYS.join(", /")
                ));
            }
            found.insert(name, value.trim());
        }
        Ok(Self(found))
    }

    pub fn switch(&self, key: &str) -> Result<Option<bool>, String> {
        match self.0.get(key).map(|value| value.to_ascii_lowercase()).as_deref() {
            None => Ok(None),
            Some("false" | "no" | "off" | "0") => Ok(Some(false)),
            Some("true" | "yes" | "on" | "1") => Ok(Some(true)),
            Some(other) => Err(format!("{PREFIX}{key}: {other:?} is neither \"true\" nor \"false\"")),
        }
    }

    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.0.get(key).copied().filter(|value| !value.is_empty())
    }

    /// Checks each item of a list, and joins them with commas.
    pub fn list(&self, key: &str, check: impl Fn(&str) -> Result<String, String>) -> Result<Option<String>, String> {
        let items =
            self.get(key).unwrap_or_default().split([',', ' ', '\t', '\r', '\n']).filter(|item| !item.is_empty());
        let items: Vec<String> =
            items.map(check).collect::<Result<_, _>>().map_err(|e| format!("{PREFIX}{key}: {e}"))?;
        Ok((!items.is_empty()).then(|| items.join(",")))
    }
}

fn interface(name: &str) -> Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let stem = name.strip_suffix('*').unwrap_or(name);
    (stem.len() <= 15 && stem.bytes().all(is_allowed))
        .then(|| name.to_owned())
        .ok_or_else(|| format!("{name:?} is not an interface's name"))
}

/// A name as a variable's value, with its placeholders as references.
pub fn expanded(text: &str) -> String {
    text.replace('$', "$$").replace("{pod}", POD).replace("{node}", NODE)
}

/// Gives each replica an instance name of its own.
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
    let index = pod
        .labels()
        .get("apps.kubernetes.io/pod-index")
        .or(pod.labels().get("batch.kubernetes.io/job-completion-index"));
    let is_replica = pod.metadata.generate_name.is_some() || !pod.owner_references().is_empty();
    Ok(match index {
        _ if !name.contains(':') => format!("{name}:{POD}"),
        _ if text.contains('{') || !is_replica => name,
        Some(index) => format!("{name}-{index}"),
        None => format!("{name}-{POD}"),
    })
}

fn port(text: Option<&str>, pod: &Pod) -> Result<i32, String> {
    let containers =
        pod.spec.iter().flat_map(|spec| spec.containers.iter().chain(spec.init_containers.iter().flatten()));
    let is_tcp = |port: &&ContainerPort| port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP");
    let declared: Vec<&ContainerPort> =
        containers.flat_map(|container| container.ports.iter().flatten()).filter(is_tcp).collect();
    match (text, &declared[..]) {
        (None, [only]) => Ok(only.container_port),
        (None, _) => Err(format!("it is needed, because the pod declares {} TCP ports and not one", declared.len())),
        (Some(text), _) => {
            let named =
                declared.iter().find(|port| port.name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(text)));
            let number =
                named.map(|port| port.container_port).or(text.parse().ok()).filter(|n| (1..=65535).contains(n));
            number.ok_or_else(|| {
                format!("{text:?} is neither a number from 1 to 65535 nor the name of one of the pod's TCP ports")
            })
        }
    }
}
