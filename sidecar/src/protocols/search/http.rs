//! One HTTP request to a device. It goes to the address that it is given, through no proxy, and follows no redirect.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use lanyard_discovery::DeviceUrl;
use lanyard_discovery::http::{MAX_RESPONSE, Response};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::net::tls::Verifier;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A body that is shorter than its head promises has ended once nothing more has come for this long.
const BODY_GAP: Duration = Duration::from_secs(1);
const READ_SIZE: usize = 16 * 1024;

/// What to send. The default is a GET.
#[derive(Default)]
pub struct Request {
    /// A body makes it a POST.
    pub body: Option<String>,
    pub headers: Vec<(&'static str, String)>,
}

/// Sends a request to the port and the path of `url`, at `address`.
pub async fn send(address: Ipv4Addr, url: &DeviceUrl, request: Request) -> io::Result<Response> {
    let server = SocketAddrV4::new(address, url.port());
    let bytes = request.encode(server, url.path())?;
    let connect_and_exchange = async {
        let tcp = TcpStream::connect(server).await?;
        if url.scheme() != "https" {
            return exchange(tcp, &bytes).await;
        }
        // A device's certificate is self-signed, so any is taken. No password is ever sent as it is.
        let (_, config) = Verifier::with_config(None).map_err(io::Error::other)?;
        let tls = TlsConnector::from(Arc::new(config)).connect(ServerName::from(address), tcp).await?;
        exchange(tls, &bytes).await
    };
    timeout(REQUEST_TIMEOUT, connect_and_exchange).await?
}

impl Request {
    fn encode(self, server: SocketAddrV4, path: &str) -> io::Result<Vec<u8>> {
        let method = if self.body.is_some() { "POST" } else { "GET" };
        let mut text =
            format!("{method} {path} HTTP/1.1\r\nHost: {server}\r\nUser-Agent: Lanyard\r\nConnection: close\r\n");
        let length = self.body.as_ref().map(|body| ("Content-Length", body.len().to_string()));
        for (name, value) in self.headers.into_iter().chain(length) {
            if value.contains(char::is_control) {
                return Err(io::ErrorKind::InvalidInput.into());
            }
            text += &format!("{name}: {value}\r\n");
        }
        text.extend(["\r\n", self.body.as_deref().unwrap_or_default()]);
        Ok(text.into_bytes())
    }
}

async fn exchange(mut connection: impl AsyncRead + AsyncWrite + Unpin, request: &[u8]) -> io::Result<Response> {
    connection.write_all(request).await?;
    connection.flush().await?;
    let mut bytes = Vec::new();
    let mut response: Option<Response> = None;
    // Each parse reads all that has come, so it is put off until a quarter more has, once there is much.
    let mut parsed_len = 0;
    while !response.as_ref().is_some_and(Response::is_complete) {
        bytes.reserve(READ_SIZE);
        let wait = if response.as_ref().is_some_and(|it| !it.body().is_empty()) { BODY_GAP } else { REQUEST_TIMEOUT };
        // A reset, or a TLS connection that is not closed properly, ends the response as well.
        let Ok(Ok(1..)) = timeout(wait, connection.read_buf(&mut bytes)).await else { break };
        if bytes.len() > MAX_RESPONSE {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        if bytes.len() < READ_SIZE || bytes.len() > parsed_len + parsed_len / 4 {
            parsed_len = bytes.len();
            response = Response::parse(&bytes);
        }
    }
    Response::parse(&bytes).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
