//! The HTTP APIs. Paths are matched by hand, because each must work with or without its last slash.

mod body;
mod query;
mod registration;
pub mod reply;
mod subscriptions;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use axum::response::Response;

use crate::model::{ApiVersion, Id, Kind};
use crate::registry::Registry;
use reply::{Failure, Reply};

/// One client's connection to the registry.
pub struct Connection {
    pub registry: Arc<Registry>,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub is_secure: bool,
}

impl Connection {
    pub async fn handle(&self, request: Request) -> Response {
        let response = reply::answer(request, async |path, request| self.route(path, request).await).await;
        let result = match response.status() {
            StatusCode::NOT_FOUND => "not_found",
            StatusCode::CONFLICT => "conflict",
            StatusCode::PAYLOAD_TOO_LARGE | StatusCode::SERVICE_UNAVAILABLE | StatusCode::INSUFFICIENT_STORAGE => {
                "over_limit"
            }
            status if status.as_u16() >= 400 => "refused",
            _ => "ok",
        };
        self.registry.metrics.requests.get_or_create(&[("result", result)]).inc();
        response
    }

    async fn route(&self, path: &[&str], request: Request) -> Reply {
        match *path {
            [] => reply::children(&request, ["x-nmos"]),
            ["x-nmos"] => reply::children(&request, ["query", "registration"]),
            ["x-nmos", "query" | "registration"] => reply::children(&request, ApiVersion::ALL.map(ApiVersion::as_str)),
            ["x-nmos", "registration", api, ref rest @ ..] => self.registration(version(api)?, rest, request).await,
            ["x-nmos", "query", api, ref rest @ ..] => self.query(version(api)?, rest, request).await,
            _ => Err(Failure::no_such_path()),
        }
    }

    /// The host and port that the client reached the registry by, so that it can reach what they are put in.
    fn authority(&self, request: &Request) -> String {
        let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let is_plain = |host: &Authority| {
            host.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:[]".contains(&byte))
        };
        host.filter(is_plain).map_or_else(|| self.local.to_string(), |host| host.to_string())
    }
}

fn version(segment: &str) -> Result<ApiVersion, Failure> {
    ApiVersion::from_path(segment)
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "the API versions are v1.0 to v1.3"))
}

pub fn kind(segment: &str) -> Result<Kind, Failure> {
    Kind::from_path(segment).ok_or_else(Failure::no_such_path)
}

pub fn id(segment: &str) -> Result<Id, Failure> {
    Id::parse(&segment.to_ascii_lowercase()).ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "the id is not a UUID"))
}
