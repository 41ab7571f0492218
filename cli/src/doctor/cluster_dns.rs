//! Whether the cluster's DNS leads to the zone, so that pods can resolve peers.

use std::net::{IpAddr, SocketAddr};

use k8s_openapi::api::core::v1::{ConfigMap, Pod, Service};
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::internals::forwarders;
use lanyard_cluster::{Error, call};
use lanyard_terminal::joined;

use super::dns_client::{Questions, ask_pod, is_running};
use super::finding::Finding;
use super::platform::Platform;
use crate::cluster;

/// The ConfigMap of NodeLocal DNSCache.
const NODE_CACHE: &str = "node-local-dns";
/// The most pods of the cluster's DNS that are asked.
const MAX_ASKED: usize = 3;

/// One entry of a ConfigMap.
struct Setting {
    /// The name of the ConfigMap.
    map: String,
    text: String,
}

/// Asks the cluster's DNS for the zone, and reads its settings. A zone that nobody has added to them is no fault,
/// because Services need none. `namespace` is Lanyard's.
pub async fn check(client: &Client, namespace: &str, questions: &Questions<'_>) -> Vec<Finding> {
    let platform = Platform::detect(client).await;
    let settings = settings(client, platform).await;
    let traps = traps(settings.as_deref().unwrap_or_default(), platform, namespace, questions.zone);
    let mut findings = Vec::from_iter(check_forwarding(client, namespace, questions, platform, settings).await);
    // That the cluster's DNS answers is no good news, if pods ask another.
    if !traps.is_empty() {
        findings.retain(|finding| !matches!(finding, Finding::Good(_)));
    }
    findings.extend(traps);
    findings
}

/// The ways in which a zone that CoreDNS has still fails to reach pods, now or later.
fn traps(settings: &[Setting], platform: Platform, namespace: &str, zone: &str) -> Vec<Finding> {
    let has_zone = |map: &str| settings.iter().any(|it| it.map == map && forwarders(&it.text, zone).is_some());
    let mut findings = Vec::new();
    if platform == Platform::K3s && has_zone("coredns") {
        let what = format!("{zone} is in the ConfigMap coredns, and will be gone when k3s next starts.");
        findings.push(Finding::warning(what, platform.advice_on_forwarding(namespace)));
    }
    // The cache also reads kube-dns's stub domains, and may have been told to send every zone to the cluster's DNS.
    let cache = settings.iter().find(|setting| setting.map == NODE_CACHE);
    let asks_the_node =
        cache.is_some_and(|cache| cache.text.contains("UPSTREAM__SERVERS") || cache.text.contains("resolv.conf"));
    if asks_the_node && !has_zone(NODE_CACHE) && !has_zone("kube-dns") {
        let what = format!("NodeLocal DNSCache sends {zone} to the Nodes' own servers, so pods cannot resolve peers.");
        let fix = format!("add to kube-system/{NODE_CACHE} the block from: helm get notes lanyard -n {namespace}");
        let is_wanted = settings.iter().any(|setting| forwarders(&setting.text, zone).is_some());
        findings.push(if is_wanted { Finding::fault(what, fix) } else { Finding::warning(what, fix) });
    }
    findings
}

/// Whether the cluster's DNS forwards the zone to Lanyard's Service, and gets answers.
async fn check_forwarding(
    client: &Client,
    namespace: &str,
    questions: &Questions<'_>,
    platform: Platform,
    settings: Result<Vec<Setting>, Error>,
) -> Option<Finding> {
    let zone = questions.zone;
    let outcome = ask_cluster_dns(client, platform, questions).await;
    let answers = matches!(outcome, Some(Ok(())));
    let blocks: Vec<Vec<SocketAddr>> = settings.iter().flatten().filter_map(|it| forwarders(&it.text, zone)).collect();
    let fix = platform.advice_on_forwarding(namespace);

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

/// Each setting in the ConfigMaps that a cluster's DNS may have.
async fn settings(client: &Client, platform: Platform) -> Result<Vec<Setting>, Error> {
    let maps: Vec<ConfigMap> = cluster::list(Api::namespaced(client.clone(), platform.dns_namespace()), "").await?;
    let mut settings = Vec::new();
    for map in maps.into_iter().filter(|map| map.name_any().contains("dns")) {
        let name = map.name_any();
        settings.extend(map.data.unwrap_or_default().into_values().map(|text| Setting { map: name.clone(), text }));
    }
    Ok(settings)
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
async fn ask_cluster_dns(client: &Client, platform: Platform, questions: &Questions<'_>) -> Option<anyhow::Result<()>> {
    let service: Service =
        call(Api::namespaced(client.clone(), platform.dns_namespace()).get(platform.dns_service())).await.ok()?;
    let selector = joined(service.spec?.selector?.iter().map(|(key, value)| format!("{key}={value}")));
    let pods: Vec<Pod> =
        cluster::list(Api::namespaced(client.clone(), platform.dns_namespace()), &selector).await.ok()?;
    let mut outcome = None;
    for pod in pods.iter().filter(|pod| is_running(pod)).take(MAX_ASKED) {
        outcome = Some(ask_pod(client, pod, platform.dns_port(), questions).await.ok()?);
        if matches!(outcome, Some(Err(_))) {
            break;
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zone_in_the_wrong_place_is_found() {
        let block = "a.b:53 {\n forward . 10.0.0.1\n}";
        let cache = ".:53 {\n forward . __PILLAR__UPSTREAM__SERVERS__\n}";
        let cache_with_block = format!("{cache}\n{block}");
        for (platform, maps, expected) in [
            (Platform::K3s, vec![("coredns", block)], 1),
            (Platform::K3s, vec![("coredns-custom", block)], 0),
            (Platform::Kubernetes, vec![("coredns", block)], 0),
            (Platform::Kubernetes, vec![("coredns", block), (NODE_CACHE, cache)], 1),
            (Platform::Kubernetes, vec![(NODE_CACHE, &cache_with_block)], 0),
        ] {
            let settings: Vec<_> =
                maps.iter().map(|&(map, text)| Setting { map: map.into(), text: text.into() }).collect();
            assert_eq!(traps(&settings, platform, "lanyard", "a.b").len(), expected, "{maps:?}");
        }
    }
}
