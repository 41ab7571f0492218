//! Carries the events over a WebSocket. A browser allows six plain connections to one server for all its tabs, and
//! does not count these among them.

use std::pin::pin;
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use futures::{Stream, StreamExt};
use serde_json::json;
use tokio::time::{Instant, interval, timeout_at};

use super::feed::Event;

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// A viewer that has answered no ping for this long is dropped, so that stalled connections do not use up the places.
const TIMEOUT: Duration = Duration::from_secs(20);

/// Sends each event as the JSON array of its name and its data, until the viewer has gone.
pub async fn serve(mut socket: WebSocket, events: impl Stream<Item = Event>) {
    let mut events = pin!(events);
    let mut pings = interval(PING_INTERVAL);
    let mut deadline = Instant::now() + TIMEOUT;
    while Instant::now() < deadline {
        let message = tokio::select! {
            biased;
            received = socket.recv() => {
                let Some(Ok(_)) = received else { return };
                deadline = Instant::now() + TIMEOUT;
                continue;
            }
            _ = pings.tick() => Message::Ping(Default::default()),
            Some(event) = events.next() => Message::text(json!(event).to_string()),
        };
        if !matches!(timeout_at(deadline, socket.send(message)).await, Ok(Ok(()))) {
            return;
        }
    }
}
