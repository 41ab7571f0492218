//! Server-sent events.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt};
use tokio::sync::Semaphore;

const MAX_STREAMS: usize = 64;

/// Serves server-sent events to a limited number of clients.
#[derive(Clone)]
pub struct Streams(Arc<Semaphore>);

impl Default for Streams {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_STREAMS)))
    }
}

impl Streams {
    /// Answers a request with a stream of `events`, or with status 429 if too many streams are open.
    pub fn respond(self, events: impl Stream<Item = Result<Event, axum::Error>> + Send + 'static) -> Response {
        let Ok(permit) = self.0.try_acquire_owned() else {
            return (StatusCode::TOO_MANY_REQUESTS, format!("{MAX_STREAMS} event streams are open already\n"))
                .into_response();
        };
        // The stream owns the permit, so that the permit is given back when the client goes.
        let events = events.map(move |event| {
            let _held = &permit;
            event
        });
        Sse::new(events).keep_alive(KeepAlive::default()).into_response()
    }
}
