//! Whether a pod that asks for a sidecar gets one that works.

use std::collections::BTreeSet;

use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration;
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment, StatefulSet};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use k8s_openapi::api::core::v1::{Container, Namespace, Pod, PodSpec, PodTemplateSpec};
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Error, call};

use super::finding::{Finding, Findings};
use super::installation::Installation;
use crate::cluster::{self, Object};

const INJECT: &str = "lanyard.dev/inject";

/// The ServiceAccount that some pods run as.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Account {
    namespace: String,
    name: String,
}

/// Checks the webhook by asking, as a dry run, for a pod that a working webhook must refuse.
pub async fn webhook(client: &Client, installation: &Installation) -> Findings {
    let configurations = Api::<MutatingWebhookConfiguration>::all(client.clone());
    if call(configurations.get_opt("lanyard-webhook")).await?.is_none() {
        return Ok(vec![Finding::Good("Injection is turned off.".to_owned())]);
    }
    let pods = Api::namespaced(client.clone(), &installation.namespace);
    let dry_run = PostParams { dry_run: true, ..PostParams::default() };
    let what = match call(pods.create(&dry_run, &pod_to_refuse())).await {
        Err(error) if error.to_string().contains("lanyard.dev\" denied") => {
            return Ok(vec![Finding::Good("It answers.".to_owned())]);
        }
        Err(Error::Forbidden(reason)) if reason.contains("failed calling webhook") => {
            format!("The webhook is down, so pods that ask for a sidecar are refused: {reason}")
        }
        Err(error) => return Err(error),
        Ok(_) => "The webhook is down, so pods that ask for a sidecar start without one.".to_owned(),
    };
    let fix = "check that an operator pod is Ready, and that the API server can reach its port 8443";
    Ok(vec![Finding::fault(what, fix)])
}

/// A pod whose [`INJECT`] annotation is neither true nor false.
fn pod_to_refuse() -> Pod {
    let annotations = Some([(INJECT.to_owned(), "doctor".to_owned())].into());
    let container = Container { name: "none".into(), image: Some("none".into()), ..Container::default() };
    Pod {
        metadata: ObjectMeta { generate_name: Some("lanyard-doctor-".into()), annotations, ..ObjectMeta::default() },
        spec: Some(PodSpec {
            service_account_name: Some("lanyard-operator".into()),
            containers: vec![container],
            ..PodSpec::default()
        }),
        status: None,
    }
}

/// Checks that pods which ask for a sidecar have the sidecar's rights. A refused pod does not exist, so the workloads
/// that would make one are looked at too.
pub async fn namespaces(client: &Client, installation: &Installation) -> Findings {
    let (pods, deployments, stateful_sets, daemon_sets) = tokio::try_join!(
        accounts(client, |pod: Pod| Some(PodTemplateSpec { metadata: Some(pod.metadata), spec: pod.spec })),
        accounts(client, |workload: Deployment| Some(workload.spec?.template)),
        accounts(client, |workload: StatefulSet| Some(workload.spec?.template)),
        accounts(client, |workload: DaemonSet| Some(workload.spec?.template)),
    )?;
    let mut all: BTreeSet<Account> = [pods, deployments, stateful_sets, daemon_sets].into_iter().flatten().collect();
    for namespace in cluster::all_if_readable::<Namespace>(client).await? {
        if namespace.labels().get(INJECT).is_some_and(|value| is_yes(value)) {
            all.insert(Account { namespace: namespace.name_any(), name: "default".to_owned() });
        }
    }
    let mut lacking = BTreeSet::new();
    for account in all {
        let may_write_peers = may_create(client, &account, "lanyard.dev", "peernodes", None).await?;
        let lease_namespace = Some(installation.namespace.as_str());
        let may_write_leases = may_create(client, &account, "coordination.k8s.io", "leases", lease_namespace).await?;
        if !may_write_peers || !may_write_leases {
            lacking.insert(account.namespace);
        }
    }
    let finding = |namespace| {
        let what = format!("The namespace {namespace} has pods that ask for a sidecar, but not the sidecar's role.");
        Finding::fault(what, format!("add {namespace} to the chart's sidecar.namespaces"))
    };
    Finding::or_good(lacking.into_iter().map(finding).collect(), "Every one that asks for sidecars has their role.")
}

/// Asks the API server whether `account` may create a resource, in `namespace` or else in the whole cluster.
async fn may_create(
    client: &Client,
    account: &Account,
    group: &str,
    resource: &str,
    namespace: Option<&str>,
) -> Result<bool, Error> {
    let attributes = ResourceAttributes {
        group: Some(group.to_owned()),
        resource: Some(resource.to_owned()),
        verb: Some("create".to_owned()),
        namespace: namespace.map(str::to_owned),
        ..ResourceAttributes::default()
    };
    let spec = SubjectAccessReviewSpec {
        user: Some(format!("system:serviceaccount:{}:{}", account.namespace, account.name)),
        groups: Some(vec!["system:serviceaccounts".into(), format!("system:serviceaccounts:{}", account.namespace)]),
        resource_attributes: Some(attributes),
        ..SubjectAccessReviewSpec::default()
    };
    let review = SubjectAccessReview { spec, ..SubjectAccessReview::default() };
    let answer = call(Api::all(client.clone()).create(&PostParams::default(), &review)).await?;
    Ok(answer.status.is_some_and(|status| status.allowed))
}

/// The account of each object of one kind whose pods ask for a sidecar, or have one.
async fn accounts<K: Object>(client: &Client, pod_of: fn(K) -> Option<PodTemplateSpec>) -> Result<Vec<Account>, Error> {
    let mut accounts = Vec::new();
    for object in cluster::all::<K>(client).await? {
        let Some(namespace) = object.meta().namespace.clone() else { continue };
        let Some(PodTemplateSpec { metadata, spec: Some(spec) }) = pod_of(object) else { continue };
        if metadata.as_ref().is_some_and(asks_for_sidecar) || has_sidecar(&spec) {
            let name = spec.service_account_name.unwrap_or_else(|| "default".to_owned());
            accounts.push(Account { namespace, name });
        }
    }
    Ok(accounts)
}

fn asks_for_sidecar(pod: &ObjectMeta) -> bool {
    pod.annotations.as_ref().and_then(|annotations| annotations.get(INJECT)).is_some_and(|value| is_yes(value))
}

fn is_yes(value: &str) -> bool {
    matches!(value.trim().to_ascii_lowercase().as_str(), "true" | "yes" | "on" | "1" | "enabled")
}

fn has_sidecar(pod: &PodSpec) -> bool {
    let mut containers = pod.containers.iter().chain(pod.init_containers.iter().flatten());
    containers.any(|container| container.name == "lanyard-sidecar")
}
