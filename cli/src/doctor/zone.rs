//! Whether the zone answers, and whether the cluster's DNS sends questions to it.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::future::select_ok;
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Error, call};
use lanyard_crds::PeerNode;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};

use super::finding::{Finding, Findings};
use super::installation::{Installation, OPERATOR_SELECTOR};
use crate::cli::Doctor;
use crate::cluster;
use crate::peer::dns_name_of;

/// The port on which an operator pod serves DNS.
const PORT: u16 = 1053;
/// How long one server has to answer all questions.
const TIMEOUT: Duration = Duration::from_secs(8);

/// What each server is asked for.
struct Questions<'a> {
    zone: &'a str,
    /// The DNS name of a Ready peer or Device, if there is one.
    peer: Option<&'a str>,
}

/// A server's name, and whether it answered.
type Outcome = (String, anyhow::Result<()>);

/// The DNS name of the oldest Ready peer, which is the least likely to change while it is asked for.
pub fn steadiest_name(peers: &[PeerNode]) -> Option<&str> {
    peers.iter().filter(|peer| peer.is_ready()).min_by_key(|peer| peer.creation_timestamp()).map(dns_name_of)
}

/// Checks that each operator pod, or else the server in `--dns-server`, answers for the zone, and for `name` in it.
pub async fn check(client: &Client, installation: &Installation, options: &Doctor, name: Option<&str>) -> Findings {
    let namespace = &installation.namespace;
    let zone = options.zone.as_deref().or(deployed_zone(installation)).unwrap_or("peers.internal");
    let zone = zone.trim().trim_end_matches('.');
    let questions = Questions { zone, peer: name.filter(|name| name.ends_with(zone)) };

    let outcomes = match &options.dns_server {
        Some(server) => vec![ask_server(server, &questions).await],
        None => ask_operator_pods(client, namespace, &questions).await?,
    };
    let mut findings = Vec::new();
    if outcomes.is_empty() {
        let fix = "start the operator; or, if it runs outside the cluster, give its address in --dns-server";
        findings.push(Finding::fault(format!("No operator pod is running, so nothing answers for {zone}."), fix));
    }
    let mut answering = Vec::new();
    for (server, result) in outcomes {
        match result {
            Ok(()) => answering.push(server),
            Err(error) => {
                let fix = format!(
                    "an operator answers once it has read the cluster; \
                     see kubectl -n {namespace} logs deployment/lanyard-operator"
                );
                findings.push(Finding::fault(format!("{server} does not answer for {zone}: {error:#}."), fix));
            }
        }
    }
    if !answering.is_empty() {
        findings.push(Finding::Good(format!("{zone} is served by {}.", answering.join(", "))));
    }
    if let Some(warning) = missing_forwarding(client, namespace, zone).await {
        findings.push(warning);
    }
    Ok(findings)
}

/// The last `--zone` among the arguments in the operator's Deployment.
fn deployed_zone(installation: &Installation) -> Option<&str> {
    let pod = installation.deployment.as_ref()?.spec.as_ref()?.template.spec.as_ref()?;
    let arguments = pod.containers.iter().flat_map(|container| container.args.iter().flatten());
    arguments.rev().find_map(|argument| argument.strip_prefix("--zone="))
}

/// Asks the server at `HOST:PORT`, over TCP.
async fn ask_server(server: &str, questions: &Questions<'_>) -> Outcome {
    let exchange = async {
        let addresses: Vec<SocketAddr> = lookup_host(server.trim()).await?.collect();
        ask_any(&addresses, questions).await
    };
    (server.to_owned(), with_timeout(exchange).await)
}

/// Asks all of a server's addresses at once, so that a silent one cannot use up the time.
async fn ask_any(addresses: &[SocketAddr], questions: &Questions<'_>) -> anyhow::Result<()> {
    ensure!(!addresses.is_empty(), "it has no address");
    let ask_one = async |address| ask(TcpStream::connect(address).await?, questions).await;
    select_ok(addresses.iter().map(|&address| Box::pin(ask_one(address)))).await?;
    Ok(())
}

/// Asks each running operator pod, through a port-forward.
async fn ask_operator_pods(client: &Client, namespace: &str, questions: &Questions<'_>) -> Result<Vec<Outcome>, Error> {
    let pods: Vec<Pod> = cluster::list(Api::namespaced(client.clone(), namespace), OPERATOR_SELECTOR).await?;
    let api = Api::<Pod>::namespaced(client.clone(), namespace);
    let mut outcomes = Vec::new();
    for pod in pods.iter().filter(|pod| is_running(pod)) {
        let name = pod.name_any();
        let mut forward = call(api.portforward(&name, &[PORT])).await?;
        let exchange = async {
            let stream = forward.take_stream(PORT).context("no port-forward")?;
            ask(stream, questions).await
        };
        outcomes.push((name, with_timeout(exchange).await));
    }
    Ok(outcomes)
}

fn is_running(pod: &Pod) -> bool {
    let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
    phase == Some("Running") && pod.metadata.deletion_timestamp.is_none()
}

async fn with_timeout(exchange: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::time::timeout(TIMEOUT, exchange).await?
}

/// Asks for the zone's SOA record, and then for the peer's TXT record.
async fn ask(mut stream: impl AsyncRead + AsyncWrite + Unpin, questions: &Questions<'_>) -> anyhow::Result<()> {
    expect_record(&mut stream, questions.zone, RecordType::SOA).await?;
    if let Some(peer) = questions.peer {
        expect_record(&mut stream, peer, RecordType::TXT).await?;
    }
    Ok(())
}

/// Asks one question, and fails unless the response has an answer.
async fn expect_record(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    name: &str,
    kind: RecordType,
) -> anyhow::Result<()> {
    let question = Query::query(Name::from_ascii(format!("{name}."))?, kind);
    let query = Message::query().add_query(question).to_vec()?;
    let length_prefix = u16::try_from(query.len())?.to_be_bytes();
    stream.write_all(&[&length_prefix, &query[..]].concat()).await?;
    let mut bytes = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut bytes).await?;
    let response = Message::from_vec(&bytes)?;
    ensure!(!response.answers.is_empty(), "{name} gives {}", response.metadata.response_code);
    Ok(())
}

/// A warning if the settings of the cluster's DNS do not mention the zone. It is no fault, because a cluster may have
/// other DNS than CoreDNS, or keep its settings elsewhere.
async fn missing_forwarding(client: &Client, namespace: &str, zone: &str) -> Option<Finding> {
    let maps: Vec<ConfigMap> = cluster::list(Api::namespaced(client.clone(), "kube-system"), "").await.ok()?;
    let of_dns: Vec<&ConfigMap> = maps.iter().filter(|map| map.name_any().contains("dns")).collect();
    let mentions_zone = of_dns.iter().flat_map(|map| map.data.iter().flatten()).any(|(_, text)| text.contains(zone));
    if of_dns.is_empty() || mentions_zone {
        return None;
    }
    let what = format!("The cluster's DNS does not mention {zone}, so pods may not resolve peers.");
    Some(Finding::warning(what, format!("add the block from: helm get notes lanyard -n {namespace}")))
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::rdata::A;
    use hickory_proto::rr::{RData, Record};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_silent_address_does_not_hide_the_next_ones_answer() {
        let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let addresses = [silent.local_addr().unwrap(), server.local_addr().unwrap()];
        tokio::spawn(async move {
            let record = Record::from_rdata(Name::root(), 0, RData::A(A::new(192, 0, 2, 1)));
            let answer = Message::query().add_answer(record).to_vec()?;
            let (mut stream, _) = server.accept().await?;
            stream.write_u16(answer.len().try_into()?).await?;
            stream.write_all(&answer).await?;
            anyhow::Ok(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?)
        });
        with_timeout(ask_any(&addresses, &Questions { zone: "peers.internal", peer: None })).await.unwrap();
    }
}
