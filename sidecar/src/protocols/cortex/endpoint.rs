//! A publisher's socket.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

/// The address of a publisher's socket.
#[derive(Clone, Debug)]
pub enum Endpoint {
    Ipc(PathBuf),
    Tcp(SocketAddr),
}

impl Endpoint {
    /// Reads a ZeroMQ address. It returns `None` for one that cannot be watched from here, such as `inproc://` or a
    /// host's name.
    pub fn of(address: &str) -> Option<Self> {
        if let Some(path) = address.strip_prefix("ipc://") {
            return if path.starts_with('/') { Some(Self::Ipc(path.into())) } else { None };
        }
        let (host, port) = address.strip_prefix("tcp://")?.rsplit_once(':')?;
        let host: IpAddr = match host {
            "*" | "0.0.0.0" | "localhost" => Ipv4Addr::LOCALHOST.into(),
            _ => host.trim_matches(['[', ']']).parse().ok()?,
        };
        Some(Self::Tcp(SocketAddr::new(host, port.parse().ok()?)))
    }

    pub async fn connect(&self) -> io::Result<Either<UnixStream, TcpStream>> {
        match self {
            Self::Ipc(path) => UnixStream::connect(path).await.map(Either::Left),
            Self::Tcp(address) => TcpStream::connect(address).await.map(Either::Right),
        }
    }
}
