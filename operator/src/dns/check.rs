//! `lanyard-operator check`, which tests whether a server answers for the zone, and whether this host's resolver
//! leads to it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures::TryFutureExt;
use futures::future::select_ok;
use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::RecordType;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket, lookup_host};
use tokio::time::timeout;

use super::name::ZoneName;

const TIMEOUT: Duration = Duration::from_secs(10);
const RESOLVER_SETTINGS: &str = "/etc/resolv.conf";

/// Whether this host's resolver must know the zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum StubZone {
    /// It is not asked
    None,
    /// It may deny that the zone exists, but must not fail to reach it
    Optional,
    /// It must answer for the zone
    Required,
}

/// Asks `server` for the zone's SOA, over both transports, and then this host's resolver.
pub async fn check(server: &str, zone: &ZoneName, stub_zone: StubZone) -> anyhow::Result<()> {
    let addresses = lookup_host(server).await.with_context(|| format!("cannot resolve {server}"))?;
    let addresses: Vec<SocketAddr> = addresses.collect();
    check_addresses(server, &addresses, zone).await?;
    if stub_zone == StubZone::None {
        return Ok(());
    }
    let settings = std::fs::read_to_string(RESOLVER_SETTINGS).context(RESOLVER_SETTINGS)?;
    let resolver = settings.lines().find_map(|line| line.trim().strip_prefix("nameserver")?.trim().parse().ok());
    let resolver: IpAddr = resolver.with_context(|| format!("{RESOLVER_SETTINGS} names no server"))?;
    let result = check_resolver((resolver, 53).into(), zone, stub_zone).await;
    result.with_context(|| format!("pods cannot resolve peers; have the cluster's DNS forward {zone} to {addresses:?}"))
}

async fn check_resolver(resolver: SocketAddr, zone: &ZoneName, stub_zone: StubZone) -> anyhow::Result<()> {
    let mut query = Message::query();
    query.add_query(Query::query(zone.apex().clone(), RecordType::SOA)).metadata.recursion_desired = true;
    let bytes = timeout(TIMEOUT, ask_over_udp(resolver, &query.to_vec()?)).await;
    let response = Message::from_vec(&bytes.with_context(|| format!("{resolver} does not answer"))??)?;
    match response.metadata.response_code {
        ResponseCode::NoError if !response.answers.is_empty() => println!("{resolver} resolves {zone}"),
        ResponseCode::NoError | ResponseCode::NXDomain | ResponseCode::Refused if stub_zone == StubZone::Optional => {
            println!("{resolver} does not know {zone}, so pods reach peers only through Services");
        }
        code => bail!("{resolver} answers: {code}"),
    }
    Ok(())
}

/// Asks all the server's addresses at once, so that a silent one cannot use up the time, and judges the first answer.
async fn check_addresses(server: &str, addresses: &[SocketAddr], zone: &ZoneName) -> anyhow::Result<()> {
    ensure!(!addresses.is_empty(), "{server} has no address");
    let query = Message::query().add_query(Query::query(zone.apex().clone(), RecordType::SOA)).to_vec()?;
    let over_udp = select_ok(addresses.iter().map(|&address| Box::pin(ask_over_udp(address, &query))));
    let over_tcp = select_ok(addresses.iter().map(|&address| Box::pin(ask_over_tcp(address, &query))));
    let (udp, tcp) = tokio::join!(
        timeout(TIMEOUT, over_udp.map_ok(|(bytes, _others)| bytes)),
        timeout(TIMEOUT, over_tcp.map_ok(|(bytes, _others)| bytes))
    );
    for (transport, outcome) in [("UDP", udp), ("TCP", tcp)] {
        let no_answer = || format!("{server} does not answer over {transport}");
        let in_time = outcome.with_context(no_answer)?;
        let bytes = in_time.with_context(no_answer)?;
        let response = Message::from_vec(&bytes)?;
        let code = response.metadata.response_code;
        ensure!(
            response.metadata.authoritative && !response.answers.is_empty(),
            "{server} does not serve {zone}: {code}"
        );
        println!("{server} serves {zone} over {transport}");
    }
    Ok(())
}

async fn ask_over_udp(server: SocketAddr, query: &[u8]) -> anyhow::Result<Vec<u8>> {
    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    let mut response = Vec::with_capacity(512);
    socket.recv_buf(&mut response).await?;
    Ok(response)
}

async fn ask_over_tcp(server: SocketAddr, query: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server).await?;
    let length_prefix = u16::try_from(query.len())?.to_be_bytes();
    stream.write_all(&[&length_prefix, query].concat()).await?;
    let mut response = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut response).await?;
    Ok(response)
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Binds one port of loopback for both transports.
    async fn bind() -> (UdpSocket, TcpListener) {
        loop {
            let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
                return (udp, tcp);
            }
        }
    }

    #[tokio::test]
    async fn a_silent_address_does_not_hide_the_next_ones_answer() {
        let (silent, _silent_tcp) = bind().await;
        let (udp, tcp) = bind().await;
        let addresses = [silent.local_addr().unwrap(), udp.local_addr().unwrap()];
        // It sends each query back, which is an answer without the zone.
        tokio::spawn(async move {
            let mut query = Vec::with_capacity(512);
            let (_, client) = udp.recv_buf_from(&mut query).await?;
            udp.send_to(&query, client).await?;
            let (mut reader, mut writer) = tcp.accept().await?.0.into_split();
            tokio::io::copy(&mut reader, &mut writer).await
        });
        let error = check_addresses("dns", &addresses, &"peers.internal".parse().unwrap()).await.unwrap_err();
        assert!(error.to_string().contains("does not serve"), "{error}");
    }
}
