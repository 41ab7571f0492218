//! Whether the cluster has the CRDs of this release. The API server silently drops a field that its CRD lacks.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{Api, Client};
use lanyard_cluster::call;
use serde_json::{Value, json};

use super::finding::{Finding, Findings};

const FIX: &str = "helm upgrade the chart to this plugin's release, or kubectl apply -f crds/manifests";
/// The CRDs that the operator runs without.
const OPTIONAL: [&str; 2] = ["devices.lanyard.dev", "peerworkloads.lanyard.dev"];

/// Compares each installed CRD with the one that this plugin was built with.
pub async fn check(client: &Client) -> Findings {
    let definitions = Api::<CustomResourceDefinition>::all(client.clone());
    let mut findings = Vec::new();
    for expected in lanyard_crds::definitions() {
        let name = expected["metadata"]["name"].as_str().unwrap_or_default();
        let Some(installed) = call(definitions.get_opt(name)).await? else {
            let what = format!("The CRD {name} is missing.");
            findings.push(if OPTIONAL.contains(&name) {
                Finding::warning(what, FIX)
            } else {
                Finding::fault(what, FIX)
            });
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

/// A CRD's schema for v1alpha1, or null if it does not serve that version.
fn schema(definition: &Value) -> &Value {
    let mut versions = definition["spec"]["versions"].as_array().into_iter().flatten();
    let version = versions.find(|version| version["name"] == "v1alpha1" && version["served"] == true);
    version.map_or(&Value::Null, |version| &version["schema"]["openAPIV3Schema"])
}

/// Adds to `lacking` the path of each field that the installed schema lacks, or gives a higher minimum. A newer CRD,
/// with more fields or wider bounds, is no fault.
fn compare(path: &str, expected: &Value, installed: &Value, lacking: &mut Vec<String>) {
    let is_stricter = match (installed["minimum"].as_f64(), expected["minimum"].as_f64()) {
        (Some(installed), Some(expected)) => installed > expected,
        _ => false,
    };
    if installed.is_null() || is_stricter {
        // Every path starts with a dot, except the empty one, which stands for the whole version.
        lacking.push(path.strip_prefix('.').unwrap_or("v1alpha1").to_owned());
        return;
    }
    for (name, field) in expected["properties"].as_object().into_iter().flatten() {
        compare(&format!("{path}.{name}"), field, &installed["properties"][name], lacking);
    }
    if expected["items"].is_object() {
        compare(path, &expected["items"], &installed["items"], lacking);
    }
}
