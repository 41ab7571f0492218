//! The CustomResourceDefinitions, with what the derive macros cannot say.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{Device, PeerNode, PeerWorkload, Site, SiteLink};

/// The JSON pointer to a definition's schema.
const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// Every CustomResourceDefinition, as JSON.
pub fn definitions() -> Vec<Value> {
    let mut definitions = vec![json!(PeerNode::crd()), site(), site_link(), device(), peer_workload()];
    for definition in &mut definitions {
        tidy(definition);
        definition["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
    }
    definitions
}

fn site() -> Value {
    let mut definition = json!(Site::crd());
    if let Some(schema) = definition.pointer_mut(SCHEMA) {
        schema["properties"]["spec"]["default"] = json!({});
        schema["required"] = Value::Null;
        schema["x-kubernetes-validations"] = json!([
            {
                "rule": "self.metadata.name.size() <= 63 && !self.metadata.name.contains('.')",
                "message": "a Site's name is one DNS label: at most 63 characters, and no dots",
            },
            {
                "rule": "self.metadata.name != 'local' || !has(self.spec.id)",
                "message": "the Site named local always has id 0",
            },
            {
                "rule": "!has(self.spec.id) || !has(self.status) || !has(self.status.id) \
                         || self.spec.id == self.status.id",
                "message": "a Site's id never changes; to use another, delete the Site and create it again",
            },
        ]);
    }
    definition
}

fn site_link() -> Value {
    let mut definition = json!(SiteLink::crd());
    if let Some(schema) = definition.pointer_mut(SCHEMA) {
        schema["x-kubernetes-validations"] = json!([
            {
                "rule": "self.metadata.name.size() <= 47 && !self.metadata.name.contains('.')",
                "message": "a SiteLink's name is part of its gateway's: at most 47 characters, and no dots",
            },
            {
                "rule": "has(self.spec.listen) != has(self.spec.connect)",
                "message": "set either spec.listen or spec.connect",
            },
        ]);
    }
    definition
}

fn device() -> Value {
    let mut definition = json!(Device::crd());
    if let Some(schema) = definition.pointer_mut(SCHEMA) {
        schema["x-kubernetes-validations"] = json!([{
            "rule": "self.metadata.name.size() <= 63 && !self.metadata.name.contains('.')",
            "message": "a Device's name is one DNS label: at most 63 characters, and no dots",
        }]);
    }
    definition
}

fn peer_workload() -> Value {
    let mut definition = json!(PeerWorkload::crd());
    if let Some(schema) = definition.pointer_mut(SCHEMA) {
        schema["x-kubernetes-validations"] = json!([{
            "rule": "self.metadata.name.size() <= 63",
            "message": "a PeerWorkload's name is a label of its Deployments: at most 63 characters",
        }]);
    }
    definition
}

/// Drops nulls, gives integers a format that Kubernetes knows, and unwraps the lines of descriptions.
fn tidy(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                tidy(item);
            }
        }
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            for (name, field) in fields {
                match (name.as_str(), &*field) {
                    ("format", Value::String(format)) if format == "uint16" => *field = json!("int32"),
                    ("description", Value::String(text)) => *field = json!(text.replace('\n', " ")),
                    _ => tidy(field),
                }
            }
        }
        _ => {}
    }
}
