//! Whether a pod that asks for a sidecar gets one that works.

use std::collections::BTreeSet;

use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration;
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use k8s_openapi::api::core::v1::{Container, Pod, PodSpec, PodTemplateSpec};
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use lanyard_cluster::{Error, call};

use super::{Finding, Findings, Installation};
use crate::cluster::{self, Object};

const INJECT: &str = "lanyard.dev/inject";

/// Asks, as a dry run, for a pod that a working webhook must refuse.
pub async fn webhook(client: &Client, installation: &Installation) -> Findings {
    if call(Api::<MutatingWebhookConfiguration>::all(client.clone()).get_opt("lanyard-webhook")).await?.is_none() {
        return Ok(vec![Finding::Good("Injection is turned off.".to_owned())]);
    }
    let annotations = Some([(INJECT.to_owned(), "doctor".to_owned())].into());
    let container = Container { name: "none".into(), image: Some("none".into()), ..Container::default() };
    let pod = Pod {
        metadata: ObjectMeta { generate_name: Some("lanyard-doctor-".into()), annotations, ..ObjectMeta::default() },
        spec: Some(PodSpec {
            service_account_name: Some("lanyard-operator".into()),
            containers: vec![container],
            ..PodSpec::default()
        }),
        status: None,
    };
    let (pods, dry_run) = (
        Api::namespaced(client.clone(), &installation.namespace),
        PostParams { dry_run: true, ..PostParams::default() },
    );
    let what = match call(pods.create(&dry_run, &pod)).await {
        Err(error) if error.to_string().contains("lanyard.dev\" denied") => {
            return Ok(vec![Finding::Good("It answers.".to_owned())]);
        }
        Err(Error::Unavailable(reason)) if reason.contains("webhook") => {
            format!("The webhook is down, so pods that ask for a sidecar are refused: {reason}")
        }
        Err(error) => return Err(error),
        Ok(_) => "The webhook is down, so pods that ask for a sidecar start without one.".to_owned(),
    };
    Ok(vec![Finding::fault(
        what,
        "check that an operator pod is Ready, and that the API server can reach its port 8443",
    )])
}

/// A refused pod does not exist, so the workloads that would make one are looked at too.
pub async fn namespaces(client: &Client, installation: &Installation) -> Findings {
    let (pods, deployments, stateful_sets, daemon_sets) = tokio::try_join!(
        accounts(client, |pod: Pod| Some(PodTemplateSpec { metadata: Some(pod.metadata), spec: pod.spec })),
        accounts(client, |workload: Deployment| Some(workload.spec?.template)),
        accounts(client, |workload: StatefulSet| Some(workload.spec?.template)),
        accounts(client, |workload: DaemonSet| Some(workload.spec?.template)),
    )?;
    let mut lacking = BTreeSet::new();
    for (namespace, account) in
        [pods, deployments, stateful_sets, daemon_sets].into_iter().flatten().collect::<BTreeSet<_>>()
    {
        let rights =
            [("lanyard.dev", "peernodes", None), ("coordination.k8s.io", "leases", Some(&installation.namespace))];
        for (group, resource, place) in rights {
            let (group, resource, verb) = (Some(group.into()), Some(resource.into()), Some("create".into()));
            let spec = SubjectAccessReviewSpec {
                user: Some(format!("system:serviceaccount:{namespace}:{account}")),
                groups: Some(vec!["system:serviceaccounts".into(), format!("system:serviceaccounts:{namespace}")]),
                resource_attributes: Some(ResourceAttributes {
                    group,
                    resource,
                    verb,
                    namespace: place.cloned(),
                    ..Default::default()
                }),
                ..Default::default()
            };
            let review = SubjectAccessReview { spec, ..Default::default() };
            if !call(Api::all(client.clone()).create(&PostParams::default(), &review))
                .await?
                .status
                .is_some_and(|status| status.allowed)
            {
                lacking.insert(namespace.clone());
            }
        }
    }
    let finding = |namespace| {
        let what = format!("The namespace {namespace} has pods that ask for a sidecar, but not the sidecar's role.");
        Finding::fault(what, format!("add {namespace} to the chart's sidecar.namespaces"))
    };
    Finding::or_good(lacking.into_iter().map(finding).collect(), "Every one that asks for sidecars has their role.")
}

/// The namespace and the ServiceAccount of each object whose pods ask for a sidecar, or have one.
async fn accounts<K: Object>(
    client: &Client,
    pod_of: fn(K) -> Option<PodTemplateSpec>,
) -> Result<Vec<(String, String)>, Error> {
    let account = |object: K| {
        let namespace = object.meta().namespace.clone()?;
        let PodTemplateSpec { metadata, spec } = pod_of(object)?;
        let (asked, spec) = (metadata.and_then(|metadata| metadata.annotations?.remove(INJECT)), spec?);
        let asks = asked.is_some_and(|value| ["true", "yes", "on", "1"].contains(&&*value.trim().to_ascii_lowercase()));
        let has_one = spec
            .containers
            .iter()
            .chain(spec.init_containers.iter().flatten())
            .any(|each| each.name == "lanyard-sidecar");
        (asks || has_one).then(|| (namespace, spec.service_account_name.unwrap_or_else(|| "default".to_owned())))
    };
    Ok(cluster::all(client).await?.into_iter().filter_map(account).collect())
}
