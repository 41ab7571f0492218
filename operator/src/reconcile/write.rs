//! One change to make in the cluster. Each names the version that it was planned from, so a stale one fails harmlessly.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Resource;
use kube::api::{DeleteParams, ObjectMeta, Patch, Preconditions};
use lanyard_cluster::differences;
use serde::Serialize;
use serde_json::{Value, json};

use crate::events::Notice;

/// The fields that say when a status was planned. Two statuses that differ only in them say the same.
const TIME_FIELDS: [&str; 3] = ["lastReadyTime", "lastTransitionTime", "phaseSince"];

/// Makes a whole object's JSON. Most writes that are planned are not the next to be sent, so it is made only then.
pub type Body = Box<dyn Fn() -> serde_json::Result<Vec<u8>> + Send + Sync>;

/// What to ask of the API server.
pub enum Request {
    Create(Body),
    Replace(Body),
    Patch(Patch<Value>),
    PatchStatus(Patch<Value>),
    Delete(DeleteParams),
}

/// The object that a write changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// The API path of the object's kind, in its namespace.
    pub collection: String,
    pub name: String,
}

/// One request, and what the shell needs to know of it.
pub struct Write {
    /// The kind of write, as the value of a metric label. With the target, it tells the writes of one key apart.
    pub label: &'static str,
    pub target: Target,
    /// The resource version that it was planned from, or `None` if there is no such object yet.
    pub version: Option<String>,
    pub request: Request,
    /// A hash of what the write says.
    pub intent: u64,
    /// The fields that it changes.
    pub fields: Vec<String>,
    /// How long the next write with this label and target waits for this one.
    pub interval: Duration,
    /// The object that has the Events about this write.
    pub subject: ObjectReference,
    /// The Events to record once it has succeeded.
    pub notices: Vec<Notice>,
    /// What to log once it has succeeded.
    pub log_message: Option<&'static str>,
    /// The trace that it continues.
    pub trace: Option<String>,
    /// Whether the API server is to refuse a field that it does not know, and not to drop it.
    pub is_strict: bool,
}

impl Write {
    /// Changes an object's status from `current` to `desired`.
    pub fn status<K, S>(label: &'static str, object: &K, current: Option<&S>, desired: &S) -> Self
    where
        K: Resource<DynamicType = ()>,
        S: Serialize,
    {
        let current = json!(current);
        let desired = json!(desired);
        let fields = differences("status", &current, &desired);
        let intent = hash_without_times(&desired);
        let mut patch = Value::Null;
        patch["status"] = desired;
        // A merge patch removes only the fields that it sets to null.
        if let (Some(current), Some(status)) = (current.as_object(), patch["status"].as_object_mut()) {
            for field in current.keys() {
                status.entry(field).or_insert(Value::Null);
            }
        }
        let request = Request::PatchStatus(Patch::Merge(if_unchanged(object.meta(), patch)));
        Self { fields, intent, ..Self::new(label, object, request) }
    }

    /// Sends a patch that changes `fields`. `strategy` is [`Patch::Merge`] or [`Patch::Strategic`].
    pub fn patch<K: Resource<DynamicType = ()>>(
        label: &'static str,
        object: &K,
        strategy: fn(Value) -> Patch<Value>,
        patch: Value,
        fields: Vec<String>,
    ) -> Self {
        let intent = hash_without_times(&patch);
        let request = Request::Patch(strategy(if_unchanged(object.meta(), patch)));
        Self { fields, intent, ..Self::new(label, object, request) }
    }

    /// Replaces the object that has this metadata, or creates it if the metadata has no resource version. `build`
    /// makes the object around the metadata. `field` is what differs if the same must be written again.
    pub fn put<K: Resource<DynamicType = ()> + Serialize>(
        label: &'static str,
        metadata: ObjectMeta,
        intent: u64,
        field: &str,
        build: impl Fn(ObjectMeta) -> K + Send + Sync + 'static,
    ) -> Self {
        Self::put_as::<K, K>(label, metadata, intent, field, build)
    }

    /// Like [`put`](Self::put), for an object of the kind `K` that `build` makes as another type, such as plain JSON.
    pub fn put_as<K: Resource<DynamicType = ()>, T: Serialize>(
        label: &'static str,
        metadata: ObjectMeta,
        intent: u64,
        field: &str,
        build: impl Fn(ObjectMeta) -> T + Send + Sync + 'static,
    ) -> Self {
        let request = if metadata.resource_version.is_some() { Request::Replace } else { Request::Create };
        let own_metadata = metadata.clone();
        let body = Box::new(move || serde_json::to_vec(&build(own_metadata.clone())));
        Self { intent, fields: vec![field.to_owned()], ..Self::with_metadata::<K>(label, &metadata, request(body)) }
    }

    /// Deletes the object that has this metadata, unless it is being deleted already.
    pub fn delete<K: Resource<DynamicType = ()>>(label: &'static str, metadata: &ObjectMeta) -> Option<Self> {
        if metadata.deletion_timestamp.is_some() {
            return None;
        }
        let preconditions =
            Preconditions { resource_version: metadata.resource_version.clone(), uid: metadata.uid.clone() };
        let request = Request::Delete(DeleteParams::default().preconditions(preconditions));
        Some(Self::with_metadata::<K>(label, metadata, request))
    }

    fn new<K: Resource<DynamicType = ()>>(label: &'static str, object: &K, request: Request) -> Self {
        Self::with_metadata::<K>(label, object.meta(), request)
    }

    fn with_metadata<K: Resource<DynamicType = ()>>(
        label: &'static str,
        metadata: &ObjectMeta,
        request: Request,
    ) -> Self {
        let collection = K::url_path(&(), metadata.namespace.as_deref());
        let subject = ObjectReference {
            api_version: Some(K::api_version(&()).into_owned()),
            kind: Some(K::kind(&()).into_owned()),
            name: metadata.name.clone(),
            namespace: metadata.namespace.clone(),
            uid: metadata.uid.clone(),
            ..ObjectReference::default()
        };
        Self {
            label,
            target: Target { collection, name: metadata.name.clone().unwrap_or_default() },
            version: metadata.resource_version.clone(),
            request,
            intent: 0,
            fields: Vec::new(),
            interval: Duration::ZERO,
            subject,
            notices: Vec::new(),
            log_message: None,
            trace: None,
            is_strict: false,
        }
    }
}

/// Makes a patch one that the API server refuses if the object has changed since `metadata` was read.
fn if_unchanged(metadata: &ObjectMeta, mut patch: Value) -> Value {
    patch["metadata"]["resourceVersion"] = json!(metadata.resource_version);
    patch
}

/// A hash that may serve as a write's intent.
pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn hash_without_times(value: &Value) -> u64 {
    match value {
        Value::Object(fields) => {
            let timeless = fields.iter().filter(|(name, _)| !TIME_FIELDS.contains(&name.as_str()));
            timeless.fold(0, |sum, (name, field)| hash((sum, name, hash_without_times(field))))
        }
        Value::Array(items) => items.iter().fold(1, |sum, item| hash((sum, hash_without_times(item)))),
        scalar => hash(scalar),
    }
}
