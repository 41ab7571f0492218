//! Lets the user's own programs reach into the lab, from loopback.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use anyhow::{Result, bail};

/// Listens on loopback, on `port` if it is free and on any other port if not.
pub fn listen(port: u16) -> std::io::Result<TcpListener> {
    TcpListener::bind(("127.0.0.1", port)).or_else(|_| TcpListener::bind("127.0.0.1:0"))
}

/// Binds a loopback port that is free for both UDP and TCP.
pub fn listen_for_dns() -> Result<(UdpSocket, TcpListener)> {
    for port in 15353..15453 {
        let Ok(socket) = UdpSocket::bind(("127.0.0.1", port)) else { continue };
        if let Ok(listener) = TcpListener::bind(("127.0.0.1", port)) {
            return Ok((socket, listener));
        }
    }
    bail!("no port from 15353 to 15452 is free")
}

/// Forwards each connection that `listener` accepts to an address inside the lab.
pub async fn relay_tcp(listener: TcpListener, inside: SocketAddr) -> Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let (mut client, _) = listener.accept().await?;
        tokio::spawn(async move {
            let mut server = tokio::net::TcpStream::connect(inside).await?;
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        });
    }
}

/// Forwards DNS questions to an address inside the lab, and their answers back, one at a time.
pub async fn relay_udp(outside: UdpSocket, inside: SocketAddr) -> Result<()> {
    outside.set_nonblocking(true)?;
    let outside = tokio::net::UdpSocket::from_std(outside)?;
    let mut buffer = [0; 4096];
    loop {
        let (len, client) = outside.recv_from(&mut buffer).await?;
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await?;
        socket.send_to(&buffer[..len], inside).await?;
        if let Ok(Ok(len)) = tokio::time::timeout(Duration::from_secs(1), socket.recv(&mut buffer)).await {
            outside.send_to(&buffer[..len], client).await?;
        }
    }
}
