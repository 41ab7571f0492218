//! Adds the sidecar to a pod. It edits JSON, so that fields newer than this build's types pass through.

use serde_json::{Value, json};

use super::extras::{Extras, Mount};
use super::template::Template;
use crate::json::list;

/// Whether a pod has the sidecar already.
pub fn has_sidecar(pod: &Value, template: &Template) -> bool {
    let lists = ["initContainers", "containers"].into_iter().filter_map(|key| pod["spec"][key].as_array());
    lists.flatten().any(|container| container["name"] == template.container["name"])
}

/// The pod with the sidecar. One that has it already is returned as it is.
pub fn with_sidecar(pod: &Value, template: &Template, extras: &Extras) -> Value {
    let mut pod = pod.clone();
    if has_sidecar(&pod, template) {
        return pod;
    }
    let Some(spec) = pod.get_mut("spec").filter(|spec| spec.is_object()) else { return pod };

    let shared: Vec<Value> = extras.mounts.iter().filter(|mount| mount.is_shared).map(volume_mount).collect();
    for key in ["initContainers", "containers"] {
        for container in spec.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten() {
            add_missing(container, "env", "name", &template.app_env);
            add_missing(container, "env", "name", &extras.borrowed_variables);
            add_missing(container, "volumeMounts", "mountPath", &template.app_volume_mounts);
            add_missing(container, "volumeMounts", "mountPath", &shared);
        }
    }
    // The sidecar goes first, so that the pod's init containers can use it too.
    list(spec, "initContainers").insert(0, sidecar_container(template, extras));
    for mount in &extras.mounts {
        add_missing(spec, "volumes", "name", std::slice::from_ref(&mount.volume));
    }
    add_missing(spec, "volumes", "name", &template.volumes);
    add_missing(spec, "imagePullSecrets", "name", &template.image_pull_secrets);
    if let Some(patch) = &extras.pod_resources {
        json_patch::merge(&mut spec["resources"], patch);
    }

    // On the host network, ClusterFirst silently means the Node's own resolver.
    if spec["hostNetwork"] == true && spec["dnsPolicy"].as_str().is_none_or(|policy| policy == "ClusterFirst") {
        spec["dnsPolicy"] = json!("ClusterFirstWithHostNet");
    }
    pod
}

/// The template's container, with this pod's variables, arguments, mounts and user.
fn sidecar_container(template: &Template, extras: &Extras) -> Value {
    let mut sidecar = template.container.clone();
    // This pod's variables go last, because a variable can refer only to those before it.
    let env = list(&mut sidecar, "env");
    env.retain(|variable| !extras.variables.iter().any(|(name, _)| variable["name"] == *name));
    env.extend(extras.variables.iter().map(|(name, value)| json!({"name": name, "value": value})));
    add_missing(&mut sidecar, "env", "name", &extras.borrowed_variables);
    if let Some(resources) = &extras.resources {
        sidecar["resources"] = resources.clone();
    }
    for argument in &extras.arguments {
        list(&mut sidecar, "args").push(json!(argument));
    }
    for mount in &extras.mounts {
        list(&mut sidecar, "volumeMounts").push(volume_mount(mount));
    }
    if let Some(user) = extras.user {
        json_patch::merge(&mut sidecar, &json!({"securityContext": {"runAsUser": user, "runAsNonRoot": user != 0}}));
    }
    sidecar
}

/// An entry for a container's `volumeMounts`.
fn volume_mount(mount: &Mount) -> Value {
    let mut entry = json!({"name": mount.volume["name"], "mountPath": mount.folder, "readOnly": !mount.is_shared});
    if let Some((field, value)) = &mount.part {
        entry[field] = json!(value);
    }
    entry
}

/// Appends each item to the array at `key`, unless an entry there has the same `identifying_field`. A final slash in
/// that field makes no difference.
fn add_missing(object: &mut Value, key: &str, identifying_field: &str, items: &[Value]) {
    let identity = |entry: &Value| entry[identifying_field].as_str().map(|text| text.trim_end_matches('/').to_owned());
    for item in items {
        let present = list(object, key);
        if !present.iter().any(|other| identity(other) == identity(item)) {
            present.push(item.clone());
        }
    }
}
