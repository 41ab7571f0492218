//! Makes the API client, and puts a deadline on each request.

use std::time::Duration;

use http::{Request, Response, StatusCode, header};
use k8s_openapi::jiff::Timestamp;
use k8s_openapi::jiff::fmt::rfc2822::DateTimeParser;
use kube::Client;
use kube::client::{Body, ClientBuilder};
use kube::core::Status;
use serde_json::json;
use tower::BoxError;
use tower::buffer::BufferLayer;
use tower::filter::AsyncFilterLayer;
use tower::util::MapResultLayer;

use crate::Error;
use crate::kubeconfig::{Access, Choice};
use crate::watch::WATCH_SECONDS;

const CALL_DEADLINE: Duration = Duration::from_secs(10);
/// As many requests may wait as in kube's own client.
const BUFFER_SIZE: usize = 1024;

/// A client with `KUBECONFIG`'s credentials, or else the pod's. It sends nothing yet.
pub async fn connect() -> Result<Client, Error> {
    let mut access = Access::find(&Choice::default()).map_err(Error::NoCredentials)?;
    access.config.connect_timeout = Some(Duration::from_secs(3));
    // A watcher's lists do not go through `call`, so this timeout is their only deadline.
    access.config.read_timeout = Some(Duration::from_secs(WATCH_SECONDS.into()) + CALL_DEADLINE);
    // An automatic retry could send a write that is not wanted any more, or whose writer has lost its leadership.
    access.config.default_retry = false;
    client_of(access).map_err(|error| Error::NoCredentials(error.to_string()))
}

/// A client for a cluster. It sends nothing yet.
pub fn client_of(Access { config, tokens }: Access) -> kube::Result<Client> {
    let builder = ClientBuilder::try_from(config)?.with_layer(&MapResultLayer::new(keep_retry_after));
    let Some(tokens) = tokens else { return Ok(builder.build()) };
    let authorize = move |mut request: Request<Body>| {
        let tokens = tokens.clone();
        async move {
            request.headers_mut().insert(header::AUTHORIZATION, tokens.header().await?);
            Ok::<_, BoxError>(request)
        }
    };
    // The filter keeps a clone of the service while it waits for a token, and only a buffer can be cloned.
    let buffered = builder.with_layer(&BufferLayer::new(BUFFER_SIZE));
    Ok(buffered.with_layer(&AsyncFilterLayer::new(authorize)).build())
}

/// Turns a 429 into an error that has its delay. API Priority and Fairness gives that in the header `Retry-After`
/// alone, and kube reads only the body.
fn keep_retry_after<B>(result: Result<Response<B>, BoxError>) -> Result<Response<B>, BoxError> {
    let response = result?;
    if response.status() != StatusCode::TOO_MANY_REQUESTS {
        return Ok(response);
    }
    let text = response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
    let Some(retry_after_seconds) = text.and_then(|text| retry_after(text, Timestamp::now())) else {
        return Ok(response);
    };
    let mut status = Status::failure("too many requests", "TooManyRequests").with_code(response.status().as_u16());
    status.details = serde_json::from_value(json!({"retryAfterSeconds": retry_after_seconds}))?;
    Err(kube::Error::Api(status.boxed()).into())
}

/// The seconds that a `Retry-After` header asks for. It holds either their number or a date.
fn retry_after(text: &str, now: Timestamp) -> Option<u32> {
    if let Ok(seconds) = text.trim().parse() {
        return Some(seconds);
    }
    let date = DateTimeParser::new().parse_timestamp(text.trim()).ok()?;
    u32::try_from(date.as_second() - now.as_second()).ok()
}

/// Runs one request, within a deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    match tokio::time::timeout(CALL_DEADLINE, request).await {
        Ok(answer) => answer.map_err(Error::from),
        Err(_) => Err(Error::Unavailable(format!("no answer in {CALL_DEADLINE:?}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_429_keeps_the_delay_in_its_header() {
        let response = |code| Response::builder().status(code).header("retry-after", "16").body(()).unwrap();
        let error = keep_retry_after(Ok(response(429))).unwrap_err().downcast::<kube::Error>().unwrap();
        assert!(matches!(Error::from(*error), Error::Throttled(pause) if pause.as_secs() == 16));
        assert!(keep_retry_after(Ok(response(200))).is_ok());
    }

    #[test]
    fn the_delay_may_be_a_date() {
        let now = "2026-03-02T10:00:00Z".parse().unwrap();
        assert_eq!(retry_after("Mon, 02 Mar 2026 10:00:45 GMT", now), Some(45));
        assert_eq!(retry_after("soon", now), None);
    }
}
