//! Whether the cluster's DNS leads to the zone, so that pods can resolve peers.

use std::net::{IpAddr, SocketAddr};

use k8s_openapi::api::core::v1::{ConfigMap, Pod, Service};
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::internals::forwarders;
use lanyard_cluster::{Error, call};
use lanyard_terminal::joined;

use super::dns_client::{Questions, ask_pod, is_running};
use super::finding::Finding;
use crate::cluster;

const SYSTEM_NAMESPACE: &str = "kube-system";
/// The most pods of the cluster's DNS that are asked.
const MAX_ASKED: usize = 3;

/// Asks the cluster's DNS for the zone, and reads its settings. A zone that nobody has added to them is no fault,
/// because Services need none. `namespace` is Lanyard's.
pub async fn check(client: &Client, namespace: &str, questions: &Questions<'_>) -> Option<Finding> {
    let zone = questions.zone;
    let outcome = ask_cluster_dns(client, questions).await;
    let answers = matches!(outcome, Some(Ok(())));
    let settings = settings(client).await;
    let blocks: Vec<Vec<SocketAddr>> = settings.iter().flatten().filter_map(|text| forwarders(text, zone)).collect();
    let fix = format!("put in the block from: helm get notes lanyard -n {namespace}");

    if let Some(mismatch) = mismatch(client, namespace, &blocks.concat()).await {
        let what = format!("The cluster's DNS forwards {zone} to {mismatch}");
        let fix = format!("{fix}; set the chart's dns.service.clusterIP, so that it lasts");
        // A connection to a Service's old address works for as long as it is kept busy.
        return Some(if answers {
            Finding::warning(format!("{what}. Unless that is a proxy, it answers only until it next connects."), fix)
        } else {
            Finding::fault(format!("{what}, so pods cannot resolve peers."), fix)
        });
    }
    if answers {
        return Some(Finding::Good(format!("The cluster's DNS answers for {zone}.")));
    }
    let settings = match settings {
        Ok(settings) => settings,
        Err(error) => return Some(Finding::warning(format!("Whether pods resolve peers is unknown: {error}"), fix)),
    };
    if blocks.is_empty() {
        let what = format!("The cluster's DNS does not mention {zone}, so pods may not resolve peers.");
        let has_dns = !settings.is_empty() || outcome.is_some();
        return if has_dns { Some(Finding::warning(what, fix)) } else { None };
    }
    let what = format!("The cluster's DNS has {zone}, but pods cannot resolve peers: {:#}.", outcome?.err()?);
    Some(Finding::fault(what, "restart CoreDNS if its settings are new, and check that no NetworkPolicy is in its way"))
}

/// The targets and the Service's address, in words, if none of the targets leads to the Service.
async fn mismatch(client: &Client, namespace: &str, targets: &[SocketAddr]) -> Option<String> {
    let service: Service = call(Api::namespaced(client.clone(), namespace).get("lanyard-dns")).await.ok()?;
    if targets.is_empty() || targets.iter().any(|&target| leads_to(&service, target)) {
        return None;
    }
    Some(format!("{}, but lanyard-dns is at {}", joined(targets), service.spec?.cluster_ip?))
}

/// The text of each setting in the ConfigMaps that a cluster's DNS may have.
async fn settings(client: &Client) -> Result<Vec<String>, Error> {
    let maps: Vec<ConfigMap> = cluster::list(Api::namespaced(client.clone(), SYSTEM_NAMESPACE), "").await?;
    let of_dns = maps.into_iter().filter(|map| map.name_any().contains("dns"));
    Ok(of_dns.flat_map(|map| map.data.unwrap_or_default().into_values()).collect())
}

/// Whether a question that is sent to `target` reaches the Service.
fn leads_to(service: &Service, target: SocketAddr) -> bool {
    let Some(spec) = &service.spec else { return false };
    let balancer = service.status.as_ref().and_then(|status| status.load_balancer.as_ref());
    let ingress = balancer.into_iter().flat_map(|balancer| balancer.ingress.iter().flatten());
    let own = spec.cluster_ips.iter().chain(&spec.external_ips).flatten();
    let mut addresses = own.chain(ingress.filter_map(|each| each.ip.as_ref()));
    let has_address = addresses.any(|address| address.parse::<IpAddr>() == Ok(target.ip()));
    let port = i32::from(target.port());
    spec.ports.iter().flatten().any(|own| (has_address && own.port == port) || own.node_port == Some(port))
}

/// What the pods of the cluster's DNS say. It is `None` if none of them can be found and reached.
async fn ask_cluster_dns(client: &Client, questions: &Questions<'_>) -> Option<anyhow::Result<()>> {
    let service: Service = call(Api::namespaced(client.clone(), SYSTEM_NAMESPACE).get("kube-dns")).await.ok()?;
    let selector = joined(service.spec?.selector?.iter().map(|(key, value)| format!("{key}={value}")));
    let pods: Vec<Pod> = cluster::list(Api::namespaced(client.clone(), SYSTEM_NAMESPACE), &selector).await.ok()?;
    let mut outcome = None;
    for pod in pods.iter().filter(|pod| is_running(pod)).take(MAX_ASKED) {
        outcome = Some(ask_pod(client, pod, 53, questions).await.ok()?);
        if matches!(outcome, Some(Err(_))) {
            break;
        }
    }
    outcome
}
