//! Adds the sidecar to a pod. It edits JSON, so that fields newer than this build's types pass through.

use serde_json::{Value, json};

use super::Template;
use super::request::{Extras, Mount};
use crate::json::list;

/// The pod with the sidecar. One that has it already is returned as it is.
pub fn with_sidecar(pod: &Value, template: &Template, Extras { variables, mounts, user }: &Extras) -> Value {
    let mut pod = pod.clone();
    let Some(spec) = pod.get_mut("spec").filter(|spec| spec.is_object()) else { return pod };
    let has_sidecar =
        |key: &str| spec[key].as_array().is_some_and(|all| all.iter().any(|c| c["name"] == template.container["name"]));
    if has_sidecar("initContainers") || has_sidecar("containers") {
        return pod;
    }

    let mounted =
        |mount: &Mount| json!({"name": mount.volume["name"], "mountPath": mount.folder, "readOnly": !mount.is_shared});
    let shared: Vec<Value> = mounts.iter().filter(|mount| mount.is_shared).map(mounted).collect();
    for key in ["initContainers", "containers"] {
        for container in spec.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten() {
            add_missing(container, "env", "name", &template.app_env);
            add_missing(container, "volumeMounts", "mountPath", &template.app_volume_mounts);
            add_missing(container, "volumeMounts", "mountPath", &shared);
        }
    }
    let mut sidecar = template.container.clone();
    // They go last, because a variable can refer only to those before it.
    let env = list(&mut sidecar, "env");
    env.retain(|variable| !variables.iter().any(|(name, _)| variable["name"] == *name));
    env.extend(variables.iter().map(|(name, value)| json!({"name": name, "value": value})));
    for mount in mounts {
        list(&mut sidecar, "volumeMounts").push(mounted(mount));
        add_missing(spec, "volumes", "name", std::slice::from_ref(&mount.volume));
    }
    if let Some(user) = *user {
        json_patch::merge(&mut sidecar, &json!({"securityContext": {"runAsUser": user, "runAsNonRoot": user != 0}}));
    }
    // It goes first, so that the pod's init containers can use it too.
    list(spec, "initContainers").insert(0, sidecar);
    add_missing(spec, "volumes", "name", &template.volumes);
    add_missing(spec, "imagePullSecrets", "name", &template.image_pull_secrets);

    // On the host network, ClusterFirst silently means the Node's own resolver.
    if spec["hostNetwork"] == true && spec["dnsPolicy"].as_str().is_none_or(|policy| policy == "ClusterFirst") {
        spec["dnsPolicy"] = json!("ClusterFirstWithHostNet");
    }
    pod
}

fn add_missing(object: &mut Value, key: &str, identifying_field: &str, items: &[Value]) {
    for item in items {
        let present = list(object, key);
        let identity =
            |entry: &Value| entry[identifying_field].as_str().map(|text| text.trim_end_matches('/').to_owned());
        if !present.iter().any(|other| identity(other) == identity(item)) {
            present.push(item.clone());
        }
    }
}
