//! Asks a DNS server for the zone, over TCP or through a port-forward.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::future::select_ok;
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Error, call};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};

/// How long one server has to answer all questions.
const TIMEOUT: Duration = Duration::from_secs(8);

/// What each server is asked for.
pub struct Questions<'a> {
    pub zone: &'a str,
    /// The DNS name of a Ready peer or Device, if there is one.
    pub peer: Option<&'a str>,
}

/// Asks the server at `HOST:PORT`.
pub async fn ask_server(server: &str, questions: &Questions<'_>) -> anyhow::Result<()> {
    let exchange = async {
        let addresses: Vec<SocketAddr> = lookup_host(server.trim()).await?.collect();
        ask_any(&addresses, questions).await
    };
    with_timeout(exchange).await
}

/// Asks a pod, and returns whether it has answered. It is an error if the port-forward is refused.
pub async fn ask_pod(
    client: &Client,
    pod: &Pod,
    port: u16,
    questions: &Questions<'_>,
) -> Result<anyhow::Result<()>, Error> {
    let pods = Api::<Pod>::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
    let mut forward = call(pods.portforward(&pod.name_any(), &[port])).await?;
    let exchange = async { ask(forward.take_stream(port).context("no port-forward")?, questions).await };
    Ok(with_timeout(exchange).await)
}

/// Asks all of a server's addresses at once, so that a silent one cannot use up the time.
async fn ask_any(addresses: &[SocketAddr], questions: &Questions<'_>) -> anyhow::Result<()> {
    ensure!(!addresses.is_empty(), "it has no address");
    let ask_one = async |address| ask(TcpStream::connect(address).await?, questions).await;
    select_ok(addresses.iter().map(|&address| Box::pin(ask_one(address)))).await?;
    Ok(())
}

pub fn is_running(pod: &Pod) -> bool {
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
    let mut query = Message::query();
    query.add_query(question).metadata.recursion_desired = true;
    let query = query.to_vec()?;
    let length_prefix = u16::try_from(query.len())?.to_be_bytes();
    stream.write_all(&[&length_prefix, &query[..]].concat()).await?;
    let mut bytes = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut bytes).await?;
    let response = Message::from_vec(&bytes)?;
    ensure!(!response.answers.is_empty(), "{name} gives {}", response.metadata.response_code);
    Ok(())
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
