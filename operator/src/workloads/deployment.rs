//! The Deployment for one peer: what is kept of a stored one, and the writes that make and remove one.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::Deployment;
use kube::api::{ObjectMeta, PropagationPolicy};
use kube::{Resource, ResourceExt};
use lanyard_cluster::internals::Needs;
use lanyard_crds::{PeerWorkload, labels};
use serde_json::{Value, json};

use super::binding::Binding;
use super::settings::Template;
use crate::json::{REVISION, list};
use crate::placement::pod::set_required_affinity;
use crate::reconcile::{Request, Write, hash};

/// The annotation that holds the [`Binding`].
const BINDING: &str = "lanyard.dev/binding";
const WRITE_LABEL: &str = "workload_deployment";

/// What matters of a Deployment that exists.
#[derive(Debug)]
pub struct Stored {
    pub metadata: ObjectMeta,
    /// It is empty if someone has removed it, and the Deployment then has no peer.
    pub binding: Binding,
    replicas: Option<i32>,
    /// Whether Kubernetes has taken it up, and so may have made a pod.
    may_have_pods: bool,
    /// Whether the pod of an earlier template may still run.
    pub is_rolling: bool,
    /// Whether it has a Ready pod of its latest template.
    pub is_ready: bool,
    /// Why its pod cannot be created, such as a full quota.
    pub pod_failure: Option<String>,
}

impl Stored {
    /// A Deployment, with the name of its PeerWorkload. It is `None` for one that is not Lanyard's, such as a copy.
    pub fn of(deployment: Deployment) -> Option<(String, Self)> {
        if deployment.labels().get(labels::DEPLOYMENT) != deployment.metadata.name.as_ref() {
            return None;
        }
        let workload = deployment.labels().get(labels::WORKLOAD)?.clone();
        let binding = deployment.annotations().get(BINDING).and_then(|text| serde_json::from_str(text).ok());
        let Deployment { metadata, spec, status } = deployment;
        let status = status.unwrap_or_default();
        let may_have_pods = status.observed_generation.is_some();
        let has_new_pod = status.observed_generation == metadata.generation && status.updated_replicas > Some(0);
        let mut conditions = status.conditions.into_iter().flatten();
        let failure = conditions.find(|condition| condition.type_ == "ReplicaFailure" && condition.status == "True");
        let stored = Self {
            binding: binding.unwrap_or_default(),
            replicas: spec.and_then(|spec| spec.replicas),
            may_have_pods,
            is_rolling: may_have_pods && !has_new_pod,
            is_ready: has_new_pod && status.ready_replicas > Some(0) && metadata.deletion_timestamp.is_none(),
            pod_failure: failure.and_then(|condition| condition.message),
            metadata,
        };
        Some((workload, stored))
    }

    pub fn is_being_deleted(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    /// Whether it is what [`put`] would write. A restore from a backup drops its owner, or leaves an outdated one.
    pub fn is_current(&self, workload: &PeerWorkload, template: &Template, binding: &Binding) -> bool {
        let revision = self.metadata.annotations.as_ref().and_then(|annotations| annotations.get(REVISION));
        let mut owners = self.metadata.owner_references.iter().flatten();
        self.binding == *binding
            && revision == Some(&template.revision)
            && self.replicas == Some(1)
            && owners.any(|owner| Some(&owner.uid) == workload.metadata.uid.as_ref())
    }

    /// Deletes it. It stays until its pod has gone, so that a successor does not start beside that.
    pub fn delete(&self) -> Option<Write> {
        let mut write = Write::delete::<Deployment>(WRITE_LABEL, &self.metadata)?;
        if let Request::Delete(params) = &mut write.request
            && self.may_have_pods
        {
            params.propagation_policy = Some(PropagationPolicy::Foreground);
        }
        Some(write)
    }
}

/// Creates or replaces the Deployment `name`. Other people's labels and annotations on it stay.
pub fn put(
    workload: &PeerWorkload,
    template: &Arc<Template>,
    name: &str,
    binding: &Binding,
    stored: Option<&Stored>,
) -> Write {
    let own_labels = [
        (labels::WORKLOAD, workload.name_any()),
        (labels::DEPLOYMENT, name.to_owned()),
        (labels::PEER, labels::of_peer(&binding.object)),
    ];
    let own_labels = own_labels.map(|(key, value)| (key.to_owned(), value));
    let mut metadata = stored.map(|stored| stored.metadata.clone()).unwrap_or_default();
    metadata.name = Some(name.to_owned());
    metadata.namespace = workload.namespace();
    let mut owner = workload.controller_owner_ref(&());
    if let Some(owner) = &mut owner {
        // Some clusters allow this only to those who may set the owner's finalizers.
        owner.block_owner_deletion = None;
    }
    metadata.owner_references = owner.map(|owner| vec![owner]);
    // The Device's label is not on the pod, so that declaring a Device restarts nothing.
    let all_labels = metadata.labels.get_or_insert_default();
    all_labels.remove(labels::DEVICE);
    all_labels.extend(binding.device.clone().map(|device| (labels::DEVICE.to_owned(), device)));
    all_labels.extend(own_labels.clone());
    let annotations = metadata.annotations.get_or_insert_default();
    annotations.insert(BINDING.to_owned(), json!(binding).to_string());
    annotations.insert(REVISION.to_owned(), template.revision.clone());

    let intent = hash((binding, &template.revision, workload.uid()));
    let template = template.clone();
    let binding = binding.clone();
    let build = move |metadata: ObjectMeta| {
        let spec = json!({
            "replicas": 1,
            // The old pod stops before the new one starts, so that two never use one camera.
            "strategy": {"type": "Recreate"},
            "revisionHistoryLimit": 1,
            "selector": {"matchLabels": {labels::DEPLOYMENT: metadata.name}},
            "template": pod(&template, &binding, Value::from_iter(own_labels.clone())),
        });
        json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec})
    };
    let field = "the annotations, the owner or the replicas of a PeerWorkload's Deployment";
    Write { is_strict: true, ..Write::put_as::<Deployment, _>(WRITE_LABEL, metadata, intent, field, build) }
}

/// The template, with the labels, the peer's variables, and the affinity for the peer's network.
fn pod(template: &Template, binding: &Binding, labels: Value) -> Value {
    let mut pod = template.pod.clone();
    json_patch::merge(&mut pod, &json!({"metadata": {"labels": labels}}));
    set_required_affinity(&mut pod, Needs::of_network(&binding.network).affinity(template.affinity.as_ref()));
    let variables = binding.variables().map(|(name, value)| json!({"name": name, "value": value}));
    for pointer in ["/spec/initContainers", "/spec/containers"] {
        for container in pod.pointer_mut(pointer).and_then(Value::as_array_mut).into_iter().flatten() {
            // A variable can refer only to those before it.
            list(container, "env").splice(..0, variables.clone());
        }
    }
    pod
}
