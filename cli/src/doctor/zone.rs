//! Whether the zone answers, and whether the cluster's DNS sends questions to it.

use std::time::Duration;

use anyhow::{Context, ensure};
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::call;
use lanyard_crds::PeerNode;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::installation::OPERATOR;
use super::{Finding, Findings, Installation};
use crate::cli::Doctor;
use crate::cluster;

const PORT: u16 = 1053;
const TIMEOUT: Duration = Duration::from_secs(8);

pub async fn check(client: &Client, installation: &Installation, options: &Doctor, peers: &[PeerNode]) -> Findings {
    let namespace = &installation.namespace;
    let containers = installation
        .deployment
        .iter()
        .filter_map(|each| each.spec.as_ref()?.template.spec.as_ref())
        .flat_map(|pod| &pod.containers);
    let own_zone =
        containers.flat_map(|each| each.args.iter().flatten()).rev().find_map(|flag| flag.strip_prefix("--zone="));
    let zone = options.zone.as_deref().or(own_zone).unwrap_or("peers.internal").trim().trim_end_matches('.');
    // The oldest is the least likely to change while it is asked for.
    let oldest = peers.iter().filter(|peer| peer.is_ready()).min_by_key(|peer| peer.creation_timestamp());
    let name = oldest
        .and_then(|peer| peer.status.as_ref())
        .map(|status| &*status.dns_name)
        .filter(|name| name.ends_with(zone));

    let (mut findings, mut answering) = (Vec::new(), Vec::new());
    let mut note = |server: String, outcome: Result<anyhow::Result<()>, tokio::time::error::Elapsed>| match outcome
        .unwrap_or_else(|late| Err(late.into()))
    {
        Ok(()) => answering.push(server),
        Err(error) => {
            let fix = format!(
                "an operator answers once it has read the cluster; see kubectl -n {namespace} logs deployment/lanyard-operator"
            );
            findings.push(Finding::fault(format!("{server} does not answer for {zone}: {error:#}."), fix));
        }
    };
    if let Some(server) = &options.dns_server {
        note(
            server.clone(),
            tokio::time::timeout(TIMEOUT, async { ask(TcpStream::connect(server.trim()).await?, zone, name).await })
                .await,
        );
    } else {
        let pods: Vec<Pod> = cluster::list(Api::namespaced(client.clone(), namespace), OPERATOR).await?;
        let is_running = |pod: &&Pod| {
            pod.metadata.deletion_timestamp.is_none()
                && pod.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Running"))
        };
        for pod in pods.iter().filter(is_running).map(ResourceExt::name_any) {
            let mut forward =
                call(Api::<Pod>::namespaced(client.clone(), namespace).portforward(&pod, &[PORT])).await?;
            note(
                pod,
                tokio::time::timeout(TIMEOUT, async {
                    ask(forward.take_stream(PORT).context("no port-forward")?, zone, name).await
                })
                .await,
            );
        }
    }
    if findings.is_empty() && answering.is_empty() {
        let fix = "start the operator; or, if it runs outside the cluster, give its address in --dns-server";
        findings.push(Finding::fault(format!("No operator pod is running, so nothing answers for {zone}."), fix));
    }
    findings.extend(
        (!answering.is_empty()).then(|| Finding::Good(format!("{zone} is served by {}.", answering.join(", ")))),
    );
    findings.extend(forwarding(client, namespace, zone).await);
    Ok(findings)
}

async fn ask(mut stream: impl AsyncRead + AsyncWrite + Unpin, zone: &str, peer: Option<&str>) -> anyhow::Result<()> {
    for (name, kind) in [(zone, RecordType::SOA)].into_iter().chain(peer.map(|name| (name, RecordType::TXT))) {
        let query = Message::query().add_query(Query::query(Name::from_ascii(format!("{name}."))?, kind)).to_vec()?;
        stream.write_all(&[&u16::try_from(query.len())?.to_be_bytes(), &query[..]].concat()).await?;
        let mut bytes = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut bytes).await?;
        let response = Message::from_vec(&bytes)?;
        ensure!(!response.answers.is_empty(), "{name} gives {}", response.metadata.response_code);
    }
    Ok(())
}

/// Only a warning, because a cluster may have other DNS than CoreDNS, or keep its settings elsewhere.
async fn forwarding(client: &Client, namespace: &str, zone: &str) -> Option<Finding> {
    let maps: Vec<ConfigMap> = cluster::list(Api::namespaced(client.clone(), "kube-system"), "").await.ok()?;
    let of_dns: Vec<&ConfigMap> = maps.iter().filter(|map| map.name_any().contains("dns")).collect();
    let is_known = of_dns.iter().flat_map(|map| map.data.iter().flatten()).any(|(_, text)| text.contains(zone));
    let fix = format!("add the block from: helm get notes lanyard -n {namespace}");
    (!of_dns.is_empty() && !is_known).then(|| {
        Finding::warning(format!("The cluster's DNS does not mention {zone}, so pods may not resolve peers."), fix)
    })
}
