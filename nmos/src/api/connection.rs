//! What every handler knows about the connection that its request came on.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::header;
use axum::http::uri::Authority;

use crate::registry::Registry;

/// One client's connection to the registry.
pub struct Connection {
    pub registry: Arc<Registry>,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// Whether the connection uses TLS.
    pub is_secure: bool,
}

impl Connection {
    /// The host and port by which the client reached the registry. URLs in answers use it, so that they work for that
    /// client. The connection's own address stands in for a `Host` header that is missing or has unusual characters.
    pub fn authority(&self, request: &Request) -> String {
        let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        match host {
            Some(host) if is_plain(&host) => host.to_string(),
            _ => self.local.to_string(),
        }
    }
}

fn is_plain(host: &Authority) -> bool {
    host.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:[]".contains(&byte))
}
