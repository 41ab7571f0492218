//! Whether the cluster has the CRDs of this release. The API server silently drops a field that its CRD lacks.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{Api, Client};
use lanyard_cluster::call;
use serde_json::{Value, json};

use super::{Finding, Findings};

const FIX: &str = "helm upgrade the chart to this plugin's release, or kubectl apply -f crds/manifests";

pub async fn check(client: &Client) -> Findings {
    let mut findings = Vec::new();
    for expected in lanyard_crds::definitions() {
        let name = expected["metadata"]["name"].as_str().unwrap_or_default();
        let Some(installed) = call(Api::<CustomResourceDefinition>::all(client.clone()).get_opt(name)).await? else {
            findings.push(Finding::fault(format!("The CRD {name} is missing."), FIX));
            continue;
        };
        let mut lacking = Vec::new();
        compare("", schema(&expected), schema(&json!(installed)), &mut lacking);
        if !lacking.is_empty() {
            findings.push(Finding::fault(format!("The CRD {name} is stale at {}.", lacking.join(", ")), FIX));
        }
    }
    Finding::or_good(findings, "They are installed, and have every field.")
}

fn schema(definition: &Value) -> &Value {
    let mut versions = definition["spec"]["versions"].as_array().into_iter().flatten();
    let version = versions.find(|version| version["name"] == "v1alpha1" && version["served"] == true);
    version.map_or(&Value::Null, |version| &version["schema"]["openAPIV3Schema"])
}

/// A newer CRD, with more fields or wider bounds, is no fault.
fn compare(path: &str, expected: &Value, installed: &Value, lacking: &mut Vec<String>) {
    let is_stricter =
        installed["minimum"].as_f64().zip(expected["minimum"].as_f64()).is_some_and(|(has, wants)| has > wants);
    if installed.is_null() || is_stricter {
        return lacking.push(if path.is_empty() { "v1alpha1" } else { &path[1..] }.to_owned());
    }
    for (name, field) in expected["properties"].as_object().into_iter().flatten() {
        compare(&format!("{path}.{name}"), field, &installed["properties"][name], lacking);
    }
    if expected["items"].is_object() {
        compare(path, &expected["items"], &installed["items"], lacking);
    }
}
