//! Reads a request's body, whatever its Content-Type says.

use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::StatusCode;
use futures::StreamExt;
use tokio::sync::Semaphore;

use super::reply::Failure;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Every connection may hold a body of this many bytes. Only a few at a time may hold a larger one.
const SMALL_BODY: usize = 16 * 1024;
/// A request holds one of these permits while it reads a body that is larger than [`SMALL_BODY`].
static LARGE_BODIES: Semaphore = Semaphore::const_new(64);

/// Reads a body of at most `limit` bytes, within a deadline.
pub async fn read(request: Request, limit: usize) -> Result<Vec<u8>, Failure> {
    if request.body().size_hint().lower() > limit as u64 {
        return Err(too_large(limit));
    }
    match tokio::time::timeout(TIMEOUT, read_chunks(request, limit)).await {
        Ok(body) => body,
        Err(_) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, format!("the body took longer than {TIMEOUT:?}"))),
    }
}

async fn read_chunks(request: Request, limit: usize) -> Result<Vec<u8>, Failure> {
    let mut chunks = request.into_body().into_data_stream();
    let mut body = Vec::new();
    let mut permit = None;
    while let Some(chunk) = chunks.next().await {
        let chunk =
            chunk.map_err(|error| Failure::new(StatusCode::BAD_REQUEST, format!("the body broke off: {error}")))?;
        let new_len = body.len() + chunk.len();
        if new_len > limit {
            return Err(too_large(limit));
        }
        if new_len > SMALL_BODY && permit.is_none() {
            let busy = |_| Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too many large bodies are arriving at once");
            permit = Some(LARGE_BODIES.try_acquire().map_err(busy)?);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

fn too_large(limit: usize) -> Failure {
    Failure::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {} KiB", limit >> 10))
}
