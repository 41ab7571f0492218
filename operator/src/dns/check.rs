//! `lanyard-operator check`, which tests whether a server answers for the zone.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::RecordType;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket, lookup_host};
use tokio::time::timeout;

use super::name::ZoneName;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Asks `server` for the zone's SOA, over both transports.
pub async fn check(server: &str, zone: &ZoneName) -> anyhow::Result<()> {
    let mut addresses = lookup_host(server).await.with_context(|| format!("cannot resolve {server}"))?;
    let address = addresses.next().with_context(|| format!("{server} has no address"))?;
    let query = Message::query().add_query(Query::query(zone.apex().clone(), RecordType::SOA)).to_vec()?;
    let (udp, tcp) =
        tokio::join!(timeout(TIMEOUT, ask_over_udp(address, &query)), timeout(TIMEOUT, ask_over_tcp(address, &query)));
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
