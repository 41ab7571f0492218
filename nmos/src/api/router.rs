//! Passes each request to its API. Paths are matched by hand, because each must work with or without its last slash.

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::Response;

use super::connection::Connection;
use super::path::parse_version;
use super::reply::{self, Failure, Reply};
use super::{query, registration};
use crate::model::ApiVersion;

/// Answers one request to the registry, and counts it.
pub async fn handle(connection: &Connection, request: Request) -> Response {
    let response = reply::answer(request, async |path, request| route(connection, path, request).await).await;
    let result = result_label(response.status());
    connection.registry.metrics.requests.get_or_create(&[("result", result)]).inc();
    response
}

async fn route(connection: &Connection, path: &[&str], request: Request) -> Reply {
    match *path {
        [] => reply::children(&request, ["x-nmos"]),
        ["x-nmos"] => reply::children(&request, ["query", "registration"]),
        ["x-nmos", "query" | "registration"] => reply::children(&request, ApiVersion::ALL.map(ApiVersion::as_str)),
        ["x-nmos", "registration", version, ref rest @ ..] => {
            registration::route(connection, parse_version(version)?, rest, request).await
        }
        ["x-nmos", "query", version, ref rest @ ..] => {
            query::route(connection, parse_version(version)?, rest, request).await
        }
        _ => Err(Failure::no_such_path()),
    }
}

/// The value of the `result` label in the count of requests.
fn result_label(status: StatusCode) -> &'static str {
    match status {
        StatusCode::NOT_FOUND => "not_found",
        StatusCode::CONFLICT => "conflict",
        StatusCode::PAYLOAD_TOO_LARGE | StatusCode::SERVICE_UNAVAILABLE | StatusCode::INSUFFICIENT_STORAGE => {
            "over_limit"
        }
        _ if status.as_u16() >= 400 => "refused",
        _ => "ok",
    }
}
