//! Reads a request's body, whatever its Content-Type says.

use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::StatusCode;
use futures::StreamExt;
use tokio::sync::Semaphore;

use super::reply::Failure;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Every connection may hold a body of this size. Only a few at a time may hold a larger one.
const ORDINARY: usize = 16 * 1024;
static LARGE_BODIES: Semaphore = Semaphore::const_new(64);

pub async fn read(request: Request, limit: usize) -> Result<Vec<u8>, Failure> {
    let too_large =
        || Failure::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {} KiB", limit >> 10));
    if request.body().size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let read = async {
        let (mut chunks, mut body, mut permit) = (request.into_body().into_data_stream(), Vec::new(), None);
        while let Some(chunk) = chunks.next().await {
            let chunk =
                chunk.map_err(|error| Failure::new(StatusCode::BAD_REQUEST, format!("the body broke off: {error}")))?;
            if body.len() + chunk.len() > limit {
                return Err(too_large());
            }
            if body.len() + chunk.len() > ORDINARY && permit.is_none() {
                let busy =
                    |_| Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too many large bodies are arriving at once");
                permit = Some(LARGE_BODIES.try_acquire().map_err(busy)?);
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    };
    let late = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, format!("the body took longer than {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, read).await.map_err(late)?
}
